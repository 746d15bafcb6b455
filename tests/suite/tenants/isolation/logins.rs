//! Who gets in.

use super::*;

/// Of `abc`.
const HASH: &str = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";

#[test]
fn every_form_of_login_works_and_nothing_works_without_one() {
    let redis = Redis::start();
    let proxy = with_admin(&[redis.address()])
        .config(&tenant("orders", ""))
        .config(&format!("[tenants.default]\npassword = ['a:b', {{ sha256 = '{HASH}' }}]"))
        .start();
    for (line, user) in [
        ("AUTH orders pw", "orders"),
        ("AUTH orders:pw", "orders"),
        ("HELLO 3 AUTH orders pw", "orders"),
        ("AUTH abc", "default"),
        ("AUTH a:b", "default"),
        ("AUTH admin pw", "admin"),
    ] {
        let mut client = proxy.client();
        assert!(!client.run(line).is_error(), "{line}");
        proxy.upgrade();
        expect(
            &mut client,
            &[("ACL WHOAMI", user), ("SET k 1", "OK"), ("RESET", "RESET"), ("GET k", "-NOAUTH")],
        );
    }
    expect(
        &mut proxy.client(),
        &[
            ("PING", "-NOAUTH"),
            ("NOSUCH", "-NOAUTH"),
            ("UPGRADE", "-NOAUTH"),
            ("HELLO 3", "-NOAUTH"),
            ("AUTH orders abc", "-WRONGPASS"),
            ("AUTH nobody pw", "-WRONGPASS"),
            (&format!("AUTH {HASH}"), "-WRONGPASS"),
            ("HELLO 3 AUTH admin abc", "-WRONGPASS"),
            ("GET k", "-NOAUTH"),
            ("AUTH orders pw", "OK"),
            ("AUTH admin wrong", "-WRONGPASS"),
            ("ACL WHOAMI", "orders"),
        ],
    );
}

#[test]
fn a_password_is_rotated_without_closing_connections() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(&tenant("orders", "")).start();
    let mut open = login(&proxy, "orders");
    for (from, to, old) in
        [("'pw'", "['pw', 'new']", "OK"), ("['pw', 'new']", "'new'", "-WRONGPASS")]
    {
        proxy.edit_config(from, to);
        proxy.reload().unwrap();
        expect(&mut proxy.client(), &[("AUTH orders pw", old), ("AUTH orders new", "OK")]);
        open.ok("SET k 1");
    }
}

#[test]
fn guessing_is_throttled_for_that_name_only() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let mut guesser = proxy.client();
    guesser.write("AUTH orders guess\r\n".repeat(100).as_bytes());
    let answers = String::from_utf8(guesser.read_to_end()).unwrap();
    assert!(answers.matches("-WRONGPASS").count() >= 10, "{answers}");
    assert!(answers.lines().last().unwrap().starts_with("-RATELIMITED"), "{answers}");
    login(&proxy, "other");
    wait_until("it may try again", || proxy.client().run("AUTH orders pw") == "OK");
}

#[test]
fn allow_from_limits_addresses_at_login_and_at_a_reload() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()])
        .config(&tenant("near", "allow_from = ['127.0.0.0/30']"))
        .config(&tenant("far", "allow_from = ['127.0.0.2', '::1']"))
        .start();
    proxy.client().run("AUTH far pw").assert_error(&["WRONGPASS"]);
    let mut near = login(&proxy, "near");
    proxy.edit_config("127.0.0.0/30", "127.0.0.4/30");
    proxy.reload().unwrap();
    assert_eq!(near.read_to_end(), b"");
}

#[test]
fn a_stranger_gets_little_room_and_little_time() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()])
        .config("[limits]\nlogin_time = '1000s'\nlogin_size = '1KiB'")
        .config(&tenant("orders", ""))
        .start();
    let (large, mut stranger) = (format!("SET k {}", "x".repeat(2000)), proxy.client());
    stranger.run(&large).assert_error(&["Protocol error"]);
    assert_eq!(stranger.read_to_end(), b"");
    expect(&mut proxy.client(), &[("AUTH orders pw", "OK"), (&large, "OK")]);

    proxy.edit_config("1000s", "1s");
    proxy.reload().unwrap();
    let (mut known, mut stranger) = (login(&proxy, "orders"), proxy.client());
    proxy.upgrade();
    assert_eq!(stranger.read_to_end(), b"");
    known.ok("SET k 1");
}

#[test]
fn max_connections_holds_over_workers_and_upgrades() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "max_connections = 3");
    let mut open = Vec::from([(); 3].map(|()| login(&proxy, "orders")));
    proxy.upgrade();
    open[0].ok("AUTH orders pw");
    let mut extra = proxy.client();
    extra.run("AUTH orders pw").assert_error(&["max number of clients"]);
    assert_eq!(extra.read_to_end(), b"");
    open[0].ok("AUTH other pw");
    open[1].run("RESET");
    open.pop();
    wait_until("all are counted out", || reported(&proxy, "orders", "connections") == "0");
    login(&proxy, "orders");
}
