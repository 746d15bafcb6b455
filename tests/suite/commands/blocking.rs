//! Commands that wait for data.

use std::time::{Duration, Instant};

use super::*;

const CHECKS: &[Check] = &[
    every_kind_wakes,
    waiters_are_served_in_order,
    a_pipeline_waits_behind_it,
    a_waiter_that_left_takes_nothing,
    a_lost_link_is_an_error,
];

#[test]
fn on_one_redis() {
    on_one_server(Flavor::Redis, CHECKS);
}

#[test]
fn on_sharded_servers() {
    on_a_sharded_pool(CHECKS);
}

#[test]
fn on_a_redis_cluster() {
    on_a_cluster(Flavor::Redis, CHECKS);
}

fn every_kind_wakes(proxy: &Proxy, servers: &[Redis]) {
    let kinds = [
        ("BLPOP l1 0", "RPUSH l1 x", "[l1, x]"),
        ("BRPOP {l}0 {l}2 0", "RPUSH {l}2 x", "[{l}2, x]"),
        ("BLMOVE l3 {l3}to LEFT LEFT 0", "RPUSH l3 x", "x"),
        ("BRPOPLPUSH l4 {l4}to 0", "RPUSH l4 x", "x"),
        ("BLMPOP 0 1 l5 LEFT", "RPUSH l5 x", "[l5, [x]]"),
        ("BZPOPMIN z1 0", "ZADD z1 1 x", "[z1, x, 1]"),
        ("BZPOPMAX z2 0", "ZADD z2 1 x", "[z2, x, 1]"),
        ("BZMPOP 0 1 z3 MIN", "ZADD z3 1 x", "[z3, [[x, 1]]]"),
        ("XREAD BLOCK 0 STREAMS s1 $", "XADD s1 1-1 f x", "[[s1, [[1-1, [f, x]]]]]"),
        ("XREADGROUP GROUP g c BLOCK 0 STREAMS s2 >", "XADD s2 1-1 f x", "[[s2, [[1-1, [f, x]]]]]"),
    ];
    let mut writer = proxy.client();
    writer.ok("XGROUP CREATE s2 g $ MKSTREAM");
    let mut waiters = kinds.map(|_| proxy.client());
    waiters.iter_mut().zip(kinds).for_each(|(waiter, (wait, ..))| waiter.send(wait));
    wait_for_blocked(servers, kinds.len());
    proxy.upgrade();
    for (waiter, (wait, wake, reply)) in waiters.iter_mut().zip(kinds) {
        assert!(!writer.run(wake).is_error());
        assert_eq!(waiter.read(), reply, "{wait}");
    }
}

fn waiters_are_served_in_order(proxy: &Proxy, servers: &[Redis]) {
    let mut waiters = [(); 4].map(|()| proxy.client());
    for (before, waiter) in waiters.iter_mut().enumerate() {
        waiter.send("BLPOP q 0");
        wait_for_blocked(servers, before + 1);
    }
    assert_eq!(proxy.client().run("RPUSH q 0 1 2 3"), "4");
    for (number, waiter) in waiters.iter_mut().enumerate() {
        assert_eq!(waiter.read(), &*format!("[q, {number}]"));
    }
}

fn a_pipeline_waits_behind_it(proxy: &Proxy, servers: &[Redis]) {
    let (mut waiter, mut other) = (proxy.client(), proxy.client());
    ["SET a before", "BLPOP b 0", "SET a after"].iter().for_each(|line| waiter.send(line));
    assert_eq!(waiter.read(), "OK");
    wait_for_blocked(servers, 1);
    expect(&mut other, &[("GET a", "before"), ("RPUSH b x", "1")]);
    assert_eq!([waiter.read(), waiter.read()], ["[b, x]", "OK"]);
    assert_eq!(other.run("GET a"), "after");
}

fn a_waiter_that_left_takes_nothing(proxy: &Proxy, servers: &[Redis]) {
    let mut waiter = proxy.client();
    waiter.send("BLPOP q 0");
    wait_for_blocked(servers, 1);
    drop(waiter);
    wait_for_blocked(servers, 0);
    expect(&mut proxy.client(), &[("RPUSH q x", "1"), ("LLEN q", "1")]);
}

fn a_lost_link_is_an_error(proxy: &Proxy, servers: &[Redis]) {
    let mut waiter = proxy.client();
    waiter.send("BLPOP q 0");
    wait_for_blocked(servers, 1);
    cut_links(servers, "normal");
    waiter.read().assert_error(&["UNCERTAIN"]);
    // A read is tried again, so its reply shows that the proxy has seen the other links close.
    assert_eq!(waiter.run("LLEN q"), "0");
    expect(&mut waiter, &[("RPUSH q x", "1"), ("BLPOP q 0", "[q, x]")]);
}

#[test]
fn a_wait_outlasts_the_timeout_and_delays_nobody() {
    let servers = [Redis::start()];
    let proxy = Proxy::to(&[servers[0].address()]).config("timeout = '1s'").workers(1).start();
    let (mut waiter, mut worker) = (proxy.client(), proxy.client());
    waiter.send("BLPOP q 0");
    wait_for_blocked(&servers, 1);
    let (start, mut count) = (Instant::now(), 0);
    while start.elapsed() < Duration::from_secs(5) {
        count += 1;
        assert_eq!(worker.run("INCR n").integer(), count);
        assert_eq!(worker.run("BLPOP other 0.05"), "nil");
    }
    assert_eq!(worker.run("RPUSH q x"), "1");
    assert_eq!(waiter.read(), "[q, x]");
}

#[test]
fn a_waiter_follows_its_slot() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).start();
    let mut waiter = proxy.client();
    waiter.send("BLPOP b 0");
    wait_for_blocked(&cluster.nodes[..1], 1);
    cluster.move_slot(respool_tests::slot_of("b"), 0, 1);
    wait_for_blocked(&cluster.nodes[1..2], 1);
    assert_eq!(proxy.client().run("RPUSH b x"), "1");
    assert_eq!(waiter.read(), "[b, x]");
    proxy.assert_no_buffers();
}

#[test]
fn private_links_are_bounded_and_used_again() {
    let servers = [Redis::start()];
    let config = "timeout = '2s'\n[limits]\nprivate_links = 2";
    let proxy = Proxy::to(&[servers[0].address()]).config(config).workers(1).start();
    let mut waiters = [proxy.client(), proxy.client()];
    waiters.iter_mut().for_each(|waiter| waiter.send("BLPOP q 0"));
    wait_for_blocked(&servers, 2);
    let mut late = proxy.client();
    late.run("BLPOP q 0").assert_error(&["UNAVAILABLE", "private_links"]);
    expect(&mut late, &[("RPUSH q x x x", "3"), ("BLPOP q 0", "[q, x]")]);
    assert_eq!(waiters.map(|mut waiter| waiter.read()), ["[q, x]"; 2]);
}
