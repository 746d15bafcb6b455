//! Groups of plain servers, and several pools behind one proxy.

use respool_tests::{Cluster, Flavor, Monitored, slot_of};

use super::*;

fn sharded(keys: &str, groups: &[String]) -> Proxy {
    Proxy::builder()
        .config(&format!(
            "[pools.main]\nkind = 'sharded'\n{keys}\ngroups = [{}]",
            groups.join(", ")
        ))
        .start()
}

fn group(servers: &[&Redis], slots: &str) -> String {
    format!(
        "{{ nodes = {:?}, slots = '{slots}' }}",
        servers.iter().map(|it| it.address()).collect::<Vec<_>>()
    )
}

#[test]
fn the_slots_scheme_places_keys_as_a_cluster_does() {
    let servers = [Redis::start(), Redis::start()];
    let proxy = sharded(
        "",
        &[group(&[&servers[0]], "0-4999, 10000-16383"), group(&[&servers[1]], "5000-9999")],
    );
    let mut client = proxy.client();
    for key in (0..100).flat_map(|n| [format!("k{n}"), format!("x{{{n}}}"), format!("{{}}{n}")]) {
        client.ok(&format!("SET {key} v"));
        let owner = usize::from((5000..10000).contains(&slot_of(&key)));
        assert_eq!(servers[owner].client().run(&format!("GET {key}")), "v", "{key}");
    }
    assert_eq!(client.run("DBSIZE"), "300");
    client.run("MSETNX a 1 c 1").assert_error(&["CROSSSLOT"]);
    client.run("SORT {a}list BY weight:*").assert_error(&["CROSSSLOT"]);
    assert_eq!(
        client.pipeline(&["SELECT 3", "MSET a 1 c 2", "DBSIZE", "MOVE c 4", "WAIT 0 0"]),
        ["OK", "OK", "2", "1", "0"]
    );
}

#[test]
fn a_message_published_on_any_group_arrives_once() {
    let servers = [Redis::start(), Redis::start()];
    let proxy =
        sharded("", &[group(&[&servers[0]], "0-8191"), group(&[&servers[1]], "8192-16383")]);
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    subscriber.run("SUBSCRIBE news");
    assert_eq!(client.pipeline(&["MULTI", "SET a 1", "PUBLISH news 1", "EXEC"])[3], "[OK, 1]");
    assert_eq!(subscriber.read(), "[message, news, 1]");
    assert_eq!(client.pipeline(&["PUBLISH news 2", "PUBSUB NUMSUB news"]), ["1", "[news, 1]"]);
    assert_eq!(subscriber.read(), "[message, news, 2]");
    assert_eq!(subscriber.run("PING"), "[pong, ]");
}

#[test]
fn the_codis_scheme_finds_keys_where_codis_put_them() {
    let servers = [Redis::start(), Redis::start()];
    // By CRC-32, modulo 1,024: "123456789" is 294, "a" is 579, and the empty tag is 0.
    let proxy = sharded(
        "scheme = 'codis'",
        &[group(&[&servers[0]], "0, 294, 579"), group(&[&servers[1]], "1-293, 295-578, 580-1023")],
    );
    servers[0].client().ok("MSET 123456789 1 user:{a} 2 x{}{b} 3");
    servers[1].client().ok("SET b 4");
    assert_eq!(proxy.client().run("MGET 123456789 user:{a} x{}{b} b"), "[1, 2, 3, 4]");
}

#[test]
fn a_group_follows_a_replica_that_is_promoted_and_ignores_the_old_primarys_return() {
    let (mut primary, other) = (Redis::start(), Redis::start());
    let replica = primary.start_replica();
    // The order in the list does not say which is the primary.
    let proxy = sharded(
        "timeout = '1s'",
        &[group(&[&replica, &primary], "0-8191"), group(&[&other], "8192-16383")],
    );
    let mut clients = on_each_worker(&proxy);
    clients
        .iter_mut()
        .for_each(|client| wait_until("it serves", || client.run("MSET a 1 b 1") == "OK"));

    primary.process.kill();
    wait_for_state(&mut clients[0], &primary.address(), "primary down");
    clients[0].run("DBSIZE").assert_error(&["UNAVAILABLE"]);
    assert_eq!(clients[0].run("GET a"), "1");
    replica.client().ok("REPLICAOF NO ONE");
    clients
        .iter_mut()
        .for_each(|client| wait_until("it serves again", || client.run("SET b 2") == "OK"));

    primary.restart();
    for client in &mut clients {
        wait_for_state(client, &primary.address(), "standby up");
        client.run("INCR b");
    }
    assert_eq!([replica.client().run("GET b"), primary.client().run("GET b")], ["4", "nil"]);
}

#[test]
fn a_group_may_be_a_sentinel_name() {
    let (monitored, plain) = (Monitored::start(Flavor::Redis, 1), Redis::start());
    let watched = format!(
        "{{ nodes = {:?}, primary_name = '{}', slots = '0-8191' }}",
        monitored.addresses(),
        Monitored::NAME
    );
    let proxy = sharded("", &[watched, group(&[&plain], "8192-16383")]);
    let mut client = proxy.client();
    client.ok("MSET a 1 b 2");
    monitored.fail_over(0, 1);
    wait_for_state(&mut client, &monitored.servers[1].address(), "primary up");
    client.ok("MSET a 3 b 4");
    assert_eq!(
        [plain.client().run("GET a"), monitored.servers[1].client().run("GET b")],
        ["3", "4"]
    );
}

#[test]
fn routes_send_keys_to_pools_by_their_longest_prefix() {
    let (cluster, users, archive) = (Cluster::start(), Redis::start(), Redis::start());
    let pool = |name, server: &Redis| {
        format!("[pools.{name}]\nnodes = ['{}']\ntimeout = '30s'", server.address())
    };
    let proxy = Proxy::to(&cluster.addresses())
        .config(&pool("users", &users))
        .config(&pool("archive", &archive))
        .config("[routing]\npool = 'main'\nroutes = { 'app.users' = 'users', 'app.users.old' = 'archive' }")
        .start();
    let mut client = proxy.client();
    client.ok("MSET app.users:1 u app.users.old:1 o a c");
    assert_eq!(
        [users.client().run("KEYS *"), archive.client().run("KEYS *")],
        ["[app.users:1]", "[app.users.old:1]"]
    );
    assert_eq!(client.run("MGET a app.users.old:1 app.users:1"), "[c, o, u]");
    assert_eq!(client.run("DBSIZE"), "3");
    let (mut cursor, mut scanned) = ("0".to_owned(), 0);
    while {
        let page = client.run(&format!("SCAN {cursor}"));
        (cursor, scanned) =
            (page.items()[0].text().into(), scanned + page.items()[1].items().len());
        cursor != "0"
    } {}
    assert_eq!(scanned, 3);

    client.run("RENAME app.users:1 app.users.old:1").assert_error(&["CROSSSLOT"]);
    assert_eq!(
        client.pipeline(&["MULTI", "INCR app.users:2", "INCR app.users:3", "EXEC"])[3],
        "[1, 1]"
    );
    client.pipeline(&["MULTI", "INCR app.users:2", "PUBLISH news 1", "EXEC"])[3]
        .assert_error(&["EXECABORT"]);
    let hash = client.call(&["SCRIPT", "LOAD", "return KEYS[1]"]);
    archive.client().ok("SCRIPT FLUSH");
    assert_eq!(client.call(&["EVALSHA", hash.text(), "1", "app.users.old:1"]), "app.users.old:1");
    assert_eq!(client.pipeline(&["FLUSHALL", "DBSIZE"]), ["OK", "0"]);
}
