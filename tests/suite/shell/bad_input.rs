//! Input that is malformed, oversized or not RESP at all.

use respool_tests::{CountingLoad, Proxy, Redis, encode};

#[test]
fn malformed_input_gets_the_error_that_redis_gives_and_harms_nobody_else() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).workers(1).start();
    let load = CountingLoad::start(vec![proxy.client()], &["n"]);
    for input in [
        "*x\r\n".into(),
        "*99999999999999999999\r\n".into(),
        "*2147483648\r\n".into(),
        "*1\r\n$-5\r\n".into(),
        "*1\r\n$04\r\nPING\r\n".into(),
        "*1\r\n$536870913\r\n".into(),
        "*2\r\n$3\r\nGET\r\n:1\r\n".into(),
        "*1\r\n".repeat(2000),
        "GET \"open\r\n".into(),
        "x".repeat(66_000),
    ] {
        let input: String = format!("SET before 1\r\n{input}");
        let answers = [proxy.client(), redis.client()].map(|mut client| {
            client.write(input.as_bytes());
            String::from_utf8(client.read_to_end()).unwrap()
        });
        assert_eq!(answers[0], answers[1], "{input:.60}");
        assert!(answers[0].starts_with("+OK\r\n-ERR Protocol error"));
    }
    load.finish();
    proxy.assert_no_buffers();
}

#[test]
fn inline_commands_and_empty_requests_read_as_in_redis() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let input =
        b"\r\n*0\r\n*-1\r\n  set k \"a\\x41 \\n\"\nGET\tk\r\necho 'it\\'s'\r\nQUIT\r\nPING\r\n";
    let answers = [proxy.client(), redis.client()].map(|mut client| {
        client.write(input);
        client.read_to_end()
    });
    assert_eq!(answers[0], answers[1]);
    assert_eq!(answers[0], b"+OK\r\n$4\r\naA \n\r\n$4\r\nit's\r\n+OK\r\n");
}

#[test]
fn an_announced_size_costs_no_memory_and_is_checked_before_it_arrives() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()])
        .config("[limits]\nrequest_size = '400MiB'\narguments = 5000000")
        .start();
    let _promising: Vec<_> = (0..50)
        .map(|_| {
            let mut client = proxy.client();
            client.write(b"PING\r\n*5000000\r\n$400000000\r\nstart");
            assert_eq!(client.read(), "PONG");
            client
        })
        .collect();
    assert!(proxy.process.memory_bytes() < 64 << 20);
    for (input, cause) in
        [("*1\r\n$500000000\r\n", "limits.request_size"), ("*5000001\r\n", "multibulk length")]
    {
        let mut client = proxy.client();
        client.write(input.as_bytes());
        client.read().assert_error(&["Protocol error", cause]);
        assert_eq!(client.read_to_end(), b"");
    }
}

#[test]
fn a_connection_that_talks_http_is_dropped_before_its_body_runs() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    for start in [
        "POST / HTTP/1.1\r\n",
        "PUT / HTTP/1.1\r\nHost: localhost\r\n",
        "MULTI\r\nhost: x\r\nEXEC\r\n",
    ] {
        let mut client = proxy.client();
        client.write(format!("{start}\r\nSET owned 1\r\n").as_bytes());
        client.read_to_end();
    }
    assert_eq!(redis.client().run("EXISTS owned"), "0");
    proxy.wait_for_log("speaks HTTP");
}

#[test]
fn a_clients_text_cannot_forge_a_reply() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()]).start();
    proxy.expects_errors = true;
    let mut client = proxy.client();
    for words in [["x\r\n+OK", "y"], ["CLIENT", "x\r\n+OK"], ["UPGRADE", "x\r\n+OK"]] {
        client.write(&encode(&words));
        assert!(client.read().is_error());
        assert_eq!(client.run("PING"), "PONG");
    }
}

#[test]
fn random_bytes_never_cause_a_panic() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut random = fastrand::Rng::with_seed(7379);
    let valid = ["MULTI", "MGET a b", "SET a 1", "EVAL return 1 a", "EXEC", "HELLO 3", "SCAN 0"];
    let valid: Vec<u8> =
        valid.iter().flat_map(|line| encode(&line.split(' ').collect::<Vec<_>>())).collect();
    for _ in 0..500 {
        let mut input = valid.clone();
        for _ in 0..random.usize(1..4) {
            let at = random.usize(..input.len());
            input[at] = *random.choice(b"*$\r\n-0129 \"\0\xff").unwrap();
        }
        let mut client = proxy.client();
        client.write(&input);
        client.end_input();
        client.read_to_end();
    }
    assert_eq!(proxy.status()["logic_panics"], 0);
    proxy.assert_no_buffers();
}
