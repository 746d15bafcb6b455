//! MULTI and WATCH between clients, and the order of a pipeline.

use std::io::Write;

use respool_tests::{encode, slot_of};

use super::*;

const CHECKS: &[Check] = &[
    a_watch_sees_other_clients,
    a_lost_watch_aborts,
    a_refusal_aborts,
    a_message_goes_out_with_the_commit,
];

#[test]
fn on_one_redis() {
    on_one_server(Flavor::Redis, CHECKS);
}

#[test]
fn on_sharded_servers() {
    on_a_sharded_pool(&[CHECKS, &[two_slots_write_nothing]].concat());
}

#[test]
fn on_a_redis_cluster() {
    on_a_cluster(Flavor::Redis, &[CHECKS, &[two_slots_write_nothing]].concat());
}

#[track_caller]
fn try_to_set(client: &mut Client, key: &str, outcome: &str) {
    expect(client, &[("MULTI", "OK"), (&format!("SET {key} mine"), "QUEUED"), ("EXEC", outcome)]);
}

fn a_watch_sees_other_clients(proxy: &Proxy, _: &[Redis]) {
    let (mut watcher, mut other) = (proxy.client(), proxy.client());
    watcher.ok("WATCH k");
    other.ok("SET k theirs");
    try_to_set(&mut watcher, "k", "nil");
    assert_eq!(watcher.run("GET k"), "theirs");
    // Each of these ends a watch.
    for ending in [&["UNWATCH"][..], &["MULTI", "DISCARD"], &["MULTI", "EXEC"], &["RESET"]] {
        watcher.ok("WATCH k");
        watcher.pipeline(ending);
        other.ok("SET k theirs");
        watcher.ok("WATCH {k}other");
        try_to_set(&mut watcher, "k", "[OK]");
    }
}

fn a_lost_watch_aborts(proxy: &Proxy, servers: &[Redis]) {
    let mut watcher = proxy.client();
    watcher.ok("WATCH k");
    cut_links(servers, "normal");
    // A read is tried again, so its reply shows that the proxy has seen the links close.
    assert_eq!(watcher.run("GET k"), "nil");
    try_to_set(&mut watcher, "k", "nil");
    assert_eq!(watcher.run("GET k"), "nil");
}

fn a_refusal_aborts(proxy: &Proxy, _: &[Redis]) {
    for refused in ["NOSUCH", "GET", "CONFIG SET maxmemory 1", "SUBSCRIBE ch", "HELLO 3"] {
        expect(
            &mut proxy.client(),
            &[
                ("MULTI", "OK"),
                ("SET k 1", "QUEUED"),
                (refused, "-ERR"),
                ("EXEC", "-EXECABORT"),
                ("GET k", "nil"),
            ],
        );
    }
}

fn a_message_goes_out_with_the_commit(proxy: &Proxy, _: &[Redis]) {
    let (mut subscriber, mut client) = (proxy.client(), proxy.client());
    assert_eq!(subscriber.run("SUBSCRIBE c"), "[subscribe, c, 1]");
    for key in SPREAD {
        expect(
            &mut client,
            &[
                ("MULTI", "OK"),
                (&format!("SETEX {key} 100 done"), "QUEUED"),
                (&format!("PUBLISH c {key}"), "QUEUED"),
                ("EXEC", "[OK, 1]"),
                (&format!("GET {key}"), "done"),
            ],
        );
        assert_eq!(subscriber.read(), &*format!("[message, c, {key}]"));
    }
    assert_eq!(client.run("PUBLISH c end"), "1");
    assert_eq!(subscriber.read(), "[message, c, end]");
}

