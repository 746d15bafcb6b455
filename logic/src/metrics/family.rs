//! Counters and gauges that any module can declare. Using one is all that it takes to publish it:
//!
//! ```ignore
//! const HITS: Family = Family::counter("respool_cache_hits_total", &["tenant"], "Reads served.");
//! HITS.with(cx, &[&tenant.name]).add(1);
//! ```

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashMap;
use respool_abi::Host;

use super::OTHER;
use super::page::{self, Page};
use super::table::{Directory, Table, add};
use crate::context::Context;

const MAX_FAMILIES: usize = 128;
const MAX_SERIES: usize = 4096;
const MAX_VALUE_BYTES: usize = 128;
const MAX_CACHED: usize = 65_536;
const NAMES: Directory = Directory(std::borrow::Cow::Borrowed("~metrics/families"));

pub struct Family {
    name: &'static str,
    kind: &'static str,
    labels: &'static [&'static str],
    help: &'static str,
}

/// This worker's part of one series. A reader sees the sum of all parts. It stays valid for good,
/// so a caller on the request path can keep it and skip the look-up.
#[derive(Clone, Copy, Default)]
pub struct Tally(Option<&'static AtomicU64>);

impl Tally {
    #[inline]
    pub fn add(self, amount: u64) {
        self.0.inspect(|cell| add(cell, amount));
    }

    /// For a gauge. The value outlives the instance.
    #[inline]
    pub fn set(self, value: u64) {
        self.0.inspect(|cell| cell.store(value, Relaxed));
    }
}

#[derive(Default)]
pub struct Families {
    /// By the family's name and the labels' values.
    tallies: HashMap<Box<[u8]>, Tally>,
    /// Those that have been read so far.
    tables: Vec<(String, Table)>,
}

type Names = &'static [&'static str];

impl Family {
    pub const fn counter(name: &'static str, labels: Names, help: &'static str) -> Self {
        Self { name, kind: "counter", labels, help }
    }

    pub const fn gauge(name: &'static str, labels: Names, help: &'static str) -> Self {
        Self { name, kind: "gauge", labels, help }
    }

    /// The series with these values for its labels, which may be any text. It costs one hash
    /// look-up. When the family is full, new values count as `(other)`.
    pub fn with(&self, cx: &mut Context, values: &[&str]) -> Tally {
        cx.with_buffer(|cx, key| {
            for part in [self.name].into_iter().chain(values.iter().map(|value| cut(value))) {
                key.extend_from_slice(part.as_bytes());
                // No text has this byte.
                key.push(0xff);
            }
            if let Some(&tally) = cx.metrics.families.tallies.get(key.as_slice()) {
                return tally;
            }
            let tally = Tally(self.register(cx, values));
            let cache = &mut cx.metrics.families.tallies;
            if cache.len() >= MAX_CACHED {
                cache.clear();
            }
            cache.insert(key.as_slice().into(), tally);
            tally
        })
    }

    /// The sum over all workers of the series with these values.
    pub fn total(&self, cx: &mut Context, values: &[&str]) -> u64 {
        let name = page::labels(self.labels.iter().copied().zip(values.iter().map(|it| cut(it))));
        let mut table = table_of(cx, self.name);
        table.all(cx.shell).iter().find(|it| it.name == name).map_or(0, |it| it.sum::<1>()[0])
    }

    /// Sets this worker's part of every series to zero.
    pub fn clear(&self, cx: &mut Context) {
        let table = table_of(cx, self.name);
        for number in 1..=table.directory.count(cx.shell) {
            Tally(table.row(cx.shell, number).map(|[cell]| cell)).set(0);
        }
    }

    #[cold]
    fn register(&self, cx: &mut Context, values: &[&str]) -> Option<&'static AtomicU64> {
        let table = table_of(cx, self.name);
        let about = format!("{} {}", self.kind, self.help);
        cx.shell.put_shared(&table.directory.0, about.as_bytes(), None);
        NAMES.number(cx.shell, self.name, MAX_FAMILIES)?;
        let names = || self.labels.iter().copied();
        let own = page::labels(names().zip(values.iter().map(|value| cut(value))));
        let number = table.directory.number(cx.shell, &own, MAX_SERIES).or_else(|| {
            let other = page::labels(names().map(|name| (name, OTHER)));
            table.directory.number(cx.shell, &other, usize::MAX)
        })?;
        table.row(cx.shell, number).map(|[cell]| cell)
    }
}

fn cut(value: &str) -> &str {
    &value[..value.floor_char_boundary(MAX_VALUE_BYTES)]
}

fn table_of(cx: &Context, family: &str) -> Table {
    Table::new(format!("~metrics/family/{family}"), 1, cx.placement)
}

pub fn write_all(cx: &mut Context, page: &mut Page) {
    for number in cx.metrics.families.tables.len() + 1..=NAMES.count(cx.shell) {
        let name = NAMES.name(cx.shell, number).unwrap_or_default();
        let table = table_of(cx, &name);
        cx.metrics.families.tables.push((name, table));
    }
    for (name, table) in &mut cx.metrics.families.tables {
        let about = cx.shell.get_shared(&table.directory.0).bytes;
        let about = str::from_utf8(&about).ok().and_then(|about| about.split_once(' '));
        let Some((kind, help)) = about else { continue };
        let all = table.all(cx.shell).iter();
        page.family(name, kind, help, all.map(|series| (&series.name, series.sum::<1>()[0])));
    }
}
