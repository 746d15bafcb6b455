//! Keys in a namespace or under a literal prefix.

use respool_tests::Cluster;

use super::*;

#[test]
fn keys_keep_their_slots_and_their_names_in_a_cluster() {
    let cluster = Cluster::start();
    let proxy = two_tenants(&cluster.addresses(), SCRIPT_USER);
    cluster.nodes.iter().for_each(|node| add_script_user(&proxy, node, "run"));
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    assert_eq!(orders.run("EVAL return(#KEYS) 2 lock ch:{lock}"), "2");
    let names = ["k", "k}", "{k", "{k}", "{}k"];
    for name in names {
        orders.ok(&format!("SET {name} ours"));
        other.ok(&format!("SET {name} theirs"));
    }
    assert_eq!(sorted(&orders.run("KEYS *")), names);
    let hash = orders.run("SCRIPT LOAD return(redis.call('GET',KEYS[1]))");
    names
        .iter()
        .for_each(|name| assert_eq!(orders.run(&format!("EVALSHA {hash} 1 {name}")), "ours"));
    expect(&mut orders, &[("DBSIZE", "5"), ("FLUSHALL", "OK"), ("DBSIZE", "0")]);
    assert_eq!(other.run("DBSIZE"), "5");
}

#[test]
fn commands_over_many_keys_see_only_the_tenants_own() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    // Several pages of a walk.
    let many: String = (0..2500).map(|n| format!(" w{n} theirs")).collect();
    other.ok(&format!("MSET{many}"));
    other.pipeline(&["RPUSH l theirs", "XADD s 1-1 f theirs"]);
    expect(
        &mut orders,
        &[
            ("RANDOMKEY", "nil"),
            ("RPUSH l 1 2", "2"),
            ("RANDOMKEY", "l"),
            ("SCAN 0 COUNT 100000", "[0, [l]]"),
            ("SCAN 0 COUNT 100000 MATCH x MATCH\0 *", "[0, [l]]"),
            ("MSET w1 9 w2 3", "OK"),
            ("SORT l BY w* GET # GET w*", "[2, 3, 1, 9]"),
            ("SORT l BY w* STORE out", "2"),
            ("SORT l GET\0 w* STORE\0 out2", "2"),
            ("LRANGE out2 0 -1", "[9, 3]"),
            ("BLPOP none out 0", "[out, 2]"),
            ("XADD s 2-1 f ours", "2-1"),
            ("XREAD STREAMS s 0", "[[s, [[2-1, [f, ours]]]]]"),
            ("XREADGROUP GROUP g c STREAMS s >", "-NOGROUP No such key 's'"),
            ("KEYS w*", "[w1, w2]"),
            ("DBSIZE", "6"),
            ("LATENCY DOCTOR", "-ERR"),
            ("SWAPDB 0 1", "-NOPERM"),
            ("MULTI", "OK"),
            ("FLUSHDB", "-ERR"),
            ("EXEC", "-EXECABORT"),
            ("FLUSHDB", "OK"),
            ("DBSIZE", "0"),
        ],
    );
    assert_eq!(other.run("DBSIZE"), "2502");

    orders.send("BLPOP queue 0");
    wait_for_blocked(&redis, 1);
    other.run("RPUSH queue theirs");
    login(&proxy, "orders").run("RPUSH queue ours");
    assert_eq!(orders.read(), "[queue, ours]");
    expect(&mut other, &[("FLUSHDB", "OK"), ("DBSIZE", "0")]);
    assert_eq!(redis.calls("keys") + redis.calls("flushdb"), 0);
    proxy.assert_no_buffers();
}

#[test]
fn flushall_empties_every_database_and_leaves_the_client_in_its_own() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    orders.ok("FLUSHALL");
    for client in [&mut orders, &mut other] {
        client.pipeline(&["SET k 0", "SELECT 7", "SET k 7", "SELECT 3", "SET k 3"]);
    }
    let before = outside_orders(&mut redis.client(), 8);
    expect(&mut orders, &[("FLUSHALL", "OK"), ("SET after 1", "OK")]);
    assert_eq!(outside_orders(&mut redis.client(), 8), before);
    let keys = format!("KEYS {ORDERS}*");
    let left = redis.client().pipeline(&[&keys, "SELECT 7", &keys, "SELECT 3", &keys]);
    assert_eq!(Value::List(b'*', left).to_string(), format!("[[], OK, [], OK, [{ORDERS}after]]"));
}

#[test]
fn a_literal_prefix_finds_data_that_exists() {
    let redis = Redis::start();
    redis.client().ok("MSET old:k 1 older 2");
    let proxy = with_admin(&[redis.address()])
        .config(&tenant("old", &format!("prefix = 'old:'\n{ALL}")))
        .start();
    expect(&mut login(&proxy, "old"), &[("GET k", "1"), ("KEYS *", "[k]"), ("RENAME k new", "OK")]);
    assert_eq!(sorted(&redis.client().run("KEYS *")), ["old:new", "older"]);
}

#[test]
fn each_tenant_has_its_own_pool_and_routes() {
    let (main, spare) = (Redis::start(), Redis::start());
    let routed =
        format!("namespace = 'orders'\n{ALL}\npool = 'main'\nroutes = {{ 'cache:' = 'spare' }}");
    let proxy = Proxy::to(&[main.address()])
        .config(&format!(
            "[pools.spare]\nnodes = ['{}']\n[routing]\npool = 'main'",
            spare.address()
        ))
        .config(&tenant("orders", &routed))
        .config(&tenant("other", "prefix = 'other:'\npool = 'spare'"))
        .start();
    let mut orders = login(&proxy, "orders");
    orders.ok("MSET k 1 cache:k 2");
    assert_eq!(sorted(&orders.run("KEYS *")), ["cache:k", "k"]);
    login(&proxy, "other").ok("SET k 3");
    assert_eq!(sorted(&main.client().run("KEYS *")), [format!("{ORDERS}k")]);
    assert_eq!(sorted(&spare.client().run("KEYS *")), [&format!("{ORDERS}cache:k"), "other:k"]);
    orders.ok("FLUSHALL");
    assert_eq!([&main, &spare].map(|it| it.client().run("DBSIZE").integer()), [0, 1]);
}
