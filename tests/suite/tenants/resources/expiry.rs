//! `max_ttl` and `ttl_jitter`.

use std::collections::BTreeSet;

use respool_tests::{Client, Cluster, Flavor, Redis, wait_until};

use super::{log_in, one_server, proxy_for, transaction};

const MAX_TTL: &str = "max_ttl = '1000s'\nscripts = 'trusted'";
const MAX_MS: i64 = 1_000_000;

/// Keys from before the limit, with no expiry. `@` stands for the start that all keys share.
#[rustfmt::skip]
const SOURCES: &[&str] = &[
    "SET @string 12", "RPUSH @list 1 2", "SADD @set a b", "ZADD @zset 1 a", "PFADD @hll a",
    "GEOADD @geo 1 1 a", "SET @lasting 1 EX 999999",
];

/// Each leaves the key `@new` behind.
#[rustfmt::skip]
const WRITES: &[&str] = &[
    "SET @new v", "SET @new v NX GET", "SET @new v KEEPTTL", "SET @new v EX 999999",
    "SET @new v px 999999999", "SET @new v EXAT 99999999999", "SET @new v PXAT 99999999999999",
    "SET @new v EX 5 EX 999999", "SETEX @new 999999 v", "PSETEX @new 999999999 v", "SETNX @new v",
    "GETSET @new v", "MSET @new v @new2 v", "MSETNX @new v @new2 v", "APPEND @new v",
    "SETRANGE @new 2 v", "INCR @new", "INCRBY @new 2", "INCRBYFLOAT @new 2", "DECR @new",
    "DECRBY @new 2", "SETBIT @new 1 1", "BITFIELD @new SET u8 0 1", "BITOP NOT @new @string",
    "PFADD @new a", "PFMERGE @new @hll", "LPUSH @new a", "RPUSH @new a",
    "LMOVE @list @new LEFT LEFT", "RPOPLPUSH @list @new", "BLMOVE @list @new LEFT LEFT 0",
    "BRPOPLPUSH @list @new 0", "SORT @list STORE @new", "HSET @new f v", "HSETNX @new f v",
    "HMSET @new f v", "HINCRBY @new f 1", "HINCRBYFLOAT @new f 1", "SADD @new a",
    "SMOVE @set @new a", "SDIFFSTORE @new @set", "SINTERSTORE @new @set", "SUNIONSTORE @new @set",
    "ZADD @new 1 a", "ZINCRBY @new 1 a", "ZDIFFSTORE @new 1 @zset", "ZINTERSTORE @new 1 @zset",
    "ZUNIONSTORE @new 1 @zset", "ZRANGESTORE @new @zset 0 -1", "GEOADD @new 1 1 a",
    "GEORADIUS @geo 1 1 9 km STORE @new", "GEORADIUSBYMEMBER @geo a 9 km STOREDIST @new",
    "GEOSEARCHSTORE @new @geo FROMMEMBER a BYRADIUS 9 km", "XADD @new * f v",
    "XGROUP CREATE @new g $ MKSTREAM", "COPY @string @new", "COPY @lasting @new",
    "RENAME @string @new", "RENAME @lasting @new", "RENAMENX @string @new",
    "EVAL return(redis.call('SET',KEYS[1],1)) 1 @new",
    "EVAL return(redis.call('SETEX',KEYS[1],999999,1)) 1 @new",
    "SET @new v; EXPIRE @new 999999", "SET @new v; PEXPIRE @new 999999999 GT",
    "SET @new v; EXPIREAT @new 99999999999", "SET @new v; PEXPIREAT @new 99999999999999",
    "SET @new v; GETEX @new EX 999999", "SET @new v; GETSET @new w",
    "INCR @new2; RENAME @new2 @new",
    "SET @new v; GET @string; STRLEN @string; GETEX @string; SORT @list; PFCOUNT @hll",
    "SET @new v; GEORADIUS @geo 1 1 9 km; EVAL_RO return 1 @set; BITCOUNT @string",
];

