//! Limits, expiry, rates, quotas, compression and the audit log.

mod audit;
mod compression;
mod expiry;
mod quota;
mod rates;
mod sizes;
mod stored_form;

use respool_tests::{Client, Proxy, ProxyBuilder, Redis, Value};

/// The table of a tenant whose stored keys start with its name and a colon.
fn tenant(name: &str, settings: &str) -> String {
    format!(
        "[tenants.{name}]\npassword = 'secret-of-{name}'\nprefix = '{name}:'\n\
         commands = ['+@all']\n{settings}\n"
    )
}

/// A proxy with the one tenant `app`.
fn proxy_for(servers: &[Redis], settings: &str) -> ProxyBuilder {
    let nodes: Vec<_> = servers.iter().map(Redis::address).collect();
    Proxy::to(&nodes).config(&tenant("app", settings))
}

fn one_server(settings: &str) -> (Redis, Proxy) {
    let redis = Redis::start();
    let proxy = proxy_for(std::slice::from_ref(&redis), settings).start();
    (redis, proxy)
}

fn log_in(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {name} secret-of-{name}"));
    client
}

#[track_caller]
fn set(client: &mut Client, key: &str, value: &[u8]) {
    assert_eq!(client.call(&[b"SET", key.as_bytes(), value]), "OK");
}

#[track_caller]
fn get(client: &mut Client, key: &str) -> Vec<u8> {
    client.call(&["GET", key]).bytes().to_vec()
}

/// Returns the reply to EXEC.
fn transaction(client: &mut Client, lines: &[&str]) -> Value {
    client.pipeline(&[&["MULTI"], lines, &["EXEC"]].concat()).pop().unwrap()
}
