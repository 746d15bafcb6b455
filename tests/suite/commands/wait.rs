//! WAIT must cover the client's writes, though they went over another link.

use respool_tests::process::Signal;

use super::*;

/// `key` is on the primary of `replica`, and every primary has one replica.
fn check_wait(proxy: &Proxy, replica: &Redis, key: &str) {
    let (mut client, set) = (proxy.client(), format!("SET {key} 1"));
    expect(&mut client, &[(&set, "OK"), ("WAIT 1 0", "1")]);

    replica.process.signal(Signal::SIGSTOP);
    expect(&mut client, &[(&format!("INCR {key}"), "2"), ("WAIT 1 100", "0")]);
    client.send("WAIT 1 0");
    assert_eq!(proxy.client().run(&format!("GET {key}")), "2");
    proxy.upgrade();
    replica.process.signal(Signal::SIGCONT);
    assert_eq!(client.read(), "1");

    let mut direct = replica.client();
    direct.run("READONLY");
    assert_eq!(direct.run(&format!("GET {key}")), "2");
    expect(&mut client, &[("KEYS *", &format!("[{key}]")), ("FLUSHALL", "OK")]);
    proxy.assert_no_buffers();
}

fn standalone(flavor: Flavor) {
    let primary = Redis::start_with(flavor, &[]);
    let port = primary.port.number.to_string();
    let replica = Redis::start_with(flavor, &["--replicaof", "127.0.0.1", &port]);
    check_wait(&Proxy::to(&[primary.address()]).start(), &replica, "k");
}

fn cluster(flavor: Flavor) {
    let mut cluster = Cluster::start_with(flavor, &[]);
    let replicas = [0, 1, 2].map(|primary| cluster.add_replica(primary));
    let proxy = Proxy::to(&cluster.addresses()).start();
    for (replica, key) in replicas.into_iter().zip(SPREAD) {
        check_wait(&proxy, &cluster.nodes[replica], key);
    }
}

#[test]
fn a_frozen_replica_of_redis_is_not_counted() {
    standalone(Flavor::Redis);
}

#[test]
fn a_frozen_replica_of_valkey_is_not_counted() {
    standalone(Flavor::Valkey);
}

#[test]
fn a_frozen_replica_in_a_redis_cluster_is_not_counted() {
    cluster(Flavor::Redis);
}

#[test]
fn a_frozen_replica_in_a_valkey_cluster_is_not_counted() {
    cluster(Flavor::Valkey);
}

#[test]
fn waitaof_reports_the_local_log() {
    let server = Redis::start_with(Flavor::Valkey, &["--appendonly", "yes"]);
    let proxy = Proxy::to(&[server.address()]).start();
    expect(&mut proxy.client(), &[("SET k 1", "OK"), ("WAITAOF 1 0 0", "[1, 0]")]);
}

#[test]
fn a_full_server_gives_an_error_and_no_count() {
    let server = Redis::start_with(Flavor::Redis, &["--maxmemory", "1"]);
    let proxy = Proxy::to(&[server.address()]).start();
    expect(&mut proxy.client(), &[("SET k 1", "-OOM"), ("WAIT 0 0", "-OOM")]);
}