/// Commands that may add data, but only to a key that exists, or that have a test of their own.
const NOT_WALKED: &[&str] = &["linsert", "lpushx", "rpushx", "lset", "xsetid", "restore"];

/// The reply to PING waits for the expiries that were sent before it.
fn settle(client: &mut Client) {
    assert_eq!(client.run("PING"), "PONG");
}

#[track_caller]
fn assert_capped(direct: &mut Client, key: &str, cause: &str) {
    let left = direct.call(&["PTTL", key]).integer();
    assert!((1..=MAX_MS).contains(&left), "{key} has {left} ms after {cause}");
}

fn walk(servers: &[Redis], settings: &str, writes: &[&str]) {
    let proxy = proxy_for(servers, &format!("{MAX_TTL}\n{settings}")).start();
    // In a cluster, the first node has the slot of `b`.
    let (mut client, mut direct) = (log_in(&proxy, "app"), servers[0].client());
    let sources: Vec<_> = SOURCES.iter().map(|line| line.replace('@', "app:{b}")).collect();
    for (write, in_multi) in writes.iter().flat_map(|it| [(it, false), (it, true)]) {
        direct.ok("FLUSHALL");
        direct.pipeline(&sources);
        let lines = write.replace('@', "{b}");
        let lines: Vec<_> = lines.split("; ").collect();
        let replies = match in_multi {
            true => transaction(&mut client, &lines).items().to_vec(),
            false => client.pipeline(&lines),
        };
        let cause = format!("{write}, in MULTI: {in_multi}");
        assert!(replies.len() == lines.len() && !replies.iter().any(|it| it.is_error()), "{cause}");
        settle(&mut client);
        assert_capped(&mut direct, "app:{b}new", &cause);
        for key in direct.run("KEYS *").items().iter().map(|key| key.text()) {
            if key.contains("new") {
                assert_capped(&mut direct, key, &cause);
            } else {
                let left = direct.call(&["PTTL", key]).integer();
                assert!(left == -1 || left > MAX_MS, "{key} has {left} ms after {cause}");
            }
        }
    }
    proxy.assert_no_buffers();
}

#[test]
fn the_walk_has_every_command_that_adds_data() {
    let commands = Redis::start().client().run("COMMAND");
    let grows =
        |it: &&respool_tests::Value| it.items()[2].items().iter().any(|it| *it == "denyoom");
    for name in commands.items().iter().filter(grows).map(|it| it.items()[0].text()) {
        let walked = WRITES.iter().any(|it| it.starts_with(&format!("{} ", name.to_uppercase())));
        let internal = matches!(name, "restore-asking" | "pfdebug");
        assert!(walked || internal || NOT_WALKED.contains(&name), "{name}");
    }
}

#[test]
fn writes_leave_a_capped_expiry_and_reads_none() {
    walk(&[Redis::start()], "", WRITES);
}

#[test]
fn so_do_they_on_a_cluster_with_jitter_and_compression() {
    let cluster = Cluster::start();
    walk(&cluster.nodes, "ttl_jitter = 0.2\ncompression = { codec = 'lz4' }", WRITES);

    let proxy = proxy_for(&cluster.nodes, MAX_TTL).start();
    let mut client = log_in(&proxy, "app");
    client.ok("MSET {b} 1 {c} 2 {a} 3");
    settle(&mut client);
    for (node, key) in cluster.nodes.iter().zip(["app:{b}", "app:{c}", "app:{a}"]) {
        assert_capped(&mut node.client(), key, "MSET");
    }
}

#[test]
fn so_do_valkeys_newer_writes() {
    let writes = [
        "MSETEX 2 @new v @new2 v",
        "MSETEX 2 @new v @new2 v EX 999999",
        "MSETEX 1 @new v KEEPTTL",
        "HSETEX @new FIELDS 1 f v",
        "SET @new ex; SET @new v IFEQ ex",
    ];
    walk(&[Redis::start_with(Flavor::Valkey, &[])], "", &writes);
}

