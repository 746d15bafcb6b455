//! The metrics listener as a web server. `monitoring` tests what its pages say.

use super::*;

#[test]
fn it_has_three_pages_with_no_login_and_runs_no_commands() {
    let (redis, proxy) = start(APP);
    let mut client = monitor(&proxy);
    assert_eq!(client.get("/healthz?from=probe").text(), "ok\n");
    wait_until("it is ready", || client.get("/readyz").status == 200);
    let page = client.get("/metrics");
    assert_eq!(page.header("Content-Type"), Some("text/plain; version=0.0.4; charset=utf-8"));
    assert!(page.text().contains("# TYPE respool_"), "{}", page.text());
    assert_eq!(client.request("HEAD", "/healthz", b"").header("Content-Length"), Some("3"));
    assert_eq!(client.token("app:secret").get("/set/k/v").status, 404);

    let response = monitor(&proxy).post("/", json!(["SET", "k", "v"]));
    assert_eq!((response.status, response.header("Allow")), (405, Some("GET, HEAD")));
    monitor(&proxy).request("GET", "/healthz", b"x").assert_error(400, "no body");
    let mut redis_client = monitor(&proxy);
    redis_client.wire.send("SET k v");
    redis_client.read().assert_error(400, "speaks HTTP");
    assert_eq!(redis.client().run("DBSIZE").integer(), 0);
}

#[test]
fn a_proxy_whose_backend_is_gone_is_healthy_but_not_ready() {
    let (mut redis, proxy) = start("");
    let mut client = monitor(&proxy);
    wait_until("it is ready", || client.get("/readyz").status == 200);
    redis.process.kill();
    wait_until("it is not", || client.get("/readyz").status == 503);
    assert_eq!(client.get("/healthz").status, 200);
}

#[test]
fn its_connections_are_not_clients() {
    let (_redis, proxy) = start("");
    let (mut scraper, mut client, mut operator) = (monitor(&proxy), rest(&proxy), proxy.client());
    assert_eq!((scraper.get("/healthz").status, client.get("/ping").status), (200, 200));
    assert_eq!(operator.run("CLIENT LIST").text().lines().count(), 2);
    assert_eq!(operator.run("CLIENT KILL TYPE normal").integer(), 1);
    client.assert_closed();
    assert_eq!(scraper.get("/healthz").status, 200);
}
