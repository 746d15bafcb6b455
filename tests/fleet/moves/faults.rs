//! Half the slots move under load, whatever else happens.

use respool_tests::process::Signal;
use respool_tests::{Flavor, Monitored};

use super::*;

#[test]
fn the_manager_is_killed_etcd_dies_and_proxies_are_upgraded() {
    let mut estate = Estate::start("");
    let (mut first, before) = (estate.manager(), fill(&mut estate.proxies[0].client()));
    let (_second, load) = (estate.manager(), estate.load());
    let mut moving = estate
        .fleet
        .spawn(&["slots", "move", "--pool", "main", "--range", HALF, "--to", "b", "--rate", "20"]);
    wait_until("some keys are copied", || {
        estate.fleet.stored("jobs/").values().any(|job| job["keys_moved"].as_u64() > Some(0))
    });
    first.process.kill();
    estate.proxies.iter().for_each(Proxy::upgrade);
    load.assert_progress();
    estate.fleet.etcd.process.kill();
    estate.proxies[0].wait_for_log("etcd is not reachable");
    load.assert_progress();
    estate.fleet.etcd.restart();
    assert_eq!(estate.fleet.stored("jobs/")["0000000001"]["stage"], "copying");
    estate.slots("throttle --rate 0");
    assert!(moving.process.wait().success());
    assert!(moving.log().contains("moved 8192 slots (0-8191) from a to b"), "{}", moving.log());
    load.assert_progress();
    estate.assert_placed(|slot| slot < 8192);
    assert_eq!(read_all(&mut estate.proxies[1].client()), before);

    // All of them back and forth, so that each group is once left with none.
    estate.slots("move --range 0-16383 --to b");
    estate.assert_placed(|_| true);
    estate.slots("move --range 0-16383 --to a");
    load.assert_progress();
    load.finish();
    estate.assert_placed(|_| false);
    assert_eq!(read_all(&mut estate.proxies[0].client()), before);
    estate.assert_no_buffers();
}

#[test]
fn a_proxy_that_is_frozen_past_its_lease_writes_nothing_to_the_old_owner() {
    let valkey = || Redis::start_with(Flavor::Valkey, &[]);
    for estate in [Estate::start(""), Estate::on(valkey(), valkey(), "")] {
        let (_manager, before) = (estate.manager(), fill(&mut estate.proxies[0].client()));
        let ([frozen, other], key, queue) = (&estate.proxies, key_in(1, true), key_in(2, true));
        let (load, mut late, mut blocked) = (estate.load(), frozen.client(), frozen.client());
        assert_eq!(late.run(&format!("INCR {key}")), "1");
        // Each worker is left with spare private links, which all have to find out by themselves.
        let mut watchers = [(); 8].map(|()| frozen.client());
        watchers.iter_mut().for_each(|client| client.ok(&format!("WATCH {key}")));
        blocked.send(&format!("BLPOP {queue} 0"));
        wait_until("it is blocked", || estate.a.info("blocked_clients") == "1");
        watchers.iter_mut().for_each(|client| client.ok("UNWATCH"));
        load.assert_progress();
        frozen.process.signal(Signal::SIGSTOP);
        estate.slots(&format!("move --range {HALF} --to b"));
        assert_eq!(
            other.client().pipeline(&[format!("INCR {key}"), format!("RPUSH {queue} x")]),
            ["2", "1"]
        );

        // It reads these before it can hear from etcd.
        estate.fleet.etcd.process.signal(Signal::SIGSTOP);
        late.send(&format!("INCR {key}"));
        late.send(&format!("GET {key}"));
        watchers[0].send(&format!("WATCH {key}"));
        frozen.process.signal(Signal::SIGCONT);
        wait_until("it has been refused", || {
            estate.a.client().run("INFO errorstats").text().contains("NOPERM")
        });
        wait_until_shut_out(frozen);
        estate.fleet.etcd.process.signal(Signal::SIGCONT);
        assert_eq!([late.read(), late.read()], ["3", "3"]);
        assert_eq!(watchers[0].read(), "OK");
        assert_eq!(blocked.read().items()[1], "x");
        load.assert_progress();
        load.finish();
        estate.assert_placed(|slot| slot < 8192);
        assert_eq!(read_all(&mut frozen.client()), before);
    }
}

