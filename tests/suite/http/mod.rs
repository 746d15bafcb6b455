//! The REST listener, and the HTTP side of the metrics listener.

mod access;
mod commands;
mod framing;
mod limits;
mod monitor;
mod programs;
mod upgrades;

use respool_tests::{HttpClient, HttpResponse, Proxy, ProxyBuilder, Redis, wait_until};
use serde_json::{Value as Json, json};

const LISTENERS: &str = "[[listener]]\naddress = '127.0.0.1:0'\n\
    [[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'http'\n\
    [[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'metrics'\n";
const APP: &str = "[tenants.app]\npassword = 'secret'\nprefix = 'app:'\n";
/// The headers that every request needs.
const USUAL: &str = "Host: localhost\r\nAuthorization: Bearer app:secret\r\n";

fn proxy_to(nodes: &[String], config: &str) -> ProxyBuilder {
    Proxy::to(nodes).listeners(LISTENERS).config(config)
}

fn start(config: &str) -> (Redis, Proxy) {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()], config).start();
    (redis, proxy)
}

fn stranger(proxy: &Proxy) -> HttpClient {
    HttpClient::connect(&proxy.addresses[1])
}

fn rest(proxy: &Proxy) -> HttpClient {
    stranger(proxy).token("app:secret")
}

fn monitor(proxy: &Proxy) -> HttpClient {
    HttpClient::connect(&proxy.addresses[2])
}

/// Sends bytes on a connection of their own.
#[track_caller]
fn send(proxy: &Proxy, request: &str) -> HttpResponse {
    let mut client = stranger(proxy);
    client.wire.write(request.as_bytes());
    let response = client.read();
    if response.header("Connection") == Some("close") {
        client.assert_closed();
    }
    response
}

/// Waits until a client has sent exactly this much, and the proxy has read it.
fn wait_for_input(observer: &mut respool_tests::Client, bytes: usize) {
    wait_until("the proxy has read it", || {
        let list = observer.run("CLIENT LIST");
        let mut others = list.text().lines().filter(|line| !line.contains("cmd=client|list"));
        others.any(|line| line.contains(&format!(" tot-net-in={bytes} ")))
    });
}

fn results(values: impl IntoIterator<Item = impl Into<Json>>) -> Json {
    values.into_iter().map(|value| json!({ "result": value.into() })).collect()
}
