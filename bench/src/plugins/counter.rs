//! The memory of a record of counts, for several kinds of id.

use anyhow::{Result, ensure};

use super::{Rig, run_all};
use crate::report::{Table, figure};

/// 64 bits in all.
pub const SCHEMA: &str = "reposts:16 comments:16 likes:20 shares:12";
const COLUMNS: [&str; 4] = ["reposts", "comments", "likes", "shares"];
const FIRST_ID: u64 = 4_000_000_000;
/// Milliseconds, as in the top 42 bits of a Snowflake id.
const FIRST_TIME_MS: u64 = 400_000_000_000;

pub fn memory(rig: &Rig, records: u64) -> Result<Table> {
    let apart = |gap| Vec::from_iter((0..records).map(|n| FIRST_ID + n * gap));
    let mut random = fastrand::Rng::with_seed(1);
    let snowflakes = (0..records).map(|n| (FIRST_TIME_MS + n * 10) << 22 | random.u64(..1 << 22));
    let snowflakes = Vec::from_iter(snowflakes);
    let kinds = [
        ("dense ids", &apart(1), ""),
        ("ids 37 apart", &apart(37), ""),
        ("Snowflake ids, 100 a second", &snowflakes, ""),
        ("the same with `RANGE 36`", &snowflakes, " RANGE 36"),
    ];
    let corner = format!("bytes a record, {records} records");
    let mut table = Table::new(&corner, ["Redis hashes", "counter"].map(String::from));
    for (label, ids, options) in kinds {
        eprintln!("plugins: the memory of counts with {label}");
        let bytes = [as_hashes(rig, ids)?, as_counters(rig, ids, options)?];
        table.row(label, bytes.map(|bytes| figure(bytes / records as f64)));
    }
    Ok(table)
}

fn counts(id: u64) -> [u64; 4] {
    [id % 997, id % 499, id % 99_991, id % 251].map(|count| count + 1)
}

fn as_hashes(rig: &Rig, ids: &[u64]) -> Result<f64> {
    let command = |&id: &u64| {
        let fields = COLUMNS.iter().zip(counts(id)).map(|(name, count)| format!(" {name} {count}"));
        format!("HSET posts:{id}{}", String::from_iter(fields))
    };
    rig.memory_of(|client| run_all(client, ids.iter().map(command)))
}

fn as_counters(rig: &Rig, ids: &[u64], options: &str) -> Result<f64> {
    let commands = |&id: &u64| {
        let cells = COLUMNS.iter().zip(counts(id));
        cells.map(move |(name, count)| format!("CTR.INCRBY posts {id} {name} {count}"))
    };
    rig.memory_of(|client| {
        client.ok(&format!("CTR.CREATE posts {SCHEMA}{options}"));
        run_all(client, ids.iter().flat_map(commands))?;
        for ids in ids.chunks(1000) {
            let words = String::from_iter(ids.iter().map(|id| format!(" {id}")));
            let found = client.run(&format!("CTR.MGET posts{words}")).to_string();
            let expected = Vec::from_iter(ids.iter().map(|&id| counts(id)));
            ensure!(found == format!("{expected:?}"), "the records do not read back");
        }
        Ok(())
    })
}
