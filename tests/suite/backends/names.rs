//! Host names, and the forms in which a cluster announces its nodes.

use std::fs;

use respool_tests::{Cluster, CountingLoad, Flavor, artifacts, slot_of};

use super::*;

#[test]
fn traffic_follows_a_name_and_a_slow_resolver_stalls_nothing_else() {
    let old = Redis::start();
    let new = Redis::start_beside(&old, "127.0.0.2");
    let other = Redis::start();
    let mut direct = Client::connect(&format!("127.0.0.2:{}", old.port.number));
    direct.ok("SET where new");
    let names = tempfile::tempdir().unwrap();
    let point = |to: &str| fs::write(names.path().join("db.test"), to).unwrap();
    point("127.0.0.1");
    let environment = [
        format!("LD_PRELOAD={}", artifacts::resolver().display()),
        format!("RESPOOL_TEST_NAMES={}", names.path().display()),
    ];
    let proxy = Proxy::to(&[format!("db.test:{}", old.port.number)])
        .config(&format!(
            "refresh = '100ms'\n[pools.other]\nnodes = ['{}']\ntimeout = '30s'",
            other.address()
        ))
        .config("[routing]\npool = 'main'\nroutes = { 'n' = 'other' }")
        .through(&["env", &environment[0], &environment[1]])
        .start();
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    client.ok("SET where old");
    subscriber.run("SUBSCRIBE news");

    point("hang");
    let mut needs_a_link = proxy.resp3_client();
    needs_a_link.send("GET where");
    CountingLoad::start(vec![proxy.client(), proxy.client()], &["n"]).finish();
    assert_eq!(client.run("GET where"), "old");
    proxy.upgrade();

    point("127.0.0.2");
    assert_eq!(needs_a_link.read(), "new");
    wait_until("the old link is left", || client.run("GET where") == "new");
    wait_until("the subscription has moved", || direct.run("PUBLISH news moved") == "1");
    assert_eq!(subscriber.read(), "[message, news, moved]");
    wait_until("nothing is left at the old address", || old.info("connected_clients") == "1");
    drop(new);
}

#[test]
fn a_cluster_may_announce_names_nothing_or_bare_ipv6() {
    let cluster = Cluster::start_with(
        Flavor::Redis,
        &["--bind", "127.0.0.1", "::1", "--cluster-announce-hostname", "localhost"],
    );
    let slot = slot_of("a");
    for (round, (setting, host)) in [
        ("cluster-preferred-endpoint-type hostname", "localhost"),
        ("cluster-preferred-endpoint-type unknown-endpoint", "127.0.0.1"),
        ("cluster-preferred-endpoint-type ip cluster-announce-ip ::1", "[::1]"),
    ]
    .into_iter()
    .enumerate()
    {
        let (from, to) = if round % 2 == 0 { (2, 0) } else { (0, 2) };
        cluster.nodes.iter().for_each(|node| node.client().ok(&format!("CONFIG SET {setting}")));
        for node in cluster.nodes.iter().filter(|_| round != 1) {
            let announced = format!("[{}, ", host.trim_matches(['[', ']']));
            wait_until("it is announced", || {
                let slots = node.client().run("CLUSTER SLOTS");
                slots
                    .items()
                    .iter()
                    .all(|range| range.items()[2].to_string().starts_with(&announced))
            });
        }
        let proxy = Proxy::to(&cluster.addresses()[1..2]).start();
        let mut client = proxy.client();
        client.ok(&format!("MSET a {round} b 2 c 3"));
        cluster.begin_move(slot, from, to);
        cluster.move_key("a", from, to);
        assert_eq!(client.run("INCR a").integer(), round as i64 + 1, "after ASK, {setting}");
        cluster.finish_move(slot, from, to);
        assert_eq!(client.run("MGET a b c"), format!("[{}, 2, 3]", round + 1).as_str());
        wait_for_state(
            &mut client,
            &format!("{host}:{}", cluster.nodes[to].port.number),
            "primary up",
        );
    }
}
