//! What each kind of command does during a migration.

use respool_tests::{Flavor, Proxy, Redis, slot_of, wait_until};

use super::{
    assert_equal, assert_needs_verify, between, count, ctl, set_stage, stage, try_rewrite,
};

#[test]
fn state_is_mirrored_and_reads_fall_back() {
    let (old, new) = (Redis::start(), Redis::start());
    let (mut source, mut copy) = (old.client(), new.client());
    source.pipeline(&["SET n 41", "SADD s a b c d e f", "RPUSH l x", "SET cold v", "SET ttl v"]);
    let config = between(&old, &new, "30s") + &stage(100, 100, false, 0);
    let proxy = Proxy::builder().plugins(&["longset"]).config(&config).start();
    let mut client = proxy.client();

    assert_eq!(client.run("INCR n"), "42");
    assert_eq!(copy.run("GET n"), "42");
    client.run("SPOP s 3");
    assert_eq!(copy.run("SORT s ALPHA").to_string(), source.run("SORT s ALPHA").to_string());
    client.call(&["EVAL", "redis.call('SET', KEYS[1], 'v', 'PX', 900000)", "1", "lua"]);
    assert_eq!(copy.run("PEXPIRETIME lua").integer(), source.run("PEXPIRETIME lua").integer());
    client.ok("RENAME lua moon");
    assert_eq!(copy.run("MGET lua moon"), "[nil, v]");
    assert_eq!(client.run("LSADD longs 7"), "1");
    assert_eq!(client.run("LSISMEMBER longs 7"), "1");
    assert_eq!(copy.run("EXISTS longs"), "1");

    let replies = client.pipeline(&["LLEN l", "GET n", "MGET n cold", "GET nowhere", "SCARD s"]);
    assert_eq!(format!("{replies:?}"), "[:1, $42, *[$42, $v], $-1, :3]");
    let counts = ["new_reads", "fallbacks", "mismatches"].map(|name| count(&mut client, name));
    assert_eq!(counts, [2, 3, 2]);
    wait_until("the misses are repaired", || count(&mut client, "pending") == 0);
    assert_eq!(copy.run("EXISTS l cold"), "2");
    copy.ok("SET n wrong");
    wait_until("a sample finds the wrong copy", || {
        client.pipeline(&["GET n"; 100]).iter().all(|reply| *reply == "42")
    });

    source.ok("SET respool:lock:a8wn:x 1");
    assert_eq!(client.run("KEYS respool*"), "[]");
    assert_eq!(client.run("SCAN 0 MATCH respool* COUNT 1000"), "[0, []]");
    source.run("DEL respool:lock:a8wn:x");
    for refused in ["FLUSHALL", "SELECT 1", "MOVE n 1", "COPY n m DB 1", "SWAPDB 0 1"] {
        client.run(refused).assert_error(&["migration"]);
    }
    client.run("PROXY MIGRATION SCAN default COPY 9-1-0").assert_error(&["start again"]);
    client.run("PROXY MIGRATION COPY nobody k").assert_error(&["no migration"]);

    // PFCOUNT changes one pool's bytes and no value. A stream's last id is part of its value.
    client.pipeline(&["PFADD visits a b", "PFCOUNT visits", "XADD x 1-1 a b"]);
    source.ok("XSETID x 9-1");
    let differences = client.run("PROXY MIGRATION COMPARE default visits x");
    assert!(differences.items().len() == 1 && differences.items()[0].items()[0] == "x");
    client.run("DEL x");

    copy.pipeline(&["SET ghost v", "SADD s z", "SET ttl v EX 900", "DEL cold"]);
    let (code, report) = ctl(&[&proxy], "", "verify --repair");
    let kinds: Vec<_> =
        report["differences"].as_array().unwrap().iter().map(|it| &it["kind"]).collect();
    assert!(code == 0 && kinds == ["missing", "extra", "value", "expiry"], "{report}");
    assert_equal(&[&proxy], "");
    assert_eq!(copy.run("DBSIZE").integer(), source.run("DBSIZE").integer());
    proxy.assert_no_buffers();
}

