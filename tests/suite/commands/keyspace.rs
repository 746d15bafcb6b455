//! Commands with keys on several shards, commands about all keys, and databases.

use std::collections::BTreeSet;

use super::*;

const ACROSS_SHARDS: &[Check] = &[
    what_cannot_be_split_writes_nothing,
    split_commands_keep_their_order,
    the_whole_keyspace_is_seen,
];

#[test]
fn on_sharded_servers() {
    on_a_sharded_pool(&[ACROSS_SHARDS, &[each_client_stays_in_its_database]].concat());
}

#[test]
fn on_a_redis_cluster() {
    on_a_cluster(
        Flavor::Redis,
        &[ACROSS_SHARDS, &[a_scan_needs_no_state, there_is_one_database]].concat(),
    );
}

fn what_cannot_be_split_writes_nothing(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    client.pipeline(&["SADD a 1", "SADD b 2"]);
    let writes = total(servers, "rdb_changes_since_last_save");
    #[rustfmt::skip]
    let lines = [
        "SUNION a b", "SINTER a b", "SDIFFSTORE d a b", "SINTERCARD 2 a b", "SMOVE a b 1",
        "MSETNX c 1 d 1", "RENAME a b", "COPY a c", "BITOP OR c a b", "PFMERGE c d", "LCS a b",
        "LMOVE a b LEFT LEFT", "BLPOP a b 0", "LMPOP 2 a b LEFT", "ZUNION 2 a b", "ZRANGESTORE c a 0 1",
        "ZUNIONSTORE c 1 a", "SORT a STORE c", "GEORADIUS a 0 0 1 km STORE c", "XREAD STREAMS a b 0 0",
        "EVAL redis.call('DEL',KEYS[1]) 2 a b", "FCALL f 2 a b",
    ];
    expect(&mut client, &lines.map(|line| (line, "-CROSSSLOT")));
    assert_eq!(total(servers, "rdb_changes_since_last_save"), writes);
    expect(&mut client, &[("SUNIONSTORE {a}copy a {a}none", "1"), ("SORT a BY w* GET #", "-")]);
}

fn split_commands_keep_their_order(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    let tagged: String = (0..50).map(|number| format!(" {{t}}{number}")).collect();
    let before = calls(servers, "mget");
    assert_eq!(client.run(&format!("MGET{tagged}")).items(), ["nil"; 50]);
    assert_eq!(calls(servers, "mget"), before + 1);
    expect(
        &mut client,
        &[
            ("MSET a 0 b 2 a 1 c 3", "OK"),
            ("MGET a missing b a", "[1, nil, 2, 1]"),
            ("EXISTS a b a missing", "3"),
            ("TOUCH a b missing", "2"),
            ("DEL a b a", "2"),
            ("UNLINK c b", "1"),
            ("MSET a 1 b", "-ERR wrong number"),
            ("DBSIZE", "0"),
        ],
    );
}

fn the_whole_keyspace_is_seen(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    for flush in ["FLUSHDB", "FLUSHALL ASYNC"] {
        expect(
            &mut client,
            &[("SET a 1", "OK"), ("RANDOMKEY", "a"), ("MSET b 1 c 1", "OK"), ("DBSIZE", "3")],
        );
        assert_eq!(sorted(&client.run("KEYS *")), ["a", "b", "c"]);
        assert!(client.run("INFO keyspace").info_field("db0").starts_with("keys=3,"));
        let mut picked = BTreeSet::new();
        wait_until("RANDOMKEY has picked each key", || {
            picked.insert(client.run("RANDOMKEY"));
            picked.len() == 3
        });
        expect(&mut client, &[(flush, "OK"), ("RANDOMKEY", "nil")]);
        servers.iter().for_each(|server| assert_eq!(server.client().run("DBSIZE"), "0"));
    }
}

fn a_scan_needs_no_state(proxy: &Proxy, servers: &[Redis]) {
    // It starts from another seed, so it meets the nodes in another order.
    let other = Proxy::to(&[servers[2].address()]).start();
    let keys: BTreeSet<_> = (0..10_000).map(|number| format!("key:{number}")).collect();
    proxy.client().pipeline(&keys.iter().map(|key| format!("SET {key} 1")).collect::<Vec<_>>());
    let (mut found, mut cursor) = (BTreeSet::new(), 0);
    for proxy in [proxy, &other].into_iter().cycle() {
        let reply = proxy.client().run(&format!("SCAN {cursor} MATCH key:* COUNT 100"));
        found.extend(sorted(&reply.items()[1]));
        // Small enough even for a 32-bit float.
        cursor = reply.items()[0].text().parse::<u32>().unwrap();
        assert!(cursor < 1 << 24 && reply.items()[0] == &*cursor.to_string());
        if cursor == 0 {
            break;
        }
    }
    assert!(found == keys);
}

fn there_is_one_database(proxy: &Proxy, _: &[Redis]) {
    expect(
        &mut proxy.client(),
        &[
            ("SELECT 0", "OK"),
            ("SELECT 1", "-ERR SELECT is not allowed in cluster mode"),
            ("SET a 1", "OK"),
            ("MOVE a 1", "-ERR"),
            ("SWAPDB 0 1", "-ERR"),
            ("GET a", "1"),
        ],
    );
}

fn each_client_stays_in_its_database(proxy: &Proxy, servers: &[Redis]) {
    let (mut one, mut zero) = (proxy.client(), proxy.client());
    expect(&mut one, &[("SELECT 1", "OK"), ("SET k one", "OK"), ("SELECT 99", "-ERR")]);
    expect(&mut zero, &[("GET k", "nil"), ("SET k zero", "OK")]);
    cut_links(servers, "normal");
    assert_eq!([one.run("GET k"), zero.run("GET k")], ["one", "zero"]);
    // Private links pass from one database to the other.
    expect(&mut one, &[("RPUSH q x x", "2"), ("BLPOP q 0", "[q, x]")]);
    expect(&mut zero, &[("BLPOP q 0.01", "nil"), ("DBSIZE", "1")]);
    expect(&mut one, &[("MOVE q 0", "1"), ("DBSIZE", "1"), ("RESET", "RESET"), ("GET k", "zero")]);
    expect(
        &mut zero,
        &[
            ("LLEN q", "1"),
            ("COPY q {q}copy DB 2", "1"),
            ("SELECT 2", "OK"),
            ("KEYS *", "[{q}copy]"),
        ],
    );
}

#[test]
fn databases_on_one_redis() {
    on_one_server(Flavor::Redis, &[each_client_stays_in_its_database]);
}

#[test]
fn databases_on_a_valkey_cluster() {
    let cluster = Cluster::start_with(Flavor::Valkey, &["--cluster-databases", "4"]);
    let proxy = Proxy::to(&cluster.addresses()).start();
    run_checks(&proxy, &cluster.nodes, &[each_client_stays_in_its_database]);
}