#[test]
fn a_move_that_had_to_wait_gives_its_target_an_expiry() {
    let (redis, proxy) = one_server(MAX_TTL);
    let (mut client, mut direct) = (log_in(&proxy, "app"), redis.client());
    for (line, stays) in [("BLMOVE from to LEFT LEFT 0", true), ("BRPOPLPUSH from to 0", false)] {
        client.send(line);
        wait_until("the client is blocked", || redis.info("blocked_clients") == "1");
        direct.run("RPUSH app:from x");
        assert_eq!(client.read(), "x");
        if !stays {
            client.end_input();
        }
        wait_until("the target has an expiry", || direct.run("PTTL app:to").integer() > 0);
        direct.ok("FLUSHALL");
    }

    // The expiry that waits behind a move must not hide that its client is blocked.
    let mut client = log_in(&proxy, "app");
    client.send("BLMOVE from to LEFT LEFT 0");
    wait_until("the client is blocked", || redis.info("blocked_clients") == "1");
    drop(client);
    wait_until("the move is called off", || redis.info("blocked_clients") == "0");
    proxy.assert_no_buffers();
}

#[test]
fn a_max_ttl_below_a_second_is_refused() {
    let (_redis, proxy) = one_server(MAX_TTL);
    proxy.edit_config("1000s", "999ms");
    assert!(proxy.reload().unwrap_err().contains("max_ttl is at least"));
}

#[test]
fn an_expiry_cannot_be_shed_and_a_short_one_is_kept() {
    let (redis, proxy) = one_server(MAX_TTL);
    let (mut client, mut direct) = (log_in(&proxy, "app"), redis.client());
    client.ok("SET k 1 EX 100");
    client.run("PERSIST k").assert_error(&["max_ttl"]);
    client.run("GETEX k PERSIST").assert_error(&["max_ttl"]);
    client.run("SET k 1 EX 0").assert_error(&["invalid expire"]);
    client.run("SET k 1 EX soon").assert_error(&["not an integer"]);
    client.pipeline(&["INCR k", "SET k 5 KEEPTTL", "EVAL return 1 k"]);
    assert!((1..=100).contains(&client.run("TTL k").integer()));

    let dump = client.run("DUMP k");
    for (ttl, more) in [("0", "REPLACE"), ("999999999", "REPLACE"), ("99999999999999", "ABSTTL")] {
        direct.run("DEL app:r");
        let words = [b"RESTORE".as_slice(), b"r", ttl.as_bytes(), dump.bytes(), more.as_bytes()];
        assert_eq!(client.call(&words), "OK");
        settle(&mut client);
        assert_capped(&mut direct, "app:r", ttl);
    }

    for line in ["SELECT 1", "MOVE new 1", "COPY new other DB 1"] {
        transaction(&mut client, &["INCR new", line]).assert_error(&["EXECABORT"]);
    }
    direct.ok("SET app:old 1");
    assert_eq!(client.pipeline(&["COPY k old DB 1", "TTL old"])[1], "-1");
    direct.ok("SELECT 1");
    assert_capped(&mut direct, "app:old", "COPY");
}

#[test]
fn jitter_spreads_expiries_within_their_bounds() {
    let (_redis, proxy) = one_server("max_ttl = '1000h'\nttl_jitter = 0.2");
    let mut client = log_in(&proxy, "app");
    let cases = [
        ("SET # v EX 360000", 100..=120),
        ("SET # v EX 3240000", 900..=1000),
        ("SET # v", 800..=1000),
        ("INCR #", 800..=1000),
    ];
    for (case, (write, bounds)) in cases.into_iter().enumerate() {
        let hours_left = |number| {
            let key = format!("{case}:{number}");
            let replies = client.pipeline(&[write.replace('#', &key), format!("TTL {key}")]);
            (replies[1].integer() + 1800) / 3600
        };
        let hours: BTreeSet<_> = (0..100).map(hours_left).collect();
        assert!(
            hours.len() > 10 && hours.iter().all(|it| bounds.contains(it)),
            "{write}: {hours:?}"
        );
    }
}
