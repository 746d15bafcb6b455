//! A primary is killed, freezes, or comes back empty.

use respool_tests::process::Signal;
use respool_tests::{CountingLoad, Flavor};

use super::*;

#[test]
fn the_most_advanced_replica_takes_over_and_the_old_primary_gets_no_write() {
    let (mut old, other) = (Redis::start(), Redis::start());
    let [barred, behind, ahead] = [(); 3].map(|()| old.start_replica());
    barred.client().ok("CONFIG SET replica-priority 0");
    behind.client().ok("CONFIG SET replica-priority 1");
    let low = addresses(&[&old, &barred, &behind, &ahead]);
    let fleet = Fleet::start(&(pool(&low, &[other.address()]) + "timeout = '30s'"));
    let (proxies, mut manager) =
        ([fleet.proxy(), fleet.proxy()], fleet.manager(&["--lease", "1h"]));
    wait_until_settled(&fleet, "low", &old);
    let load = CountingLoad::start(proxies.iter().map(Proxy::client).collect(), &["{a}"]);

    behind.client().ok("CONFIG SET masterauth wrong");
    behind.client().run("CLIENT KILL TYPE master");
    proxies[0].client().ok("SET b late");
    [&ahead, &barred].iter().for_each(|replica| replica.wait_until_in_step(&old));
    assert!(behind.client().run("GET b").is_nil());
    let mut blocked = proxies[1].client();
    blocked.send("BLPOP {b}queue 0");
    wait_until("the client is blocked", || old.info("blocked_clients") == "1");
    old.process.kill();
    behind.client().call(&["CONFIG", "SET", "masterauth", ""]);

    proxies.iter().for_each(|proxy| write_eventually(proxy, "SET {b}new 1"));
    assert_eq!(ahead.client().run("MGET b {b}new").items(), ["late", "1"]);
    [&behind, &barred].iter().for_each(|replica| replica.wait_until_in_step(&ahead));
    blocked.read().assert_error(&["UNCERTAIN"]);
    blocked.send("BLPOP {b}queue 0");
    proxies[0].client().run("RPUSH {b}queue job");
    assert_eq!(blocked.read().items()[1], "job");
    let [failover] = &failovers(&fleet)[..] else { panic!("{:?}", failovers(&fleet)) };
    assert_eq!([&failover["from"], &failover["to"]], [&old.address(), &ahead.address()]);

    // With no manager to demote it, it goes on saying that it is a primary.
    manager.process.signal(Signal::SIGTERM);
    manager.process.wait();
    old.restart();
    let (newcomer, mut direct) = (fleet.proxy(), old.client());
    proxies.iter().chain([&newcomer]).for_each(|proxy| proxy.client().ok("SET b again"));
    assert_eq!((old.info("role").as_str(), old.calls("set")), ("master", 0));

    let _manager = fleet.manager(&[]);
    assert!(direct.read_to_end().is_empty());
    old.wait_until_in_step(&ahead);
    wait_until_settled(&fleet, "low", &ahead);
    assert_eq!(old.client().run("GET b"), "again");
    load.finish();
}

#[test]
fn another_manager_finishes_the_failover_of_a_frozen_primary() {
    let ((old, heir), other) = (pair(), Redis::start());
    let config = pool(&addresses(&[&old, &heir]), &[other.address()]) + "timeout = '2s'";
    let fleet = Fleet::start(&config);
    let (proxies, frozen) = ([fleet.proxy(), fleet.proxy()], fleet.manager(&[]));
    wait_until_settled(&fleet, "low", &old);
    write_eventually(&proxies[0], "SET b before");
    heir.wait_until_in_step(&old);

    // This stops the manager between its decision and the promotion. The proxies are idle.
    heir.client().ok("ACL SETUSER default -exec");
    old.process.signal(Signal::SIGSTOP);
    frozen.wait_for("is to replace");
    frozen.wait_for("cannot promote");
    frozen.process.signal(Signal::SIGSTOP);
    let mut killed = fleet.manager(&[]);
    killed.wait_for("cannot promote");
    killed.process.kill();
    old.process.signal(Signal::SIGCONT);
    let writes = old.calls("set");
    for proxy in &proxies {
        wait_until_following(&fleet, proxy);
        proxy.wait_for_log("has yet to say that it is the primary");
        proxy.client().run("SET b lost").assert_error(&["UNAVAILABLE"]);
    }
    assert_eq!((old.calls("set"), heir.info("role").as_str()), (writes, "slave"));

    heir.client().ok("ACL SETUSER default +exec");
    let _last = fleet.manager(&[]);
    proxies.iter().for_each(|proxy| write_eventually(proxy, "SET {b}new 1"));
    old.wait_until_in_step(&heir);
    assert_eq!(old.client().run("MGET b {b}new").items(), ["before", "1"]);

    frozen.process.signal(Signal::SIGCONT);
    frozen.wait_for("standing again");
    assert!(!frozen.log().contains("promoted"));
    assert_eq!((failovers(&fleet).len(), heir.info("role").as_str()), (1, "master"));
}

#[test]
fn a_primary_that_restarts_empty_is_replaced_before_it_wipes_its_replica() {
    // The wait before a full sync, which is five seconds by default.
    let mut old = Redis::start_with(
        Flavor::Valkey,
        &["--repl-diskless-sync-delay", "600", "--appendonly", "yes"],
    );
    old.client().ok("CONFIG SET repl-diskless-sync-delay 0");
    let (heir, other) = (old.start_replica(), Redis::start());
    let config = pool(&addresses(&[&old, &heir]), &[other.address()]) + "timeout = '30s'";
    let fleet = Fleet::start(&config);
    let manager = fleet.manager(&[]);
    old.client().ok("MSET b kept {b}2 kept");
    heir.wait_until_in_step(&old);
    wait_until_settled(&fleet, "low", &old);

    // An append-only file and one new write must not make it pass for whole.
    manager.process.signal(Signal::SIGSTOP);
    let folder = old.client().run("CONFIG GET dir").items()[1].text().to_owned();
    old.process.kill();
    std::fs::remove_dir_all(format!("{folder}/appendonlydir")).unwrap();
    old.restart();
    old.client().ok("SET {b}new lost");
    manager.process.signal(Signal::SIGCONT);
    manager.wait_for("it has restarted and lost data");
    wait_until_settled(&fleet, "low", &heir);
    old.wait_until_in_step(&heir);
    assert_eq!(old.client().run("GET b"), "kept");
    assert_eq!(fleet.proxy().client().run("GET b"), "kept");
}
