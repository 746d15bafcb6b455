//! Swaps between today's build and a real newer one.

use std::fs;

use respool_tests::artifacts::{self, NEXT_VERSION, next_release};
use respool_tests::process::Signal;
use respool_tests::{Cluster, Redis, encode, wait_until};

use super::*;

#[test]
fn a_thousand_upgrades_under_load_lose_nothing() {
    let newer = next_release();
    let cluster = Cluster::start();
    let proxy = quiet_proxy(&cluster.addresses()).start();
    let builds = [proxy.install("newer.so", &newer), "logic.so".into()];
    let (mut admin, mut witnesses) = (proxy.client(), [proxy.client(), proxy.client()]);
    let load = load_on(&proxy);

    let mut settled = (0, 0);
    for round in 0..1000 {
        let reply = upgrade_to(&mut admin, &builds[round % 2]);
        assert_eq!(reply["generation"].integer(), round as i64 + 2, "{reply}");
        for witness in &mut witnesses {
            let is_newer = witness.run("PING").text() != "PONG";
            assert_eq!(
                is_newer,
                round % 2 == 0,
                "every worker has switched by the time of the reply"
            );
        }
        if round == 199 {
            settled = (proxy.process.memory_bytes(), proxy.process.descriptors());
        }
    }
    wait_until("no descriptor has been added", || proxy.process.descriptors() <= settled.1);
    assert!(load.finish() > 1000);
    let growth = proxy.process.memory_bytes().saturating_sub(settled.0);
    assert!(growth < 2 << 20, "800 upgrades cost {growth} bytes");
    proxy.assert_no_buffers();
}

#[test]
fn a_newer_build_takes_over_in_mid_request_and_rolls_back() {
    let newer = next_release();
    let cluster = Cluster::start();
    let proxy = quiet_proxy(&cluster.addresses()).start();
    let (mut admin, mut waiting, mut typing) =
        (proxy.client(), proxy.resp3_client(), proxy.client());
    admin.ok("MSET a 1 b 2 c 3");
    waiting.ok("CLIENT SETNAME patient");
    waiting.ok("MSET {a}x x {b}x y");

    // One shard has answered its part, the other cannot, and more is queued behind.
    cluster.nodes[2].process.signal(Signal::SIGSTOP);
    waiting.write(
        &[encode(&["MGET", "a", "b"]), encode(&["INCR", "a"]), encode(&["INCR", "b"])].concat(),
    );
    wait_until("the live shard has done its share", || admin.run("GET b") == "3");
    typing.write(b"*3\r\n$3\r\nSET\r\n$1\r\nc\r\n$6\r\nab");

    assert_eq!(upgrade_to(&mut admin, &proxy.install("newer.so", &newer))["version"], NEXT_VERSION);
    assert_eq!(admin.pipeline(&["PING", "PING"]), ["PONG 1", "PONG 2"]);
    typing.write(b"cd");
    waiting.send("PING");
    waiting.send("INCR c2");
    wait_until("the newer build has taken requests in", || admin.run("GET c2") == "1");

    assert_eq!(admin.run("PROXY ROLLBACK")["generation"], "1");
    assert_eq!(admin.run("PING"), "PONG");
    typing.write(b"ef\r\n");
    cluster.nodes[2].process.signal(Signal::SIGCONT);
    assert_eq!(typing.read(), "OK");
    assert_eq!([(); 5].map(|()| waiting.read()), ["[1, 2]", "2", "3", "PONG 1", "1"]);
    assert_eq!(waiting.pipeline(&["GET c", "CLIENT GETNAME"]), ["abcdef", "patient"]);
    assert_eq!(waiting.run("GET missing"), Value::Line(b'_', vec![]), "it still speaks RESP3");
    assert_eq!(states(&mut admin), ["active", "rolled-back"]);
}

#[test]
fn replacing_the_file_at_the_same_path_runs_the_new_code() {
    let newer = next_release();
    let redis = Redis::start();
    let proxy = quiet_proxy(&[redis.address()]).start();
    let (mut client, load) = (proxy.client(), load_on(&proxy));

    // Written over in place, as `cp` does.
    let path = proxy.install("logic.so", &newer);
    load.assert_progress();
    assert_eq!(client.run("PING"), "PONG");
    assert_eq!(client.run("INFO proxy").info_field("logic_differs_from_config"), "1");
    assert!(client.run("UPGRADE").get("restart_loads").is_none());
    assert_eq!(client.run("PING"), "PONG 1");
    assert_eq!(client.run("INFO proxy").info_field("logic_differs_from_config"), "0");

    // Renamed over, as a package manager does.
    fs::rename(proxy.install("staged", &fs::read(artifacts::logic()).unwrap()), path).unwrap();
    assert_eq!(client.run("UPGRADE")["version"], env!("CARGO_PKG_VERSION"));
    assert_eq!(client.run("PING"), "PONG");
    load.finish();
}

/// Clients that rest are handed over in another form than busy ones.
#[test]
fn long_blocked_and_watching_clients_carry_on_through_releases() {
    let redis = Redis::start();
    let proxy = quiet_proxy(&[redis.address()]).start();
    let (mut admin, mut watcher) = (proxy.client(), proxy.client());
    let mut waiters: Vec<_> = (0..20).map(|_| proxy.resp3_client()).collect();
    for (number, waiter) in waiters.iter_mut().enumerate() {
        waiter.ok("SELECT 2");
        waiter.write(format!("BLPOP q{number} 0\r\nHGETALL missing\r\n").as_bytes());
    }
    watcher.ok("WATCH k");
    admin.ok("SELECT 2");
    let next = proxy.install("next.so", &next_release());
    for (path, half) in [&next[..], "logic.so"].into_iter().zip(waiters.chunks_mut(10)) {
        assert!(admin.run("BLPOP rest 0.5").is_nil());
        assert!(
            !upgrade_to(&mut admin, path).is_error() && !upgrade_to(&mut admin, path).is_error()
        );
        let first = if path == "logic.so" { 10 } else { 0 };
        for (number, waiter) in (first..).zip(half) {
            admin.run(&format!("RPUSH q{number} x"));
            assert_eq!(waiter.read(), &*format!("[q{number}, x]"));
            assert_eq!(waiter.read_bytes(4), b"%0\r\n");
        }
    }
    redis.client().ok("SET k changed");
    assert!(watcher.pipeline(&["MULTI", "PING", "EXEC"])[2].is_nil());
    proxy.assert_no_buffers();
}
