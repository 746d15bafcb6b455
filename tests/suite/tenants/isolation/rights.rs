//! What a tenant may run and see.

use super::*;

#[test]
fn rules_limit_commands_keys_and_channels() {
    let redis = Redis::start();
    let commands = "commands = ['+@read +@pubsub +@transaction', '-hget', '+set +sort +flushdb +eval +client|id']";
    let proxy = Proxy::to(&[redis.address()])
        .config(&tenant(
            "narrow",
            &format!("namespace = 'n'\n{commands}\nkeys = ['a*']\nchannels = ['news.*']"),
        ))
        .config(&tenant("usual", "namespace = 'u'"))
        .start();
    let mut narrow = login(&proxy, "narrow");
    narrow.run("CLIENT ID").integer();
    for line in [
        "DEL a",
        "HGET a f",
        "CLIENT GETNAME",
        "GET b",
        "MGET a b",
        "SORT a STORE b",
        "SORT a STORE\0 b",
        "SORT a BY b*",
        "FLUSHDB",
        "EVAL return(1) 0",
        "PUBLISH sport 1",
        "SPUBLISH sport 1",
        "SUBSCRIBE news.a sport",
        "PSUBSCRIBE news.a*",
    ] {
        expect(&mut narrow, &[(line, "-NOPERM")]);
    }
    expect(
        &mut narrow,
        &[
            ("SET a 1", "OK"),
            ("MULTI", "OK"),
            ("SET a 2", "QUEUED"),
            ("SET b 2", "-NOPERM"),
            ("EXEC", "-EXECABORT"),
            ("GET a", "1"),
            ("PUBLISH news.a 1", "0"),
            ("PSUBSCRIBE news.*", "[psubscribe, news.*, 1]"),
        ],
    );
    for line in ["KEYS *", "FLUSHALL", "SORT a", "CLIENT LIST", "CONFIG GET maxmemory"] {
        expect(&mut login(&proxy, "usual"), &[(line, "-NOPERM")]);
    }
    assert!(!login(&proxy, "usual").run("INFO").is_error());
}

#[test]
fn a_tenant_sees_only_its_own_clients_and_figures() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    let _second = login(&proxy, "orders");
    other.ok("SET k 1");
    let list = orders.run("CLIENT LIST");
    assert_eq!(
        list.text().lines().map(|it| it.contains("user=orders")).collect::<Vec<_>>(),
        [true; 2]
    );
    assert_eq!(orders.run(&format!("CLIENT KILL ID {}", other.run("CLIENT ID"))), "0");
    assert_eq!(orders.run("CLIENT KILL USER other"), "0");

    let in_multi = orders.pipeline(&["MULTI", "INFO everything", "EXEC"])[2].items()[0].clone();
    assert_eq!(orders.run("INFO").info_field("connected_clients"), "2");
    for info in [orders.run("INFO everything"), in_multi] {
        for hidden in ["db0:", "cmdstat_", "keyspace_hits", &redis.address()] {
            assert!(!info.text().contains(hidden), "{hidden} in {info}");
        }
    }
    other.ok("SET k 2");
}

#[test]
fn admin_commands_are_refused_even_with_every_right() {
    let redis = Redis::start();
    let without_admin = Proxy::to(&[redis.address()]).config(&tenant("orders", ALL)).start();
    let proxy = two_tenants(&[redis.address()], "");
    let mut once_admin = login(&proxy, "admin");
    once_admin.ok("AUTH orders pw");
    for mut client in [once_admin, login(&without_admin, "orders")] {
        client.run("UPGRADE").assert_error(&["NOPERM"]);
        for action in ["RELOAD", "ROLLBACK", "GENERATIONS", "NODES", "TENANTS"] {
            client.run(&format!("PROXY {action}")).assert_error(&["NOPERM"]);
        }
    }
}
