//! Commands on compressed values, beside a server that has the plain ones.

use respool_tests::{Client, Cluster, Flavor, Redis};

use super::stored_form::MAGIC;
use super::{get, log_in, one_server, proxy_for, set, transaction};

const LZ4: &str = "compression = { codec = 'lz4' }";

/// `A` and `B` stand for large values. All keys share a slot.
#[rustfmt::skip]
const SAME_AS_REDIS: &[&str] = &[
    "SET {k}1 A", "GET {k}1", "SET {k}1 B GET", "SET {k}1 A XX GET EX 1000", "GETSET {k}1 B",
    "GETEX {k}1", "GETEX {k}1 PERSIST", "GETDEL {k}1", "GET {k}1", "SETNX {k}1 A", "SETNX {k}1 B",
    "SETEX {k}2 1000 B", "PSETEX {k}3 1000000 A", "MGET {k}1 {k}none {k}2 {k}3",
    "MSET {k}1 B {k}2 short {k}3 A", "MSETNX {k}4 A {k}5 B", "MGET {k}1 {k}2 {k}3 {k}4 {k}5",
    "COPY {k}4 {k}6", "RENAME {k}6 {k}7", "GET {k}7",
    "STRLEN {k}1", "STRLEN {k}2", "STRLEN {k}none", "SUBSTR {k}1 3 9", "GETRANGE {k}none 0 -1",
    "GETRANGE {k}1 x 1", "GETRANGE {k}2 x 1", "INCR {k}1", "INCRBYFLOAT {k}1 1",
    "SET {k}n 0", "INCR {k}n", "APPEND {k}n 5", "SETRANGE {k}n 0 7", "GETBIT {k}n 2", "GET {k}n",
    "SETBIT {k}b 9 1", "BITCOUNT {k}b", "BITPOS {k}b 1", "BITOP OR {k}5 {k}b {k}n", "GET {k}5",
    "BITFIELD {k}b OVERFLOW FAIL INCRBY u2 0 9 GET i8 8 SET i53 64 -4503599627370495 GET i53 64",
    "LCS {k}2 {k}2", "LCS {k}2 {k}n LEN",
    "RPUSH {k}list A", "LRANGE {k}list 0 -1", "STRLEN {k}list", "APPEND {k}list x", "GET {k}list",
];

fn large(word: &str) -> String {
    (0..200).map(|number| format!("{word}-{},", number % 7)).collect()
}

fn expand(line: &str) -> String {
    let word = |word| if matches!(word, "A" | "B") { large(word) } else { word.to_owned() };
    line.split(' ').map(word).collect::<Vec<_>>().join(" ")
}

#[track_caller]
fn assert_same(ours: &mut Client, plain: &mut Client, line: &str) {
    assert_eq!(ours.run(&expand(line)), plain.run(&expand(line)), "{line}");
}

fn compare_with_plain(servers: &[Redis], flavor: Flavor, further: &[&str]) {
    let (proxy, reference) = (proxy_for(servers, LZ4).start(), Redis::start_with(flavor, &[]));
    let (mut ours, mut plain) = (log_in(&proxy, "app"), reference.client());
    for protocol in ["HELLO 2", "HELLO 3"] {
        for client in [&mut ours, &mut plain] {
            client.run(protocol);
            client.ok("FLUSHDB");
        }
        let lines: Vec<_> = SAME_AS_REDIS.iter().map(|line| expand(line)).collect();
        let lines: Vec<_> = lines.iter().map(String::as_str).collect();
        let [got, expected] = [&mut ours, &mut plain].map(|it| transaction(it, &lines));
        assert_eq!(got.items().len(), lines.len());
        for (index, line) in SAME_AS_REDIS.iter().enumerate() {
            assert_eq!(got.items()[index], expected.items()[index], "in MULTI: {line}");
        }

        for line in [&["FLUSHDB"], SAME_AS_REDIS, further].concat() {
            assert_same(&mut ours, &mut plain, line);
        }
        let ends = [i64::MIN + 1, -9000, -800, -3, -1, 0, 5, 799, 800, i64::MAX];
        for (first, last) in ends.into_iter().flat_map(|first| ends.map(|last| (first, last))) {
            assert_same(&mut ours, &mut plain, &format!("GETRANGE {{k}}1 {first} {last}"));
        }
        let [got, expected] = [&mut ours, &mut plain].map(|it| it.run("LCS {k}2 {k}2 IDX"));
        assert_eq!((&got["matches"], &got["len"]), (&expected["matches"], &expected["len"]));
    }
    proxy.assert_no_buffers();
}

#[test]
fn one_server_answers_as_for_plain_values() {
    compare_with_plain(&[Redis::start()], Flavor::Redis, &[]);
}

#[test]
fn a_cluster_answers_as_for_plain_values_across_slots() {
    let spread = ["MSET a A b B c short d A", "MGET d none c b a b", "STRLEN b", "GETRANGE a 1 9"];
    compare_with_plain(&Cluster::start().nodes, Flavor::Redis, &spread);
}

