//! HTTP itself.

use respool_tests::Authority;

use super::*;

#[test]
fn pipelined_requests_are_answered_in_order_even_after_a_half_close() {
    let (_redis, proxy) = start("");
    let mut client = rest(&proxy);
    let pair = [
        client.encode("GET", "/incr/n", b""),
        client.encode("POST", "/echo", b"x"),
        b"\r\n".into(),
    ];
    client.wire.write(&pair.concat().repeat(500));
    client
        .wire
        .write(format!("POST /set/n HTTP/1.1\r\n{USUAL}Content-Length: 5\r\n\r\nab").as_bytes());
    client.wire.end_input();
    for n in 1..=500 {
        assert_eq!([client.read().result(), client.read().result()], [json!(n), json!("x")]);
    }
    client.read().assert_error(400, "middle of a request");
    client.assert_closed();
    assert_eq!(rest(&proxy).get("/get/n").result(), "500");
    proxy.assert_no_buffers();
}

#[test]
fn a_connection_stays_open_as_its_version_and_headers_say() {
    let (redis, proxy) = start("");
    for (start, connection) in [
        ("HTTP/1.1\r\nHost: localhost", None),
        ("HTTP/1.1\r\nHost: localhost\r\nConnection: TE, Close", Some("close")),
        ("HTTP/1.0", Some("close")),
        ("HTTP/1.0\r\nConnection: Keep-Alive", Some("keep-alive")),
    ] {
        let mut client = stranger(&proxy);
        let request = format!("GET /incr/n {start}\r\nauthorization: bearer x\r\n\r\n");
        client.wire.write(request.repeat(2).as_bytes());
        assert_eq!(client.read().header("Connection"), connection, "{start}");
        match connection {
            Some("close") => client.assert_closed(),
            _ => assert_eq!(client.read().status, 200),
        }
    }
    assert_eq!(redis.client().run("GET n"), "6");

    let mut client = rest(&proxy);
    let length = r#"{"result":"6"}"#.len().to_string();
    assert_eq!(client.request("HEAD", "/get/n", b"").header("Content-Length"), Some(&*length));
    assert_eq!(client.get("http://127.0.0.1/get/n").result(), "6");
}

#[test]
fn continue_is_sent_only_to_a_request_that_may_go_on() {
    let (_redis, proxy) = start(APP);
    let head = |headers: &str, length: usize| {
        format!(
            "POST /set/k HTTP/1.1\r\n{headers}Expect: 100-continue\r\nContent-Length: {length}\r\n\r\n"
        )
    };
    let mut client = rest(&proxy);
    client.wire.write(head(USUAL, 5).as_bytes());
    assert_eq!(client.read().status, 100);
    client.wire.write(b"hello");
    assert_eq!(client.read().result(), "OK");
    assert_eq!(client.get("/get/k").result(), "hello");
    send(&proxy, &head("Host: a\r\n", 5)).assert_error(401, "NOAUTH");
    send(&proxy, &head(USUAL, 1 << 30)).assert_error(413, "http.body_size");
}

