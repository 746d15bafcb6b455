//! TLS towards clients and towards backends.

use std::fs;

use respool_tests::process::Port;
use respool_tests::{Authority, Cluster, CountingLoad, Flavor, Identity, slot_of};

use super::*;

fn listening_with(redis: &Redis, server: &Identity, more: &str) -> Proxy {
    let tls = format!("tls = {{ cert = '{}', key = '{}'{more} }}", server.cert, server.key);
    Proxy::to(&[redis.address()])
        .listeners(&format!("[[listener]]\naddress = '127.0.0.1:0'\n{tls}"))
        .start()
}

fn is_served(client: std::io::Result<Client>) -> bool {
    client
        .and_then(|mut client| client.try_write(b"PING\r\n").and_then(|()| client.try_read()))
        .is_ok_and(|it| it == "PONG")
}

#[test]
fn tls_clients_carry_on_across_upgrades_and_a_new_certificate() {
    let (redis, old, new) = (Redis::start(), Authority::create(), Authority::create());
    let served = old.issue("localhost");
    let proxy = listening_with(&redis, &served, "");
    let connect = || old.connect(proxy.address(), None).unwrap();
    let (mut client, load) = (connect(), CountingLoad::start(vec![connect(), connect()], &["n"]));
    let large = "x".repeat(10 << 20);
    assert_eq!(client.call(&["SET", "large", &large]), "OK");
    client.send("GET large");
    proxy.upgrade();
    assert!(client.read().text() == large);
    assert!(!is_served(Client::try_connect(proxy.address())), "plain text is refused");

    let renewed = new.issue("localhost");
    fs::copy(renewed.cert, &served.cert).unwrap();
    assert!(
        proxy.reload().unwrap_err().contains("the key and the certificate cannot be used together")
    );
    assert!(is_served(old.connect(proxy.address(), None)));
    fs::copy(renewed.key, &served.key).unwrap();
    proxy.reload().unwrap();
    assert!(
        is_served(new.connect(proxy.address(), None))
            && !is_served(old.connect(proxy.address(), None))
    );
    load.finish();
    client.send("QUIT");
    assert_eq!(client.read_to_end(), b"+OK\r\n");
}

#[test]
fn with_client_ca_only_its_certificates_get_in() {
    let (redis, ours, theirs) = (Redis::start(), Authority::create(), Authority::create());
    let proxy =
        listening_with(&redis, &ours.issue("localhost"), &format!(", client_ca = '{}'", ours.ca()));
    assert!(is_served(ours.connect(proxy.address(), Some(&ours.issue("app")))));
    assert!(!is_served(ours.connect(proxy.address(), Some(&theirs.issue("app")))));
    assert!(!is_served(ours.connect(proxy.address(), None)));
}

fn server_arguments(authority: &Authority, name: &str) -> Vec<String> {
    let Identity { cert, key } = authority.issue(name);
    ["--tls-cert-file", &cert, "--tls-key-file", &key, "--tls-ca-cert-file", &authority.ca()]
        .map(String::from)
        .into()
}

fn dialing_with(authority: &Authority, more: &str) -> String {
    let Identity { cert, key } = authority.issue("proxy");
    format!("tls = {{ ca = '{}', cert = '{cert}', key = '{key}'{more} }}", authority.ca())
}

#[test]
fn a_cluster_that_announces_addresses_is_verified_against_the_configured_name() {
    let authority = Authority::create();
    let cluster = Cluster::start_with_tls(&server_arguments(&authority, "localhost"));
    let seed = format!("rediss://localhost:{}", cluster.tls_ports[0].number);
    let proxy = Proxy::to(&[seed]).config(&dialing_with(&authority, "")).start();
    let mut client = proxy.client();
    client.ok("MSET b 1 c 2");
    let load = CountingLoad::start(vec![proxy.client()], &["{b}", "{c}"]);
    cluster.begin_move(slot_of("a"), 2, 1);
    client.ok("SET a by-redirect");
    proxy.upgrade();
    assert_eq!(client.run("MGET a b c"), "[by-redirect, 1, 2]");
    load.finish();
    wait_for_state(
        &mut client,
        &format!("127.0.0.1:{}", cluster.tls_ports[2].number),
        "primary up",
    );
}

#[test]
fn a_backend_with_the_wrong_name_is_refused() {
    let (authority, port) = (Authority::create(), Port::claim());
    let mut arguments = server_arguments(&authority, "other.test");
    arguments.extend(["--tls-port".into(), port.number.to_string()]);
    let redis =
        Redis::start_with(Flavor::Redis, &arguments.iter().map(String::as_str).collect::<Vec<_>>());
    let proxy = Proxy::to(&[format!("localhost:{}", port.number)])
        .config("timeout = '1s'")
        .config(&dialing_with(&authority, ""))
        .start();
    let mut client = proxy.client();
    wait_until("it says why", || {
        client.run("SET k v").to_string().contains("certificate not valid for name")
    });
    assert_eq!(redis.client().run("GET k"), "nil");

    proxy.edit_config("tls = { ca", "tls = { server_name = 'other.test', ca");
    proxy.reload().unwrap();
    wait_until("the override is used", || client.run("SET k v") == "OK");
}
