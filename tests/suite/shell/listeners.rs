//! Accepting connections.

use respool_tests::{Client, CountingLoad, Proxy, Redis, encode, eventually, wait_until};

#[test]
fn ipv4_ipv6_and_unix_listeners_serve_the_same_data() {
    let redis = Redis::start();
    let listeners = ["127.0.0.1:0", "[::1]:0", "unix:respool.sock"];
    let listeners = listeners.map(|address| format!("[[listener]]\naddress = '{address}'\n"));
    let proxy = Proxy::to(&[redis.address()]).listeners(&listeners.concat()).start();
    for (index, address) in proxy.addresses.iter().enumerate() {
        let mut client = Client::connect(address);
        assert_eq!(client.run("INCR n").integer(), index as i64 + 1, "{address}");
        assert!(!client.run("PROXY GENERATIONS").is_error(), "{address} is local");
    }
    assert_eq!(proxy.addresses.len(), 3);
}

#[test]
fn clients_are_spread_evenly_over_the_workers() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).workers(3).start();
    let connect = |count| (0..count).map(|_| proxy.resp3_client()).collect::<Vec<_>>();
    let spread = || proxy.status()["connections_by_worker"].to_string();
    let first = connect(30);
    assert_eq!(spread(), "[10,10,10]");

    let _kept: Vec<_> = first.into_iter().step_by(3).collect();
    wait_until("the others have gone", || proxy.status()["connections"] == 10);
    let _second = connect(20);
    assert_eq!(spread(), "[10,10,10]");
}

#[test]
fn a_client_that_half_closes_gets_all_its_replies() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.write(&encode(&["INCR", "n"]).repeat(5000));
    client.write(b"*2\r\n$4\r\nINCR\r\n$1");
    client.end_input();
    let expected: String = (1..=5000).map(|n| format!(":{n}\r\n")).collect();
    assert!(client.read_to_end() == expected.as_bytes());
    proxy.assert_no_buffers();
}

#[test]
fn clients_past_the_limit_are_told_so() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("[limits]\nclients = 3").start();
    let mut admitted: Vec<_> = (0..3).map(|_| proxy.resp3_client()).collect();
    assert_eq!(proxy.client().read_to_end(), b"-ERR max number of clients reached\r\n");
    admitted.pop();
    wait_until("there is room again", || proxy.status()["connections"] == 2);
    assert_eq!(proxy.client().run("PING"), "PONG");
}

#[test]
fn the_file_limit_is_raised() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).through(&["prlimit", "--nofile=64:900"]).start();
    let _clients: Vec<_> = (0..200).map(|_| proxy.resp3_client()).collect();
    assert_eq!(proxy.status()["connections"], 200);
}

#[test]
fn running_out_of_descriptors_harms_only_the_newcomers() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()])
        .upgrades(false)
        .through(&["prlimit", "--nofile=100:100"])
        .start();
    let load = CountingLoad::start(vec![proxy.client(), proxy.client()], &["n"]);

    // Each blocked client takes a link as well, so the process itself runs dry.
    let mut crowd = Vec::new();
    for _ in 0..150 {
        let mut client = proxy.client();
        if client.try_write(b"PING\r\nBLPOP q 0\r\n").is_ok()
            && client.try_read().is_ok_and(|it| it == "PONG")
        {
            crowd.push(client);
        }
    }
    assert!((20..100).contains(&crowd.len()), "{} were let in", crowd.len());
    proxy.wait_for_log("out of file descriptors");
    load.assert_progress();
    proxy.upgrade();

    drop(crowd);
    eventually("a new client is served", || {
        let mut client = proxy.client();
        client.try_write(b"PING\r\n").ok()?;
        client.try_read().ok().filter(|reply| *reply == "PONG")
    });
    load.finish();
}
