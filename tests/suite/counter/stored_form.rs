//! The golden file, and what a record costs Redis.

use super::*;

/// A line for the schema, `KEY HEX`, then one for each page, `KEY FIELD HEX`.
const GOLDEN: &str = include_str!("../../golden/counter.txt");

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

fn store(client: &mut Client, line: &str) {
    let (place, digits) = line.rsplit_once(' ').unwrap();
    let byte = |at| u8::from_str_radix(&digits[at..at + 2], 16).unwrap();
    let command = if place.contains(' ') { "HSET" } else { "SET" };
    let mut words = Vec::from_iter([command].into_iter().chain(place.split(' ')).map(Vec::from));
    words.push((0..digits.len()).step_by(2).map(byte).collect());
    assert!(!client.call(&words).is_error());
}

fn dump(client: &mut Client) -> String {
    let mut lines = vec![format!("posts {}\n", hex(client.run("GET posts").bytes()))];
    for key in client.run("KEYS posts#*").items() {
        for page in client.run(&format!("HGETALL {key}")).items().chunks(2) {
            lines.push(format!("{key} {} {}\n", page[0], hex(page[1].bytes())));
        }
    }
    lines.sort();
    lines.concat()
}

/// Leaves split pages, widened cells, and pages of two revisions.
fn write_golden_table(client: &mut Client) {
    client.ok("CTR.CREATE posts reposts:12 old:5 likes:20");
    client.call(&[
        b"SETRANGE".as_slice(),
        b"posts",
        b"8",
        &1_700_000_000_000_000_u64.to_le_bytes(),
    ]);
    for id in 0..100 {
        client.run(&format!("CTR.INCRBY posts {id} likes {}", id * 1000));
    }
    let rest = [
        "CTR.INCRBY posts 4101 old 31",
        "CTR.INCRBY posts 4101 reposts 7",
        "CTR.DROPCOL posts old",
        "CTR.ADDCOL posts views:33",
        "CTR.INCRBY posts 1 reposts 70000",
        "CTR.INCRBY posts 18446744073709551615 reposts -2",
        "CTR.INCRBY posts 18446744073709551615 views 9223372036854775807",
    ];
    assert!(!client.pipeline(&rest).iter().any(Value::is_error));
}

#[test]
fn the_golden_table_is_read_and_written_the_same_for_ever() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let redis = Redis::start_with(flavor, &[]);
        let proxy = proxy_to(&[redis.address()]).start();
        let mut client = proxy.client();
        GOLDEN.lines().for_each(|line| store(&mut redis.client(), line));
        assert_eq!(client.run("CTR.SCHEMA posts"), "[reposts:12, likes:20, views:33]");
        let first = (0..100).map(|id| [if id == 1 { 70_000 } else { 0 }, id * 1000, 0]);
        assert_eq!(read(&mut client, "posts", 0..100), Vec::from_iter(first));
        assert_eq!(read(&mut client, "posts", [4101, u64::MAX]), [[7, 0, 0], [-2, 0, i64::MAX]]);

        client.ok("FLUSHALL");
        write_golden_table(&mut client);
        assert_eq!(dump(&mut redis.client()), GOLDEN);
    }
}

#[test]
fn records_take_at_most_31_bytes_and_deleting_them_all_leaves_no_segment() {
    const RECORDS: u64 = 1000;
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let redis = Redis::start_with(flavor, &[]);
        let proxy = proxy_to(&[redis.address()]).start();
        let (mut client, mut direct) = (proxy.client(), redis.client());
        for (table, gap, range_bits) in
            [("dense", 1, 12), ("apart", 37, 12), ("timed", 10 << 22, 36)]
        {
            client.ok(&format!("CTR.CREATE {table} a:16 b:16 c:20 d:12 RANGE {range_bits}"));
            fill(&mut client, table, "c", (0..RECORDS).map(|n| (1 << 60) + n * gap));
            let keys = direct.run(&format!("KEYS {table}*"));
            let usage = |key| direct.run(&format!("MEMORY USAGE {key} SAMPLES 0")).integer() as u64;
            let bytes: u64 = keys.items().iter().map(usage).sum();
            assert!(bytes <= 31 * RECORDS, "{table} takes {bytes} bytes on {flavor:?}");
        }
        let deletes = (0..RECORDS).map(|n| format!("CTR.DEL apart {}", (1 << 60) + n * 37));
        assert!(client.pipeline(&Vec::from_iter(deletes)).iter().all(|reply| *reply == "1"));
        assert_eq!(direct.run("KEYS apart*"), "[apart]");
    }
}
