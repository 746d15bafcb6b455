//! An operator changes the roles, or the group.

use respool_tests::CountingLoad;

use super::*;

fn switch(from: &Redis, to: &Redis) {
    to.wait_until_in_step(from);
    from.client().ok(&format!("FAILOVER TO 127.0.0.1 {}", to.port.number));
    from.wait_until_in_step(to);
}

#[test]
fn a_planned_switch_is_followed_with_or_without_etcd() {
    let ((mut first, second), other) = (pair(), Redis::start());
    let config = pool(&addresses(&[&first, &second]), &[other.address()]) + "timeout = '30s'";
    let mut fleet = Fleet::start(&config);
    let (proxy, _manager) = (fleet.proxy(), fleet.manager(&[]));
    wait_until_settled(&fleet, "low", &first);
    let load = CountingLoad::start(vec![proxy.client()], &["{b}"]);

    switch(&first, &second);
    wait_until_settled(&fleet, "low", &second);
    assert_eq!(failovers(&fleet)[0]["cause"], "it was switched by hand");
    wait_until_following(&fleet, &proxy);
    load.assert_progress();

    fleet.etcd.process.kill();
    switch(&second, &first);
    load.assert_progress();
    fleet.etcd.restart();
    wait_until_settled(&fleet, "low", &first);
    wait_until_following(&fleet, &proxy);
    load.finish();

    // With no etcd, an operator stands in for the manager.
    fleet.etcd.process.kill();
    first.process.kill();
    second.client().ok("REPLICAOF NO ONE");
    write_eventually(&proxy, "SET b 1");
    fleet.etcd.restart();
    wait_until("the manager agrees", || primaries(&fleet)["groups"]["low"] == second.address());
}

#[test]
fn a_second_primary_is_demoted_and_a_record_does_not_outlive_its_server() {
    let ((mut first, second), other) = (pair(), Redis::start());
    let (third, stranger) = (first.start_replica(), Redis::start());
    let config = |low: &[&Redis]| pool(&addresses(low), &[other.address()]) + "timeout = '30s'";
    let fleet = Fleet::start(&config(&[&first, &second, &third]));
    let (proxy, manager) = (fleet.proxy(), fleet.manager(&[]));
    wait_until_settled(&fleet, "low", &first);

    stranger.client().ok("SET its own");
    fleet.apply(&config(&[&first, &second, &third, &stranger]));
    manager.wait_for("has never been a replica in this group");
    second.client().ok("REPLICAOF NO ONE");
    proxy.client().ok("SET b 1");
    manager.wait_for("demoted");
    second.wait_until_in_step(&first);
    assert_eq!(stranger.client().run("GET its"), "own");

    for replica in [&second, &third] {
        replica.client().ok("CONFIG SET replica-priority 0");
    }
    first.process.kill();
    manager.wait_for("has replica-priority 0");
    fleet.apply(&config(&[&second, &third]));
    wait_until("the proxy has the new group", || fleet.report_of(&proxy)["revision"] == 3);
    second.client().ok("REPLICAOF NO ONE");
    write_eventually(&proxy, "SET b 2");
    wait_until_settled(&fleet, "low", &second);
    third.wait_until_in_step(&second);
}
