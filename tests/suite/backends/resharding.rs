//! A cluster's slots: requests that span them, and requests while they move.

use respool_tests::{Cluster, CountingLoad, Flavor, slot_of};

use super::*;

#[test]
fn requests_across_slots_are_split_by_slot_and_merged_in_order() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()[..1]).start();
    let mut client = proxy.client();
    client.ok("MSET a 1 b 2 {a}2 3 c 4 a 5");
    assert_eq!(cluster.calls("mset"), 3);
    assert_eq!(client.run("MGET c {a}2 missing b a a"), "[4, 3, nil, 2, 5, 5]");
    assert_eq!(cluster.calls("mget"), 4);
    let counts = ["EXISTS a a b nope", "TOUCH a b nope", "DEL a b a", "UNLINK c {a}2 b"];
    assert_eq!(client.pipeline(&counts), ["3", "2", "2", "2"]);

    // Far more parts than may be in flight at once.
    let keys: Vec<_> = (0..30_000).map(|n| format!("k{n}")).collect();
    client.ok(&format!(
        "MSET {}",
        keys.iter().map(|key| format!("{key} {key}")).collect::<Vec<_>>().join(" ")
    ));
    let values = client.run(&format!("MGET {}", keys.join(" ")));
    assert!(values.items().iter().map(|value| value.text()).eq(&keys));
    proxy.assert_no_buffers();
}

#[test]
fn a_slot_that_is_stuck_halfway_gives_both_values() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let mut cluster = Cluster::start_with(flavor, &[]);
        let proxy = Proxy::to(&cluster.addresses()).start();
        let mut client = proxy.client();
        client.ok("MSET {a}1 one {a}2 two b three");
        // The target is new, so the proxy hears of it first by a redirect.
        let target = cluster.add_node();
        cluster.begin_move(slot_of("a"), 2, target);
        cluster.move_key("{a}1", 2, target);

        assert_eq!(client.call(&["EVAL", "return redis.call('GET', KEYS[1])", "1", "{a}1"]), "one");
        assert_eq!(client.pipeline(&["GET {a}1", "GET {a}2", "GET {a}3"]), ["one", "two", "nil"]);
        assert_eq!(client.run("MGET {a}1 {a}2"), "[one, two]");
        assert_eq!(client.run("MGET {a}2 b {a}3 {a}1"), "[two, three, nil, one]");
        assert_eq!(client.run("EXISTS {a}1 {a}2 {a}3"), "2");
        client.ok("MSET {a}1 1 b 2 {a}2 3");
        let transaction = ["WATCH {a}1", "MULTI", "INCR {a}1", "EXEC"];
        assert_eq!(client.pipeline(&transaction), ["OK", "OK", "QUEUED", "[2]"]);

        // This one has to be atomic, so it waits for the move to end.
        client.send("RENAME {a}1 {a}2");
        cluster.finish_move(slot_of("a"), 2, target);
        assert_eq!(client.read(), "OK");
        assert_eq!(client.run("MGET {a}1 {a}2"), "[nil, 2]");
        proxy.assert_no_buffers();
    }
}

fn count_while(cluster: &Cluster, move_slot: impl Fn(usize, usize)) {
    let proxy = Proxy::to(&cluster.addresses()).start();
    let load = CountingLoad::start(on_each_worker(&proxy).into(), &["{a}x", "{a}y", "{b}"]);
    for (from, to) in [(2, 0), (0, 2), (2, 1), (1, 2)].repeat(2) {
        move_slot(from, to);
        load.assert_progress();
    }
    load.finish();
    proxy.assert_no_buffers();
}

#[test]
fn pipelined_counts_stay_exact_while_their_slot_moves_back_and_forth() {
    let cluster = Cluster::start();
    count_while(&cluster, |from, to| cluster.move_slot(slot_of("a"), from, to));
}

#[test]
fn pipelined_counts_stay_exact_through_valkeys_atomic_migration() {
    let cluster = Cluster::start_with(Flavor::Valkey, &[]);
    let slot = slot_of("a");
    count_while(&cluster, |from, to| {
        let mut source = cluster.nodes[from].client();
        let start =
            format!("CLUSTER MIGRATESLOTS SLOTSRANGE {slot} {slot} NODE {}", cluster.id(to));
        wait_until("the migration starts", || source.run(&start) == "OK");
        for (index, node) in cluster.nodes.iter().enumerate() {
            wait_until("every node knows the new owner", || {
                let reply = node.client().run("EXISTS {a}").to_string();
                if index == to {
                    reply == "0"
                } else {
                    reply.ends_with(&cluster.nodes[to].address())
                }
            });
        }
    });
}

#[test]
fn a_script_cannot_send_the_proxy_to_an_address_of_its_choosing() {
    let (cluster, outsider) = (Cluster::start(), Redis::start());
    let proxy = Proxy::to(&cluster.addresses()).config("timeout = '300ms'").start();
    let mut client = proxy.client();
    wait_until("the pool is reached", || client.run("SET a 1") == "OK");
    let script =
        format!("return redis.error_reply('MOVED {} {}')", slot_of("a"), outsider.address());
    assert!(client.call(&["EVAL", &script, "1", "a"]).is_error());
    assert_eq!(outsider.info("total_connections_received"), "1", "only this question");

    let own_error = "redis.call('INCR', KEYS[1]) return redis.error_reply('TRYAGAIN later')";
    client.call(&["EVAL", own_error, "1", "a"]).assert_error(&["TRYAGAIN later"]);
    assert_eq!(cluster.nodes[2].client().run("GET a"), "2");
}
