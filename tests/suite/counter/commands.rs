//! What each command answers.

use super::*;

#[test]
fn counts_stay_exact_past_their_width_and_up_to_the_ends_of_i64() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("CTR.CREATE t a:3 b:4 c:5");
    fill(&mut client, "t", "c", [1, 2, 3]);
    let (max, min) = (i64::MAX, i64::MIN);
    let steps = [
        (15, 15),
        (1, 16),
        (1 << 53, (1 << 53) + 16),
        (-(1 << 53) - 17, -1),
        (min + 1, min),
        (max, -1),
        (1, 0),
        (max, max),
    ];
    for (amount, count) in steps {
        assert_eq!(client.run(&format!("CTR.INCRBY t 2 b {amount}")).integer(), count);
        if count == min || count == max {
            client.run(&format!("CTR.INCRBY t 2 b {}", count.signum())).assert_error(&["overflow"]);
        }
        assert_eq!(read(&mut client, "t", 1..=4), [[0, 0, 1], [0, count, 1], [0, 0, 1], [0; 3]]);
    }
    assert_eq!(client.run("CTR.SCHEMA t"), "[a:3, b:4, c:5]");
}

#[test]
fn every_proxy_follows_a_change_at_once() {
    let cluster = Cluster::start();
    let proxies = [(); 2].map(|()| proxy_to(&cluster.addresses()).start());
    let [mut one, mut other] = proxies.each_ref().map(Proxy::resp3_client);
    one.ok("CTR.CREATE t a:8 b:8");
    assert_eq!(
        other.pipeline(&["CTR.INCRBY t 7 a 1", "CTR.INCRBY t 7 b 2", "CTR.GET t 7"]),
        ["1", "2", "[1, 2]"]
    );
    one.ok("CTR.DROPCOL t a");
    other.run("CTR.INCRBY t 7 a 1").assert_error(&["no such column 'a'"]);
    assert_eq!(other.run("CTR.GET t 7"), "[2]");
    one.ok("CTR.ADDCOL t a:8 c:1");
    assert_eq!(other.pipeline(&["CTR.GET t 7", "CTR.INCRBY t 7 a 5"]), ["[2, 0, 0]", "5"]);

    // The segments outlive the schema, and must not show in the next table.
    one.run("DEL t");
    one.ok("CTR.CREATE t a:8 b:8");
    assert_eq!(
        other.pipeline(&["CTR.GET t 7", "CTR.DEL t 7", "CTR.INCRBY t 7 b 1"]),
        ["[0, 0]", "0", "1"]
    );

    one.run("DEL t");
    one.ok("CTR.CREATE t x:8 range 32");
    let first = other.run("CTR.GET t 7");
    assert!(first == "[0]" || first.to_string().starts_with("-TRYAGAIN"), "{first}");
    assert_eq!(other.pipeline(&["CTR.GET t 7", "CTR.INCRBY t 7 x 3"]), ["[0]", "3"]);
    assert_eq!(other.run("CTR.SCHEMA t"), "[x:8, RANGE, 32]");
    one.ok("FLUSHALL");
    other.run("CTR.GET t 7").assert_error(&["no such table 't'"]);
}

#[test]
fn a_write_follows_the_primarys_schema_when_replicas_serve_reads() {
    let primary = Redis::start();
    let replica = primary.start_replica();
    let proxy = proxy_to(&[primary.address()])
        .config("read_from = 'replica'\nmax_replica_lag = '30s'")
        .start();
    let mut client = proxy.client();
    client.ok("CTR.CREATE t a:8");
    respool_tests::wait_until("the replica serves reads", || {
        client.run("CTR.SCHEMA t") == "[a:8]" && replica.calls("get") > 0
    });
    // It goes on serving reads, but applies nothing more.
    replica.client().ok("CLIENT PAUSE 600000 WRITE");
    assert_eq!(client.pipeline(&["CTR.ADDCOL t b:8", "CTR.INCRBY t 1 b 4"]), ["OK", "4"]);
}

#[test]
fn a_write_that_a_schema_change_overtakes_harms_nothing() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("CTR.CREATE t a:8 b:8");
    let early = client.run("GET t");
    // Putting the early schema back shows a command what it would have read a moment before.
    let late = |client: &mut Client, command: &str| {
        let current = client.call(&[b"GETSET".as_slice(), b"t", early.bytes()]);
        let reply = client.run(command);
        client.call(&[b"SET".as_slice(), b"t", current.bytes()]);
        reply
    };
    client.pipeline(&["CTR.DROPCOL t a", "CTR.ADDCOL t a:8", "CTR.INCRBY t 1 a 5"]);
    late(&mut client, "CTR.INCRBY t 1 a 1").assert_error(&["no such column"]);
    assert_eq!(late(&mut client, "CTR.INCRBY t 1 b 300"), "300");
    assert_eq!(client.run("CTR.GET t 1"), "[300, 5]");

    client.pipeline(&["DEL t", "CTR.CREATE t a:8 b:8", "CTR.INCRBY t 1 a 9"]);
    for command in ["CTR.INCRBY t 1 a 1", "CTR.DEL t 1", "CTR.GET t 1"] {
        late(&mut client, command).assert_error(&["-TRYAGAIN", "made again"]);
    }
    assert_eq!(client.run("CTR.GET t 1"), "[9, 0]");
}