#[test]
fn a_proxy_that_was_frozen_before_any_manager_ran_is_cut_off() {
    let estate = Estate::start("");
    let ([frozen, other], key) = (&estate.proxies, key_in(0, true));
    let mut late = frozen.client();
    assert_eq!(late.run(&format!("INCR {key}")), "1");
    frozen.process.signal(Signal::SIGSTOP);
    let _manager = estate.fleet.manager(&[]);
    estate.slots(&format!("move --range {HALF} --to b"));
    assert_eq!(other.client().run(&format!("INCR {key}")), "2");
    estate.fleet.etcd.process.signal(Signal::SIGSTOP);
    late.send(&format!("GET {key}"));
    frozen.process.signal(Signal::SIGCONT);
    wait_until_shut_out(frozen);
    estate.fleet.etcd.process.signal(Signal::SIGCONT);
    assert_eq!(late.read(), "2");
}

#[test]
fn a_server_that_restarts_serves_without_a_manager_and_sentinels_are_asked() {
    let (monitored, mut b) = (Monitored::start(Flavor::Redis, 1), Redis::start());
    let fleet = Fleet::start(&format!(
        "[pools.main]\ntimeout = '30s'\nscheme = 'codis'\ngroups = [\n{{ nodes = {:?}, primary_name = '{}', slots = '0-1023' }},\n\
         {{ name = 'b', nodes = ['{}'], slots = '' }}]",
        monitored.addresses(),
        Monitored::NAME,
        b.address()
    ));
    let (proxy, mut manager) = (fleet.proxy(), fleet.manager(&[]));
    let mut client = proxy.client();
    // Its slot is 294.
    client.ok("SET 123456789 v");
    fleet.ctl(&["slots", "move", "--pool", "main", "--range", "294", "--to", "b"]);
    assert_eq!([client.run("GET 123456789"), b.client().run("GET 123456789")], ["v", "v"]);
    manager.process.kill();
    b.restart();
    assert_eq!(client.pipeline(&["GET 123456789", "GET 123456789"]), ["nil", "nil"]);
}