#[test]
fn blocked_clients_and_transactions_follow_the_authority() {
    // Redis cannot read Valkey's DUMP, so the way back is taken without it.
    let (old, new) = (Redis::start(), Redis::start_with(Flavor::Valkey, &[]));
    let config = between(&old, &new, "30s") + &stage(100, 0, true, 0);
    let proxy = Proxy::builder().config(&config).start();
    let [mut client, mut blocked, mut queued, mut watcher] = [(); 4].map(|()| proxy.client());
    assert_eq!(client.run("BLPOP jobs 0.15"), "nil");
    client.run("BLPOP jobs -1").assert_error(&["negative"]);
    blocked.send("BLMOVE jobs {jobs}done LEFT LEFT 0");
    queued.pipeline(&["MULTI", "INCR n"]);
    watcher.pipeline(&["WATCH w", "MULTI", "SET w 1"]);
    wait_until("it has blocked", || old.calls("blmove") > 0);

    assert_needs_verify(&proxy, &stage(100, 0, true, 50));
    assert_equal(&[&proxy], "");
    set_stage(&proxy, &stage(100, 0, true, 50));
    let key = |moved| (0..).map(|n| format!("k{n}")).find(|it| (slot_of(it) % 100 < 50) == moved);
    let [here, there] = [false, true].map(|moved| key(moved).unwrap());
    client.ok(&format!("MSET {here} 1 {there} 2"));
    client.run(&format!("RENAME {here} {there}")).assert_error(&["CROSSSLOT"]);
    assert_eq!(client.run(&format!("MGET {there} {here}")), "[2, 1]");

    set_stage(&proxy, &stage(100, 0, true, 100));
    client.call(&["EVAL", "return redis.call('INCR', 'n')", "0"]).assert_error(&["name its keys"]);
    client.run("RPUSH jobs a b");
    assert_eq!(blocked.read(), "a");
    assert_eq!(queued.pipeline(&["INCR n", "EXEC"])[1], "[1, 2]");
    assert_eq!(watcher.run("EXEC"), "nil");
    assert_eq!(watcher.pipeline(&["WATCH w", "MULTI", "SET w 2", "EXEC"])[3], "[OK]");
    client.pipeline(&["HSET h a 1", "SADD s 1 x", "ZADD z 0.1 a -inf b", "EXPIRE z 900"]);
    assert_eq!(old.client().run("LRANGE jobs 0 -1"), "[b]");
    assert_eq!(count(&mut client, "mirror_failures"), 0);
    assert_eq!(assert_equal(&[&proxy], "")["compared"], 9);
    proxy.assert_no_buffers();
}

#[test]
fn a_tenants_rewrites_cache_and_subscribers_come_along() {
    let (old, new) = (Redis::start(), Redis::start());
    let pools = between(&old, &new, "30s").replace("[routing]\npool = \"old\"\n[migration]\n", "");
    let config = format!(
        "{pools}[limits]\nclient_output = \"1MiB\"\n[admin]\npassword = \"root\"\n\
         [tenants.shop]\npassword = \"secret\"\nmax_ttl = \"1h\"\ncache = {{ keys = [\"*\"] }}\n\
         compression = {{ codec = \"lz4\" }}\nprefix = \"s:\"\npool = \"old\"\n"
    );
    let proxy = Proxy::builder().config(&config).start();
    let [mut client, mut subscriber, mut blocked, mut idle, mut reader] = [(); 5].map(|()| {
        let mut client = proxy.client();
        client.ok("AUTH shop secret");
        client
    });
    let rewrite = |rest: &str| try_rewrite(&proxy, "prefix = \"s:\"\n", rest);
    let table = |stage: String| format!("pool = \"old\"\n[tenants.shop.migration]\n{stage}");
    subscriber.run("SUBSCRIBE news");
    blocked.send("BLPOP jobs 0");
    idle.send("BLPOP never 0");
    reader.send("XREAD BLOCK 0 STREAMS nothing $");
    wait_until("they have blocked", || old.info("blocked_clients") == "3");
    let neighbour = "[tenants.other]\npassword = \"x\"\nprefix = \"s:\"\npool = \"old\"\n\
        sees_other_tenants = true";
    let error = rewrite(&format!("{}{neighbour}", table(stage(100, 0, false, 0)))).unwrap_err();
    assert!(error.contains("the same migration"), "{error}");
    rewrite(&table(stage(100, 0, false, 0))).unwrap();
    client.run("RPUSH jobs first");
    assert_eq!(blocked.read(), "[jobs, first]");
    blocked.send("BLPOP jobs 0");

    // Too large to share a batch, and too large to be copied at all.
    let noise = |bytes| (0..bytes).map(|_| fastrand::u8(..)).collect::<Vec<_>>();
    client.call(&[b"MSET".as_slice(), b"a", &noise(400_000), b"b", &noise(400_000)]);
    client.call(&[b"SET".as_slice(), b"huge", &noise(600_000)]);
    let (code, report) = ctl(&[&proxy], "root", "backfill");
    assert!(
        code == 1 && report["copied"] == 2 && report["failures"][0]["key"] == "s:huge",
        "{report}"
    );
    client.run("DEL huge");

    let long = "x".repeat(1000);
    for (round, (handover, authority)) in [(true, 0), (true, 100), (false, 100)].iter().enumerate()
    {
        rewrite(&table(stage(100, 100, *handover, *authority))).unwrap();
        let value = format!("{long}{round}");
        client.ok(&format!("SET text {value}"));
        assert!(client.pipeline(&["GET text"; 3]).iter().all(|it| *it == value.as_str()));
        assert_eq!(client.run("STRLEN text"), "1001");
        client.run(&format!("HSET hash{round} a 1"));
        assert!(new.client().run(&format!("TTL s:hash{round}")).integer() > 0);
        assert_equal(&[&proxy], "root");
    }
    assert!(new.client().run("STRLEN s:text").integer() < 200);

    idle.read().assert_error(&["UNCERTAIN", "migration"]);
    rewrite("pool = \"new\"\n").unwrap();
    reader.read().assert_error(&["UNAVAILABLE", "migration"]);
    client.run("RPUSH jobs last");
    assert_eq!(blocked.read(), "[jobs, last]");
    wait_until("it has moved", || new.client().run("PUBSUB NUMSUB s:news") == "[s:news, 1]");
    client.run("PUBLISH news moved");
    assert_eq!(subscriber.read(), "[message, news, moved]");
    proxy.assert_no_buffers();
}
