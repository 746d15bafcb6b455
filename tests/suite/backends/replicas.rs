//! Reading from replicas.

use respool_tests::process::Signal;
use respool_tests::{Cluster, Flavor};

use super::*;

/// Waits until a read is served by this server.
fn wait_until_read_at(client: &mut Client, server: &Redis) {
    wait_until("reads go there", || {
        let before = server.calls("strlen");
        assert!(!client.run("STRLEN a").is_error());
        server.calls("strlen") > before
    });
}

#[test]
fn a_clusters_replica_gets_the_reads_and_nothing_else() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(2);
    let proxy = Proxy::to(&cluster.addresses()[..1])
        .config("read_from = 'replica'\nmax_replica_lag = '10s'\nrefresh = '200ms'")
        .start();
    let mut client = proxy.client();
    client.ok("MSET a 1 b 2");
    let replica = &cluster.nodes[replica];
    wait_until_read_at(&mut client, replica);
    wait_until("the write has arrived", || client.run("MGET a b") == "[1, 2]");
    assert!(replica.calls("mget") > 0);

    assert_eq!(
        client.pipeline(&["SET a 3", "GET a"]),
        ["OK", "3"],
        "a pipeline reads its own write"
    );
    assert_eq!(client.pipeline(&["WATCH a", "GET a", "UNWATCH"]), ["OK", "3", "OK"]);
    assert_eq!(client.run("SSCAN {a}set 0"), "[0, []]");
    assert_eq!(replica.calls("get") + replica.calls("sscan"), 0);
}

#[test]
fn a_replica_that_lags_freezes_or_dies_is_skipped() {
    let primary = Redis::start();
    let mut replica = primary.start_replica();
    let proxy = Proxy::to(&[primary.address()])
        .config("read_from = 'replica'\nmax_replica_lag = '500ms'\ntimeout = '2s'")
        .start();
    let mut client = proxy.client();
    wait_until_read_at(&mut client, &replica);

    // It goes on answering reads, but applies no writes.
    replica.client().ok("CLIENT PAUSE 60000 WRITE");
    client.ok("SET a fresh");
    wait_until("the lag is noticed", || client.run("GET a") == "fresh");
    assert_eq!(replica.client().run("GET a"), "nil");
    replica.client().ok("CLIENT UNPAUSE");
    wait_until_read_at(&mut client, &replica);

    replica.process.signal(Signal::SIGSTOP);
    assert_eq!(client.run("GET a"), "fresh");
    replica.process.signal(Signal::SIGCONT);
    wait_until_read_at(&mut client, &replica);
    replica.process.kill();
    assert_eq!(client.run("GET a"), "fresh");
}

#[test]
fn a_replica_that_is_still_loading_gets_no_reads() {
    let primary = Redis::start();
    primary.client().ok("DEBUG POPULATE 5000");
    let proxy = Proxy::to(&[primary.address()])
        .config("read_from = 'replica'\nmax_replica_lag = '500ms'")
        .start();
    let mut client = proxy.client();
    let port = primary.port.number.to_string();
    let slow = [
        "--key-load-delay",
        "200",
        "--loading-process-events-interval-bytes",
        "1024",
        "--replicaof",
        "127.0.0.1",
        &port,
    ];
    let replica = Redis::start_with(Flavor::Redis, &slow);
    let mut met_loading = false;
    wait_until("the replica serves", || {
        met_loading |= replica.info("loading") == "1";
        assert_eq!(client.run("GET key:4999"), "value:4999");
        replica.calls("get") > 0
    });
    assert!(met_loading);
}

#[test]
fn nearest_shares_reads_among_equally_near_nodes() {
    let primary = Redis::start();
    let replica = primary.start_replica();
    let proxy = Proxy::to(&[primary.address()])
        .config("read_from = 'nearest'\nmax_replica_lag = '500ms'")
        .workers(1)
        .start();
    let mut clients = [(); 8].map(|()| proxy.client());
    wait_until("both serve in one round", || {
        let before = [primary.calls("get"), replica.calls("get")];
        clients.iter_mut().for_each(|client| assert_eq!(client.run("GET a"), "nil"));
        primary.calls("get") > before[0] && replica.calls("get") > before[1]
    });
}
