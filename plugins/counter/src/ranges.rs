//! A worker's memory of each table's `RANGE`, with which a read can ask for the schema and the
//! records at once. It is wrong only for a table that was just made again with another `RANGE`.

use std::collections::HashMap;
use std::time::{Duration, SystemTime};

use respool_plugin::Context;

/// Short, so that only a read that races with a table's replacement has to be sent again.
pub const TRUSTED_FOR: Duration = Duration::from_millis(100);
const MAX_TABLES: usize = 10_000;

#[derive(Default)]
struct Ranges(HashMap<Vec<u8>, (u8, SystemTime)>);

pub fn recall(cx: &mut Context, table: &[u8]) -> Option<u8> {
    let &(range_bits, seen) = cx.cache::<Ranges>().0.get(table)?;
    cx.now().duration_since(seen).is_ok_and(|age| age < TRUSTED_FOR).then_some(range_bits)
}

pub fn remember(cx: &mut Context, table: &[u8], range_bits: u8) {
    let now = cx.now();
    let Ranges(ranges) = cx.cache();
    if ranges.len() >= MAX_TABLES {
        ranges.clear();
    }
    ranges.insert(table.into(), (range_bits, now));
}

pub fn forget(cx: &mut Context, table: &[u8]) {
    cx.cache::<Ranges>().0.remove(table);
}
