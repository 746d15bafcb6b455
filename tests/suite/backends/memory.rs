//! Clients that take more than their share.

use std::io::Write;

use respool_tests::process::Signal;
use respool_tests::{CountingLoad, encode};

use super::*;

const MB: usize = 1 << 20;

fn limited(redis: &Redis, limits: &str) -> Proxy {
    redis.client().call(&["SET", "big", &"x".repeat(MB)]);
    Proxy::to(&[redis.address()]).config(&format!("[limits]\n{limits}")).workers(1).start()
}

fn assert_memory_returns(proxy: &Proxy, peak_mb: usize) {
    wait_until("the memory is given back", || proxy.process.memory_bytes() < 24 * MB);
    let peak = proxy.process.peak_memory_bytes() / MB;
    assert!(peak < peak_mb, "the proxy grew to {peak} MiB");
}

#[test]
fn a_client_that_asks_for_gigabytes_and_does_not_read_is_held_back() {
    let redis = Redis::start();
    let proxy = limited(&redis, "");
    let (mut greedy, mut other) = (proxy.client(), proxy.client());
    greedy.write(&encode(&["GET", "big"]).repeat(10_000));
    wait_until("its output has piled up", || {
        proxy.status()["buffered_bytes"].as_u64() > Some(64 << 20)
    });
    other.ok("SET other 1");
    assert!(redis.calls("get") < 400);

    // It has lost nothing by it.
    (0..300).for_each(|_| assert_eq!(greedy.read().bytes().len(), MB));
    // If it only hung up, the proxy would first run the rest of what it had sent.
    assert_eq!(other.run("CLIENT KILL TYPE normal"), "1");
    assert_memory_returns(&proxy, 400);
    assert!(redis.info("used_memory_peak").parse::<usize>().unwrap() < 600 * MB);
}

#[test]
fn a_client_may_write_a_whole_pipeline_before_it_reads() {
    let redis = Redis::start();
    let proxy = limited(&redis, "client_output = '4MiB'");
    let (mut client, value) = (proxy.client(), "v".repeat(4000));
    client.write(&[encode(&["SET", "k", &value]), encode(&["GET", "k"])].concat().repeat(10_000));
    for _ in 0..10_000 {
        assert_eq!([client.read(), client.read()], ["OK", value.as_str()]);
    }
    assert_memory_returns(&proxy, 200);
}

#[test]
fn writes_at_a_frozen_backend_are_left_in_the_senders_socket() {
    let redis = Redis::start();
    let proxy = limited(&redis, "");
    let mut client = proxy.client();
    client.ok("SET k v");
    redis.process.signal(Signal::SIGSTOP);
    let (mut socket, request) = (client.writer(), encode(&["SET", "k", &"v".repeat(100_000)]));
    let writer =
        std::thread::spawn(move || (0..3000).for_each(|_| socket.write_all(&request).unwrap()));
    wait_until("its window is full", || proxy.status()["held_buffers"] == 128);
    assert_eq!(proxy.client().run("PING"), "PONG");
    assert!(!writer.is_finished());

    redis.process.signal(Signal::SIGCONT);
    (0..3000).for_each(|_| assert_eq!(client.read(), "OK"));
    writer.join().unwrap();
    assert_memory_returns(&proxy, 120);
}

#[test]
fn only_the_subscriber_that_stops_reading_is_dropped() {
    let redis = Redis::start();
    let proxy = limited(&redis, "client_output = '8MiB'");
    let [mut stuck, mut reading, mut publisher] = [(); 3].map(|()| proxy.client());
    stuck.run("SUBSCRIBE news");
    reading.run("SUBSCRIBE news");
    let message = "m".repeat(100_000);
    for _ in 0..400 {
        publisher.call(&["PUBLISH", "news", &message]);
        assert_eq!(reading.read().items()[2], message.as_str());
    }
    proxy.wait_for_log("passed limits.client_output");
    assert!(stuck.read_to_end().len() < 400 * message.len());
    assert_eq!(publisher.run("PUBSUB NUMSUB news"), "[news, 1]");
    assert_memory_returns(&proxy, 80);
}

#[test]
fn at_the_memory_limit_the_largest_holders_go_first() {
    let redis = Redis::start();
    let proxy = limited(&redis, "memory = '48MiB'");
    let load = CountingLoad::start(vec![proxy.client()], &["n"]);
    let start_request = |megabytes| {
        let mut client = proxy.client();
        let header = format!("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n${}\r\n", megabytes * MB);
        let _ = client.try_write(&[header.into_bytes(), vec![b'x'; megabytes * MB]].concat());
        client
    };
    let (mut modest, mut largest) = (start_request(2), start_request(100));
    proxy.wait_for_log("limits.memory is reached");
    assert_eq!(largest.read_to_end(), b"");
    modest.write(b"\r\n");
    assert_eq!(modest.read(), "OK");
    load.finish();
    assert_memory_returns(&proxy, 120);
}

#[test]
fn a_reply_over_the_limit_is_an_error_and_the_link_goes_on() {
    let redis = Redis::start();
    let proxy = limited(&redis, "client_output = '1MiB'\nclient_input = '1MiB'");
    redis.client().run("SETRANGE huge 40000000 x");
    let mut client = proxy.client();
    let replies = client.pipeline(&["GET huge", "STRLEN huge"]);
    replies[0].assert_error(&["limits.client_output"]);
    assert_eq!(replies[1], "40000001");

    let _ = client.try_write(&encode(&["SET", "k", &"x".repeat(2 * MB)]));
    assert_eq!(client.read_to_end(), b"");
    proxy.wait_for_log("limits.client_input");
}

#[test]
fn idle_clients_are_closed_but_not_those_that_wait() {
    let redis = Redis::start();
    let proxy = limited(&redis, "idle_time = '2s'");
    let (mut blocked, mut subscribed) = (proxy.client(), proxy.client());
    blocked.send("BLPOP q 0");
    subscribed.run("SUBSCRIBE news");
    assert_eq!(proxy.client().read_to_end(), b"");
    redis.client().pipeline(&["RPUSH q job", "PUBLISH news hello"]);
    assert_eq!([blocked.read(), subscribed.read()], ["[q, job]", "[message, news, hello]"]);
}

#[test]
fn private_links_are_bounded() {
    let redis = Redis::start();
    let proxy = limited(&redis, "private_links = 2");
    let mut waiters = [(); 5].map(|()| proxy.client());
    waiters.iter_mut().for_each(|client| client.send("BLPOP q 0"));
    for _ in 0..4 {
        wait_until("two are blocked", || redis.info("blocked_clients") == "2");
        redis.client().run("RPUSH q job");
    }
    redis.client().run("RPUSH q job");
    waiters.iter_mut().for_each(|client| assert_eq!(client.read(), "[q, job]"));
    wait_until("one shared link, two private ones and this", || {
        redis.info("connected_clients") == "4"
    });
}