/// As when a pool's first epoch begins while its first move is being checked.
#[test]
fn a_move_does_not_fail_by_a_layout_that_changed_while_it_was_checked() {
    let estate = Estate::start("");
    estate.a.client().ok("ACL SETUSER respool:test:main:2:default");
    estate.a.process.signal(Signal::SIGSTOP);
    let _manager = estate.fleet.manager(&[]);
    estate.slots(&format!("move --range {HALF} --to b --no-wait"));
    let key = "/respool/test/state/wanted/routing/layout/main";
    estate.fleet.etcd.ctl(&["put", key, r#"{"epoch":1}"#]);
    estate.a.process.signal(Signal::SIGCONT);
    estate.wait_for_job("stage", "done");
}

fn wait_until_shut_out(proxy: &Proxy) {
    let nodes = || proxy.client().run("PROXY NODES").to_string();
    wait_until("it knows that it is shut out", || nodes().contains("layout is out of date"));
}

/// As if the manager had died between its transaction on the source and its write to etcd.
#[test]
fn proxies_learn_from_the_source_that_a_move_has_begun() {
    let estate = Estate::start("");
    let (mut manager, key) = (estate.manager(), key_in(1, true));
    let mut slow = estate.fleet.join(estate.fleet.proxy_builder().shell("etcd = { lease = '6s' }"));
    let (load, mut client) = (estate.load(), estate.proxies[0].client());
    assert_eq!(client.run(&format!("INCR {key}")), "1");
    slow.process.signal(Signal::SIGSTOP);
    estate.slots(&format!("move --range {HALF} --to b --no-wait"));
    estate.wait_for_job("stage", "announced");
    manager.process.kill();
    let is_told = |proxy| estate.fleet.report_of(proxy)["epochs"]["main"] == 2;
    wait_until("the move is announced", || estate.proxies.iter().all(is_told));
    slow.process.kill();
    slow.restart();
    estate.a.client().pipeline(&[
        "MULTI",
        "ACL SETUSER respool:test:main:2:default resetkeys -ping -exec",
        "ACL SETUSER respool:test:main:2+:default on nopass ~* &* +@all",
        "EXEC",
    ]);
    assert_eq!(
        [client.run(&format!("INCR {key}")), estate.b.client().run(&format!("GET {key}"))],
        ["2", "2"]
    );
    load.assert_progress();

    let _next = estate.manager();
    estate.slots(&format!("move --range {HALF} --to b"));
    load.finish();
    estate.assert_placed(|slot| slot < 8192);
}

#[test]
fn a_move_goes_on_after_both_its_primaries_are_replaced() {
    let (mut a, mut b) = (Redis::start(), Redis::start());
    let (next_a, next_b) = (a.start_replica(), b.start_replica());
    let fleet = Fleet::start(&format!(
        "[pools.main]\ntimeout = '30s'\ngroups = [\n{{ name = 'a', nodes = {:?}, slots = '0-16383' }},\n\
         {{ name = 'b', nodes = {:?}, slots = '' }}]",
        [a.address(), next_a.address()],
        [b.address(), next_b.address()],
    ));
    let proxies = [(); 2].map(|()| fleet.proxy());
    let estate = Estate { proxies, fleet, a: next_a, b: next_b };
    let (mut manager, mut client) = (estate.manager(), estate.proxies[0].client());
    let before = fill(&mut client);
    estate.begin_paused(HALF, "b");
    assert_eq!(client.pipeline(&Vec::from_iter((0..100).map(|n| data(n).1))).len(), 100);
    estate.b.wait_until_in_step(&b);
    b.process.kill();
    wait_until("the target's replica is promoted", || estate.b.info("role") == "master");

    // The source comes back empty while no manager looks. It must pass for finished with nobody.
    estate.a.wait_until_in_step(&a);
    manager.process.kill();
    estate.a.client().ok("CONFIG SET masterauth keeps-it-from-resyncing");
    a.restart();
    estate.slots("resume");
    let (mut early, n) = (
        estate.proxies[1].client(),
        (100..).step_by(5).find(|n| slot_of(&format!("d{n}")) < 8192).unwrap(),
    );
    early.send(&data(n).1);
    let _next = estate.manager();
    assert_eq!(early.read(), format!("v{n}").as_str());
    estate.slots(&format!("move --range {HALF} --to b"));
    estate.assert_placed(|slot| slot < 8192);
    assert_eq!(read_all(&mut client), before);
}

#[test]
fn a_proxy_that_is_cut_off_does_not_use_an_old_owner_that_has_restarted() {
    let mut estate = Estate::start("");
    let (mut manager, key) = (estate.manager(), key_in(0, true));
    estate.proxies[0].process.signal(Signal::SIGSTOP);
    estate.slots(&format!("move --range {HALF} --to b"));
    manager.process.kill();
    estate.fleet.etcd.process.kill();
    // It starts with the layout that it last had, and has no link or client to learn from.
    estate.proxies[0].restart();
    let mut late = estate.proxies[0].client();
    wait_until("both workers know", || {
        estate.proxies[0].log().matches("layout is out of date").count() >= 4
    });
    estate.a.restart();
    late.send(&format!("INCR {key}"));
    wait_until("it has dialed a few times", || {
        estate.a.info("total_connections_received").parse::<u32>().unwrap() > 40
            && estate.a.calls("auth") > 20
    });
    estate.fleet.etcd.restart();
    assert_eq!([late.read(), estate.b.client().run(&format!("GET {key}"))], ["1", "1"]);
}

#[test]
fn a_server_that_starts_with_the_users_of_an_old_epoch_is_used() {
    let mut estate = Estate::start("");
    let mut manager = estate.manager();
    estate.slots(&format!("move --range {HALF} --to b"));
    manager.process.kill();
    estate.b.restart();
    let users = [
        "shut:default on nopass +@all -ping",
        "1:default on nopass ~* +@all",
        "2:default on nopass ~* +@all",
    ];
    estate
        .b
        .client()
        .pipeline(&Vec::from_iter(users.map(|it| format!("ACL SETUSER respool:test:main:{it}"))));
    estate.b.client().run("CLIENT KILL TYPE normal");
    assert_eq!(estate.proxies[0].client().run(&format!("GET {}", key_in(0, true))), "nil");
}