#[test]
fn bad_or_ambiguous_framing_ends_the_connection_with_nothing_run() {
    let (redis, proxy) = start("");
    let with = |rest: &str| format!("POST /set/k HTTP/1.1\r\n{USUAL}{rest}");
    let chunked = |body: &str| with(&format!("Transfer-Encoding: chunked\r\n\r\n{body}"));
    let cases = [
        (
            with("Content-Length: 1\r\nTransfer-Encoding: chunked\r\n\r\n1\r\nv\r\n0\r\n\r\n"),
            400,
            "both",
        ),
        (with("Content-Length: 1\r\nContent-Length: 1\r\n\r\nv"), 400, "more than one"),
        (with("Content-Length: 1, 1\r\n\r\nv"), 400, "not a number"),
        (with("Content-Length: +1\r\n\r\nv"), 400, "not a number"),
        (with("Content-Length:\r\n\r\n"), 400, "not a number"),
        (with("Content-Length: 18446744073709551617\r\n\r\nv"), 413, "body_size"),
        (with("Content-Length : 1\r\n\r\nv"), 400, "header name"),
        (with("X: a\r\n Content-Length: 1\r\n\r\nv"), 400, "header name"),
        (with("X: a\nContent-Length: 1\r\n\r\nv"), 400, "CRLF"),
        (with("X: a\rContent-Length: 1\r\n\r\nv"), 400, "header value"),
        (with("Transfer-Encoding: gzip, chunked\r\n\r\n"), 400, "must be chunked"),
        (
            with("Transfer-Encoding: chunked\r\nTransfer-Encoding: identity\r\n\r\n"),
            400,
            "more than one",
        ),
        (with("Host: other\r\n\r\n"), 400, "more than one Host"),
        (with("Authorization: Bearer b\r\n\r\n"), 400, "more than one Authorization"),
        (with("Content-Encoding: gzip\r\nContent-Length: 1\r\n\r\nv"), 415, "Content-Encoding"),
        (with("Expect: more\r\n\r\n"), 417, "100-continue"),
        (with(&("X: a\r\n".repeat(200) + "\r\n")), 431, "128 headers"),
        (chunked("0x1\r\nv\r\n0\r\n\r\n"), 400, "hexadecimal"),
        (chunked("\r\n\r\n"), 400, "hexadecimal"),
        (chunked("1\nv\r\n0\r\n\r\n"), 400, "CRLF"),
        (chunked("1;a\rb\r\nv\r\n0\r\n\r\n"), 400, "control character"),
        (chunked("1\r\nvv\r\n0\r\n\r\n"), 400, "longer than its size"),
        (chunked("10000000000000001\r\nv\r\n0\r\n\r\n"), 413, "body_size"),
        (chunked(&format!("1;{}\r\n", "x".repeat(2000))), 400, "over 1024 bytes"),
        (chunked("1\r\nv\r\n0\r\n"), 400, "a trailer"),
        (chunked(&format!("1\r\nv\r\n0\r\n{}\r\n", "X: a\r\n".repeat(3000))), 431, "trailers"),
        (chunked("0\r\n\r\n").replace("HTTP/1.1", "HTTP/1.0"), 400, "HTTP/1.0 has no"),
        ("GET /set/k/v HTTP/1.1\r\n\r\n".into(), 400, "no Host"),
        (format!("GET set/k/v HTTP/1.1\r\n{USUAL}\r\n"), 400, "start with /"),
        (format!("GET /set/k/v#w HTTP/1.1\r\n{USUAL}\r\n"), 400, "%23"),
        (format!("DELETE /set/k/v HTTP/1.1\r\n{USUAL}\r\n"), 405, "GET, HEAD, POST, PUT"),
        ("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n".into(), 400, "speaks HTTP/1.1"),
    ];
    for (request, status, cause) in cases {
        let response = send(&proxy, &format!("{request}GET /set/next/v HTTP/1.1\r\n{USUAL}\r\n"));
        response.assert_error(status, cause);
        assert_eq!(response.header("Connection"), Some("close"), "{request}");
    }
    send(&proxy, "*1\r\n$4\r\nPING\r\n").assert_error(400, "speaks HTTP/1.1");
    assert_eq!(redis.client().run("DBSIZE").integer(), 0);
    proxy.assert_no_buffers();
}

#[test]
fn it_is_served_over_tls_and_unix_sockets() {
    let (redis, authority) = (Redis::start(), Authority::create());
    let identity = authority.issue("localhost");
    let listeners = format!(
        "[[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'http'\n\
         tls = {{ cert = '{}', key = '{}' }}\n\
         [[listener]]\naddress = 'unix:rest.sock'\nprotocol = 'http'",
        identity.cert, identity.key
    );
    let proxy = proxy_to(&[redis.address()], APP).listeners(&listeners).start();
    let mut secure =
        HttpClient::over(authority.connect(proxy.address(), None).unwrap()).token("app:secret");
    let value = "v".repeat(1 << 20);
    assert_eq!(secure.request("POST", "/set/k", value.as_bytes()).result(), "OK");
    assert!(secure.get("/get/k").result() == *value);
    assert_eq!(rest(&proxy).get("/strlen/k").result(), 1 << 20);
}
