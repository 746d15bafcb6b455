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
    estate.proxies.iter().for_each(Proxy::assert_no_buffers);
}

#[test]
fn a_proxy_that_is_frozen_past_its_lease_writes_nothing_to_the_old_owner() {
    let valkey = || Redis::start_with(Flavor::Valkey, &[]);
    for estate in [Estate::start(""), Estate::on(valkey(), valkey(), "")] {
        let (_manager, before) = (estate.manager(), fill(&mut estate.proxies[0].client()));
        let ([frozen, other], key, queue) = (&estate.proxies, key_in(1, true), key_in(2, true));
        let (load, mut late, mut blocked) = (estate.load(), frozen.client(), frozen.client());
        assert_eq!(late.run(&format!("INCR {key}")), "1");
        blocked.send(&format!("BLPOP {queue} 0"));
        wait_until("it is blocked", || estate.a.info("blocked_clients") == "1");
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
        frozen.process.signal(Signal::SIGCONT);
        wait_until("it has been refused", || {
            estate.a.client().run("INFO errorstats").text().contains("NOPERM")
        });
        frozen.wait_for_log("layout is out of date");
        estate.fleet.etcd.process.signal(Signal::SIGCONT);
        assert_eq!([late.read(), late.read()], ["3", "3"]);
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
    frozen.wait_for_log("layout is out of date");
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