#[test]
fn bad_input_is_refused_and_changes_nothing() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("CTR.CREATE t a:8 b:8");
    client.pipeline(&["SET text x", "SET t#4096 x", "HSET t#8192 name x"]);
    let wide = String::from_iter((0..254).map(|n| format!(" c{n}:1")));
    for (command, cause) in [
        ("CTR.CREATE t a:8", "exists already"),
        ("CTR.CREATE {u} a:8", "cannot contain"),
        ("CTR.CREATE t#0 a:8", "cannot contain"),
        (&format!("CTR.CREATE {} a:8", "u".repeat(513)), "512 bytes"),
        ("CTR.CREATE u a", "name:bits"),
        ("CTR.CREATE u :8", "column's name"),
        ("CTR.CREATE u a\r\nb:8", "'a\\r\\nb'"),
        ("CTR.CREATE u a:0", "1 to 64 bits"),
        ("CTR.CREATE u a:65", "1 to 64 bits"),
        ("CTR.CREATE u a:1 a:2", "exists already"),
        ("CTR.CREATE u a:1 RANGE 49", "8 to 48"),
        ("CTR.CREATE u RANGE 20", "at least one column"),
        ("CTR.ADDCOL t c:8 a:8", "exists already"),
        (&format!("CTR.ADDCOL t{wide}"), "at most 255"),
        ("CTR.DROPCOL t a c", "no such column 'c'"),
        ("CTR.DROPCOL t a b", "at least one column"),
        ("CTR.ADDCOL u a:8", "no such table"),
        ("CTR.INCRBY u 1 a 1", "no such table"),
        ("CTR.INCRBY t -1 a 1", "id is not"),
        ("CTR.INCRBY t 1 a 1.5", "not an integer"),
        ("CTR.MGET t 1 18446744073709551616", "id is not"),
        (&format!("CTR.MGET t{}", " 1".repeat(50_001)), "at most 50000"),
        ("CTR.SCHEMA text", "-WRONGTYPE"),
        ("CTR.INCRBY t 4096 a 1", "-WRONGTYPE"),
        ("CTR.INCRBY t 8192 a 1", "-WRONGTYPE"),
        ("CTR.MGET t 1 8192", "-WRONGTYPE"),
        ("CTR.DEL t 8192", "-WRONGTYPE"),
    ] {
        client.run(command).assert_error(&[cause]);
    }
    let unchanged = client.pipeline(&["CTR.SCHEMA t", "DBSIZE", "HGETALL t#8192"]);
    assert_eq!(unchanged, ["[a:8, b:8]", "4", "[name, x]"]);
}

#[test]
fn the_widest_table_works() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok(&format!("CTR.CREATE t{}", String::from_iter((0..255).map(|n| format!(" c{n}:63")))));
    fill(&mut client, "t", "c254", 0..40);
    assert_eq!(client.run("CTR.INCRBY t 7 c0 -2"), "-2");
    assert_eq!(read(&mut client, "t", [7]), [[&[-2][..], &[0; 253], &[1]].concat()]);
}

#[test]
fn a_server_that_is_out_of_memory_still_reads_and_deletes() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("CTR.CREATE t a:8");
    fill(&mut client, "t", "a", [1, 2]);
    redis.client().ok("CONFIG SET maxmemory 1");
    client.run("CTR.INCRBY t 2 a 1").assert_error(&["OOM"]);
    assert_eq!(client.pipeline(&["CTR.DEL t 1", "CTR.MGET t 1 2"]), ["1", "[[0], [1]]"]);
}

#[test]
fn tenants_tables_are_apart_and_spread_over_the_shards() {
    let cluster = Cluster::start();
    let tenants = ["orders", "posts"].map(|name| {
        format!(
            "[tenants.{name}]\npassword = 'p'\nnamespace = '{name}'\nkeys = ['t*']\n\
             compression = {{ codec = 'lz4', min_size = '32B' }}\n"
        )
    });
    let proxy = proxy_to(&cluster.addresses()).config(&tenants.concat()).workers(1).start();
    for (tenant, options) in [("orders", ""), ("posts", " RANGE 8")] {
        let mut client = proxy.client();
        client.ok(&format!("AUTH {tenant} p"));
        client.ok(&format!("CTR.CREATE t {}:8{options}", "a".repeat(64)));
        client.ok("CTR.ADDCOL t b:8");
        fill(&mut client, "t", "b", (0..30).map(|n| n << 12));
        assert_eq!(read(&mut client, "t", [4096, 1, 4096]), [[0, 1], [0, 0], [0, 1]]);
        client.run("CTR.CREATE other a:8").assert_error(&["NOPERM"]);
    }
    for node in &cluster.nodes {
        assert!(node.client().run("KEYS orders:c97z:t#*").items().len() >= 5);
    }
}