fn two_slots_write_nothing(proxy: &Proxy, _: &[Redis]) {
    let mut client = proxy.client();
    for second in ["SET b 1", "MSET a 1 b 1", "FLUSHALL"] {
        expect(
            &mut client,
            &[("MULTI", "OK"), ("SET a 1", "QUEUED"), (second, "-"), ("EXEC", "-EXECABORT")],
        );
    }
    expect(
        &mut client,
        &[
            ("WATCH a", "OK"),
            ("MULTI", "OK"),
            ("SET b 1", "-CROSSSLOT"),
            ("EXEC", "-EXECABORT"),
            ("WATCH a b", "-CROSSSLOT"),
        ],
    );
    try_to_set(&mut client, "a", "nil");
    assert_eq!(client.run("DBSIZE"), "0");
}

#[test]
fn a_transaction_follows_its_slot_and_a_watch_does_not() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).start();
    let (mut plain, mut watcher) = (proxy.client(), proxy.client());
    expect(&mut plain, &[("SET b 1", "OK"), ("MULTI", "OK"), ("INCR b", "QUEUED")]);
    watcher.ok("WATCH b");
    cluster.move_slot(slot_of("b"), 0, 1);
    assert_eq!(plain.run("EXEC"), "[2]");
    try_to_set(&mut watcher, "b", "nil");
    watcher.ok("WATCH b");
    try_to_set(&mut watcher, "b", "[OK]");
    proxy.assert_no_buffers();
}

const CLIENTS: usize = 20;
const BATCH: usize = 100;

/// Runs 5,000 transactions. After each batch a client leaves a watch or a transaction behind.
fn transact(proxy: &Proxy, number: usize) {
    let (mut client, incr) = (proxy.client(), format!("INCR n{number}"));
    for done in (0..5000).step_by(BATCH) {
        // A watch that had leaked would be on a key that has changed, and would abort this.
        client.ok(&format!("WATCH n{number}"));
        let replies = client.pipeline(&["MULTI", &incr, "EXEC"].repeat(BATCH));
        for (index, reply) in replies.chunks(3).enumerate() {
            assert_eq!(reply[2], &*format!("[{}]", done + index + 1));
        }
        let mut leaver = proxy.client();
        leaver.ok(&format!("WATCH n{number}"));
        if done % (2 * BATCH) == 0 {
            expect(&mut leaver, &[("MULTI", "OK"), (&incr, "QUEUED")]);
        }
        client.ok(&format!("SET n{number} {}", done + BATCH));
    }
    assert_eq!(client.run(&format!("GET n{number}")), "5000");
}

#[test]
fn clients_that_vanish_leave_nothing_behind() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).start();
    let before = total(&cluster.nodes, "total_connections_received");
    std::thread::scope(|scope| {
        for number in 0..CLIENTS {
            let proxy = &proxy;
            scope.spawn(move || transact(proxy, number));
        }
    });
    assert_eq!(cluster.calls("incr"), 5000 * CLIENTS as u64);
    let links = total(&cluster.nodes, "total_connections_received") - before;
    assert!(links < 10 * CLIENTS, "{links} links for 2,000 watches");
    proxy.assert_no_buffers();
}

#[test]
fn a_long_pipeline_on_one_key_runs_in_order() {
    const ROUNDS: usize = 100_000;
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).start();
    for in_multi in [false, true] {
        let mut client = proxy.client();
        let get = if in_multi { "MULTI\r\nGET k\r\nEXEC\r\n" } else { "GET k\r\n" };
        let round = |i: usize| {
            [&encode(&["SET", "k", &i.to_string()]), get.as_bytes(), b"DEL k\r\n"].concat()
        };
        let (mut writer, bytes) =
            (client.writer(), (0..ROUNDS).flat_map(round).collect::<Vec<_>>());
        let writing = std::thread::spawn(move || writer.write_all(&bytes).unwrap());
        for i in (0..ROUNDS).map(|i| i.to_string()) {
            let before = if in_multi { "+OK\r\n+QUEUED\r\n*1\r\n" } else { "" };
            let wanted = format!("+OK\r\n{before}${}\r\n{i}\r\n:1\r\n", i.len());
            assert_eq!(String::from_utf8_lossy(&client.read_bytes(wanted.len())), wanted);
        }
        writing.join().unwrap();
    }
    proxy.assert_no_buffers();
}
