//! Sizes, times and numbers of connections.

use super::*;

#[test]
fn a_request_is_served_up_to_each_limit_and_refused_past_it() {
    let limits = "[http]\nhead_size = '1KiB'\nbody_size = '8KiB'\ncommands = 3\n\
        [limits]\narguments = 8\nrequest_size = '4KiB'";
    let (redis, proxy) = start(limits);
    let padded = |size: usize| {
        let start = format!("GET /ping HTTP/1.1\r\n{USUAL}X: ");
        format!("{start}{}\r\n\r\n", "x".repeat(size - start.len() - 4))
    };
    assert_eq!(send(&proxy, &padded(1024)).result(), "PONG");
    send(&proxy, &padded(1025)).assert_error(431, "http.head_size");
    send(&proxy, &format!("GET /get/{}", "k".repeat(2000))).assert_error(414, "http.head_size");

    let spaced = |size: usize| format!("{:size$}", r#"["PING"]"#);
    assert_eq!(rest(&proxy).request("POST", "/", spaced(8192).as_bytes()).result(), "PONG");
    rest(&proxy).request("POST", "/", spaced(8193).as_bytes()).assert_error(413, "http.body_size");
    let chunks = "1\r\n \r\n".repeat(8193);
    send(&proxy, &format!("POST / HTTP/1.1\r\n{USUAL}Transfer-Encoding: chunked\r\n\r\n{chunks}"))
        .assert_error(413, "http.body_size");

    let mut client = rest(&proxy);
    let counts = |count| Json::from(vec![json!(["INCR", "n"]); count]);
    assert_eq!(client.post("/multi-exec", counts(3)).json(), results(1..=3));
    client.post("/pipeline", counts(4)).assert_error(413, "http.commands");
    client.get("/del/n/2/3/4/5/6/7/8").assert_error(413, "limits.arguments");
    client.request("POST", "/set/n", &[b'v'; 5000]).assert_error(413, "limits.request_size");
    assert_eq!(redis.client().run("GET n"), "3");
    proxy.assert_no_buffers();
}

#[test]
fn a_response_may_fill_client_output_and_no_more() {
    let (_redis, proxy) = start("[limits]\nclient_output = '1MiB'\nclient_requests = 2");
    let (mut client, value) = (rest(&proxy), "v".repeat(100_000));
    client.request("POST", "/set/k", value.as_bytes()).result();
    let reads = |count| Json::from(vec![json!(["GET", "k"]); count]);
    assert!(client.post("/pipeline", reads(9)).json() == results(vec![value; 9]));

    // As JSON, each zero takes six bytes.
    client.get("/setrange/zeros/300000/x").result();
    client.get("/get/zeros").assert_error(502, "limits.client_output");
    client.post("/pipeline", reads(100)).assert_error(502, "limits.client_output");
    client.assert_closed();
    proxy.assert_no_buffers();
}

#[test]
fn a_client_may_write_all_its_requests_before_it_reads() {
    let (_redis, proxy) = start("[limits]\nclient_output = '1MiB'");
    let (mut client, value) = (rest(&proxy), vec![b'v'; 100_000]);
    client.wire.write(&client.encode("POST", "/echo", &value).repeat(150));
    for _ in 0..150 {
        assert_eq!(client.read().body.len(), value.len() + r#"{"result":""}"#.len());
    }
}

#[test]
fn unfinished_and_idle_connections_are_closed() {
    let (redis, proxy) = start("[http]\nrequest_time = '1s'\nidle_time = '1s'");
    let having_sent = |mut client: HttpClient, bytes: &str| {
        client.wire.write(bytes.as_bytes());
        client
    };
    redis.client().ok("CLIENT PAUSE 60000 WRITE");
    let mut running = having_sent(rest(&proxy), &format!("GET /incr/n HTTP/1.1\r\n{USUAL}\r\n"));
    let mut idle = having_sent(rest(&proxy), &format!("GET /ping HTTP/1.1\r\n{USUAL}\r\n"));
    let mut scraper = having_sent(monitor(&proxy), "GET /healthz HTTP/1.1\r\nHost: a\r\n\r\n");
    let mut in_head = having_sent(rest(&proxy), "GET /ping HT");
    let half = format!("POST /set/k HTTP/1.1\r\n{USUAL}Content-Length: 2\r\n\r\nv");
    let (mut in_body, silent) = (having_sent(rest(&proxy), &half), rest(&proxy));
    assert_eq!((idle.read().status, scraper.read().status), (200, 200));

    for client in [&mut in_head, &mut in_body] {
        client.read().assert_error(408, "http.request_time");
    }
    [silent, idle, scraper, in_head, in_body].iter_mut().for_each(HttpClient::assert_closed);
    redis.client().ok("CLIENT UNPAUSE");
    assert_eq!(running.read().result(), 1);
    proxy.assert_no_buffers();
}

#[test]
fn a_stranger_has_only_the_time_for_logging_in() {
    let (_redis, proxy) =
        start(&format!("{APP}[limits]\nlogin_time = '1s'\n[http]\nrequest_time = '1h'"));
    let mut known = rest(&proxy);
    assert_eq!(known.get("/ping").result(), "PONG");
    let mut scraper = monitor(&proxy);
    let (mut silent, mut slow) = (rest(&proxy), rest(&proxy));
    slow.wire.write(b"GET /ping HT");
    slow.read().assert_error(408, "limits.login_time");
    silent.assert_closed();
    assert_eq!((known.get("/ping").status, scraper.get("/healthz").status), (200, 200));
}

#[test]
fn a_full_proxy_says_so_in_http_and_still_answers_its_monitors() {
    let (_redis, proxy) = start("[limits]\nclients = 2");
    let admitted = |mut client: HttpClient, path| {
        assert_eq!(client.get(path).status, 200);
        client
    };
    let _scraper = admitted(monitor(&proxy), "/healthz");
    let _clients = [admitted(rest(&proxy), "/ping"), admitted(rest(&proxy), "/ping")];
    let _prober = admitted(monitor(&proxy), "/healthz");
    rest(&proxy).read().assert_error(503, "max number of clients");

    let mut crowd = Vec::new();
    let refusal = (0..40).find_map(|_| {
        let mut client = monitor(&proxy);
        let response = client.get("/healthz");
        crowd.push(client);
        (response.status != 200).then_some(response)
    });
    refusal.unwrap().assert_error(503, "max number of clients");
}
