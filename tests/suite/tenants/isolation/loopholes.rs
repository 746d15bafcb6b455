//! Ways round a tenant's bounds that look like ordinary use.

use super::*;

#[test]
fn a_script_user_belongs_to_one_tenant() {
    let (first, second) = (Redis::start(), Redis::start());
    let scripts =
        |password| format!("scripts = {{ username = 'runner', password = '{password}' }}");
    let proxy = with_admin(&[first.address()])
        .config(&format!("[pools.second]\nnodes = ['{}']\ntimeout = '30s'", second.address()))
        .config(&tenant(
            "orders",
            &format!("namespace = 'orders'\npool = 'main'\n{}", scripts("one")),
        ))
        .config(&tenant(
            "other",
            &format!("namespace = 'other'\npool = 'second'\n{}", scripts("two")),
        ))
        .start();
    for (name, server, password) in [("orders", &first, "one"), ("other", &second, "two")] {
        let rule = reported(&proxy, name, "script_acl");
        server.client().ok(&format!("ACL SETUSER runner on >{password} {rule}"));
        assert_eq!(login(&proxy, name).call(&["EVAL", "return 7", "0"]), "7", "{name}");
    }

    proxy.edit_config("pool = 'second'", "pool = 'main'");
    assert!(proxy.reload().unwrap_err().contains("neither another tenant's nor the pool's own"));
    proxy.edit_config("'runner', password = 'two'", "'default', password = 'two'");
    assert!(proxy.reload().unwrap_err().contains("neither another tenant's nor the pool's own"));
}

#[test]
fn a_transaction_cannot_change_tenant_halfway() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let steps = [
        ("MULTI", "OK"),
        ("AUTH other pw", "-ERR"),
        ("SET k 1", "QUEUED"),
        ("EXEC", "-EXECABORT"),
        ("ACL WHOAMI", "orders"),
    ];
    expect(&mut login(&proxy, "orders"), &steps);
}

#[test]
fn sizes_also_bound_bit_fields_and_channels() {
    let redis = Redis::start();
    let proxy =
        two_tenants(&[redis.address()], "max_value_size = 16\nmax_key_size = 8\nmax_keys = 2");
    let steps = [
        ("BITFIELD k SET u8 120 1 GET u8 8000", "[0, 0]"),
        ("BITFIELD k SET u8 121 1", "-ERR a value is longer"),
        ("BITFIELD k GET u8 0 INCRBY i16 #8 1", "-ERR a value is longer"),
        ("STRLEN k", "16"),
        ("SUBSCRIBE a b c", "-ERR the channels are over"),
        ("PUBLISH longer-than-eight m", "-ERR the channels are over"),
    ];
    expect(&mut login(&proxy, "orders"), &steps);
}

#[test]
fn echo_counts_against_the_byte_limit() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "byte_limit = 100");
    let (mut client, text) = (login(&proxy, "orders"), "x".repeat(100_000));
    assert_eq!(client.call(&["ECHO", &text]), text.as_str());
    expect(
        &mut client,
        &[("ECHO more", "-RATELIMITED"), ("PING more", "-RATELIMITED"), ("PING", "PONG")],
    );
}

#[test]
fn a_tracking_client_is_closed_when_its_keys_are_narrowed() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "keys = ['a*', 'b*']");
    let mut client = login(&proxy, "orders");
    client.run("HELLO 3");
    client.ok("CLIENT TRACKING ON BCAST PREFIX b");
    proxy.edit_config("['a*', 'b*']", "['a*']");
    proxy.reload().unwrap();
    assert_eq!(client.read_to_end(), b"");
}

#[test]
fn reset_starts_the_time_to_log_in_again() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "[limits]\nlogin_time = '2s'");
    let mut client = login(&proxy, "orders");
    // By the time that a later stranger is closed, this client's first timer has fired.
    assert_eq!(proxy.client().read_to_end(), b"");
    assert_eq!(client.run("RESET"), "RESET");
    assert_eq!(client.read_to_end(), b"");
}
