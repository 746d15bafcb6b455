//! Upgrades, reloads, panics and stopping, in the middle of requests.

use respool_tests::artifacts::faulty;
use respool_tests::process::Signal;

use super::*;

#[test]
fn requests_cut_at_every_byte_survive_an_upgrade_at_each_cut() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()], "").workers(1).upgrades(false).start();
    let requests = format!(
        "POST /multi-exec HTTP/1.1\r\n{USUAL}Transfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n\
         A;x=y\r\n[[\"INCR\",\"\r\n4\r\nn\"]]\r\n0\r\nT: u\r\n\r\n\r\n\
         PUT /set/n?GET HTTP/1.0\r\nAuthorization: Bearer x\r\nUpstash-Encoding: base64\r\n\
         Content-Length: 2\r\n\r\nab"
    );
    let (mut client, mut observer) = (stranger(&proxy), proxy.client());
    for (sent, byte) in requests.bytes().enumerate() {
        wait_for_input(&mut observer, sent);
        proxy.upgrade();
        client.wire.write(&[byte]);
    }
    assert_eq!(client.read().status, 100);
    assert_eq!(client.read().json(), results([1]));
    assert_eq!(client.read().result(), "MQ==");
    client.assert_closed();
    assert_eq!(redis.client().run("GET n"), "ab");
    proxy.assert_no_buffers();
}

/// A pipeline that is longer than the client's window, and held up at the backend.
fn held_pipeline(redis: &Redis, proxy: &Proxy) -> HttpClient {
    let mut client = rest(proxy);
    client.get("/get/n").result();
    redis.client().ok("CLIENT PAUSE 60000 WRITE");
    let body = Json::from(vec![json!(["INCR", "n"]); 1000]).to_string();
    client.wire.write(&client.encode("POST", "/pipeline", body.as_bytes()));
    wait_until("the backend holds it", || redis.info("blocked_clients") == "1");
    client
}

#[test]
fn a_pipeline_under_way_outlasts_upgrades_and_is_finished_before_stopping() {
    let redis = Redis::start();
    let mut proxy = proxy_to(&[redis.address()], APP).upgrades(false).start();
    let mut client = held_pipeline(&redis, &proxy);
    proxy.upgrade();
    proxy.reload().unwrap();
    let mut unfinished = rest(&proxy);
    let head =
        format!("PUT /set/k HTTP/1.1\r\n{USUAL}Content-Length: 1\r\nExpect: 100-continue\r\n\r\n");
    unfinished.wire.write(head.as_bytes());
    assert_eq!(unfinished.read().status, 100);

    proxy.process.signal(Signal::SIGTERM);
    unfinished.read().assert_error(503, "UNAVAILABLE");
    redis.client().ok("CLIENT UNPAUSE");
    assert_eq!(client.read().json(), results(1..=1000));
    client.assert_closed();
    drop((client, unfinished));
    assert!(proxy.process.wait().success());
}

#[test]
fn a_request_whose_tenant_is_removed_still_gets_a_response() {
    let (redis, proxy) = start(APP);
    let mut client = held_pipeline(&redis, &proxy);
    proxy.edit_config("tenants.app", "tenants.other");
    proxy.reload().unwrap();
    client.read().assert_error(502, "UNCERTAIN");
    client.assert_closed();
    redis.client().ok("CLIENT UNPAUSE");
    proxy.assert_no_buffers();
}

#[test]
fn neither_a_reload_nor_a_panic_changes_what_a_listener_speaks() {
    let redis = Redis::start();
    let mut proxy = proxy_to(&[redis.address()], "").workers(1).upgrades(false).start();
    proxy.expects_errors = true;
    let reordered = ["metrics", "resp", "http"].map(|protocol| {
        format!("[[listener]]\naddress = '127.0.0.1:0'\nprotocol = '{protocol}'\n")
    });
    proxy.edit_config(LISTENERS, &reordered.concat());
    assert!(proxy.reload().unwrap().to_string().contains("listener"));
    let check = || {
        assert_eq!(proxy.client().run("PING"), "PONG");
        assert_eq!(rest(&proxy).get("/ping").result(), "PONG");
        assert_eq!(monitor(&proxy).get("/healthz").text(), "ok\n");
    };
    check();

    let mut idle = rest(&proxy);
    assert_eq!(idle.get("/ping").result(), "PONG");
    let path = proxy.install("buggy.so", &faulty("panic-on-boom"));
    proxy.control(json!({ "service": "upgrade", "path": path })).unwrap();
    let mut cause = proxy.client();
    cause.send("BOOM");
    assert_eq!(cause.read_to_end(), b"");
    check();
    assert_eq!(idle.get("/incr/n").result(), 1);
}