#[test]
fn valkey_answers_as_for_plain_values() {
    let valkey = [Redis::start_with(Flavor::Valkey, &[])];
    let newer = ["MSETEX 3 a A b short c B EX 1000", "MGET a b c", "SET b A IFEQ short", "GET b"];
    compare_with_plain(&valkey, Flavor::Valkey, &newer);
    for key in ["app:a", "app:b", "app:c"] {
        assert!(get(&mut valkey[0].client(), key).starts_with(MAGIC), "{key}");
    }
    let proxy = proxy_for(&valkey, LZ4).start();
    log_in(&proxy, "app").run(&expand("SET a B IFEQ A")).assert_error(&["compare"]);
}

#[test]
fn every_write_of_a_whole_value_compresses_it() {
    let (redis, proxy) = one_server(LZ4);
    let (mut client, mut direct) = (log_in(&proxy, "app"), redis.client());
    let writes = ["SET k A", "SETNX k A", "SETEX k 99 A", "PSETEX k 99000 A", "GETSET k A"];
    for line in writes.into_iter().chain(["MSET j x k A", "MSETNX k A j x"]) {
        client.run(&expand(line));
        assert!(get(&mut direct, "app:k").starts_with(MAGIC), "{line}");
        direct.ok("FLUSHALL");
        transaction(&mut client, &[&expand(line)]);
        assert!(get(&mut direct, "app:k").starts_with(MAGIC), "in MULTI: {line}");
        direct.ok("FLUSHALL");
    }
}

#[test]
fn commands_on_part_of_a_compressed_value_fail_and_leave_it_whole() {
    let (_redis, proxy) = one_server(LZ4);
    let mut client = log_in(&proxy, "app");
    client.ok(&expand("SET k A"));
    #[rustfmt::skip]
    let lines = [
        "APPEND k x", "SETRANGE k 20 x", "GETBIT k 1", "SETBIT k 200 1", "BITCOUNT k", "BITPOS k 1",
        "BITFIELD k SET u8 200 1", "BITFIELD_RO k GET u8 0", "BITOP NOT j k", "BITOP OR k k",
        "LCS j k",
    ];
    for line in lines {
        client.run(line).assert_error(&["compressed"]);
        transaction(&mut client, &[line]).items()[0].assert_error(&["compressed"]);
        assert_eq!(client.run("GET k").text(), large("A"), "{line}");
    }
    client.run("BITFIELD j GET i64 0").assert_error(&["53 bits"]);
    client.run("SORT j GET *").assert_error(&["SORT"]);
}

#[test]
fn only_matching_large_values_that_shrink_are_compressed() {
    let (redis, proxy) =
        one_server("compression = { codec = 'zstd', min_size = '100B', keys = ['doc:*', 'x'] }");
    let mut client = log_in(&proxy, "app");
    let mut random = fastrand::Rng::with_seed(1);
    let noise: Vec<_> = (0..2000).map(|_| random.u8(..)).collect();
    let cases: [(&str, &[u8], bool); 6] = [
        ("doc:1", &[b'a'; 100], true),
        ("doc:2", &[b'a'; 99], false),
        ("doc:3", &noise, false),
        ("doc:4", &vec![0; 3 << 20], true),
        ("x", &[b'a'; 500], true),
        ("other", &[b'a'; 500], false),
    ];
    for (key, value, compressed) in cases {
        set(&mut client, key, value);
        let stored = get(&mut redis.client(), &format!("app:{key}"));
        assert!(if compressed { stored.len() < value.len() } else { stored == value }, "{key}");
        assert!(get(&mut client, key) == value, "{key}");
    }

    client.run("PFADD h a b c");
    redis.client().run("PFDEBUG TODENSE app:h");
    let counter = get(&mut client, "h");
    set(&mut client, "doc:h", &counter);
    assert_eq!(client.run("PFCOUNT doc:h"), "3");
}

#[test]
fn values_outlast_every_change_of_codec() {
    let mut setting = "# no compression".to_owned();
    let (redis, proxy) = one_server(&setting);
    let mut client = log_in(&proxy, "app");
    let mut written = vec!["before"];
    set(&mut client, "before", large("before").as_bytes());
    for codec in ["snappy", "lz4", "zstd", "none", "gone"] {
        let next = match codec {
            "gone" => String::new(),
            _ => format!("compression = {{ codec = '{codec}' }}"),
        };
        proxy.edit_config(&setting, &next);
        proxy.reload().unwrap();
        setting = next;
        set(&mut client, codec, large(codec).as_bytes());
        let stored = get(&mut redis.client(), &format!("app:{codec}"));
        assert_eq!(stored.starts_with(MAGIC), !matches!(codec, "none" | "gone"));
        written.push(codec);
        for key in &written {
            assert_eq!(client.call(&["GET", key]).text(), large(key), "under {codec}");
        }
        if codec == "none" {
            client.run("APPEND lz4 x").assert_error(&["compressed"]);
        }
    }
}
