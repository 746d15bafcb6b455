//! A series for each backend of each pool.

use std::sync::atomic::AtomicU64;

use respool_abi::Placement;

use super::OTHER;
use super::histogram::{self, Histogram};
use super::table::{Table, add};
use crate::backends::Place;
use crate::clients::entry::{Entry, mark};
use crate::context::Context;

const MAX_BACKENDS: usize = 4096;
/// Of all workers together, which lowers the limit beyond 32 workers.
const MAX_ROWS: usize = 32 * MAX_BACKENDS;
/// The histogram lies between the first two counts and the rest.
const DURATIONS: usize = 2;
const WIDTH: usize = 32;

/// The cells of a row.
#[derive(Clone, Copy)]
pub enum Count {
    RequestBytes = 0,
    ReplyBytes = 1,
    /// Replies to blocking commands, which the histogram leaves out.
    Untimed = (DURATIONS + histogram::CELLS) as isize,
    Errors,
    Moved,
    Ask,
    Retries,
    Timeouts,
    LinkFailures,
}

pub fn table(placement: Placement) -> Table {
    Table::new("~metrics/backends", WIDTH, placement)
}

/// This worker's row for one backend.
#[derive(Clone, Copy)]
pub struct Meter(Option<&'static [AtomicU64; WIDTH]>);

impl Meter {
    pub const NONE: Self = Self(None);

    #[inline]
    pub fn of(cx: &mut Context, place: Place) -> Self {
        cx.backends.node(place).meter.unwrap_or_else(|| Self::find(cx, place))
    }

    #[cold]
    fn find(cx: &mut Context, place: Place) -> Self {
        let (pool, table) = (cx.backends.pool(place.pool), &cx.metrics.backends);
        let (pool, address) = (&pool.config.name, &pool.node(place.node).address);
        if address.is_empty() {
            return Self(None);
        }
        let limit = MAX_BACKENDS.min(MAX_ROWS / cx.placement.workers as usize);
        let number = (table.directory.number(cx.shell, &format!("{pool}\0{address}"), limit))
            .or_else(|| table.directory.number(cx.shell, &format!("{OTHER}\0{OTHER}"), usize::MAX));
        let meter = Self(number.and_then(|number| table.row(cx.shell, number)));
        *cx.backends.node_mut(place).meter.insert(meter)
    }

    #[inline]
    pub fn add(self, count: Count, amount: usize) {
        self.0.inspect(|row| add(&row[count as usize], amount as u64));
    }

    /// The backend has answered the entry's request.
    #[inline]
    pub fn replied(self, entry: &Entry, bytes: usize, now_us: u64) {
        if entry.has(mark::BLOCKS) {
            self.add(Count::ReplyBytes, bytes);
            self.add(Count::Untimed, 1);
        } else {
            self.replied_in(now_us.saturating_sub(entry.sent_us), 1, bytes);
        }
    }

    /// So many replies took this long each, and have these bytes together.
    #[inline]
    pub fn replied_in(self, duration_us: u64, replies: u64, bytes: usize) {
        let Some(row) = self.0 else { return };
        add(&row[Count::ReplyBytes as usize], bytes as u64);
        histogram::observe_several(&row[DURATIONS..], duration_us, replies);
    }
}

pub fn count(cx: &mut Context, place: Place, count: Count) {
    Meter::of(cx, place).add(count, 1);
}

/// What all workers have counted for one backend.
pub struct Reading {
    pub pool: String,
    pub address: String,
    pub durations: Histogram,
    cells: [u64; WIDTH],
}

impl Reading {
    pub fn get(&self, count: Count) -> u64 {
        self.cells[count as usize]
    }

    pub fn requests(&self) -> u64 {
        self.durations.count() + self.get(Count::Untimed)
    }
}

/// Leaves out the backends that have left their pools.
pub fn read(cx: &mut Context) -> Vec<Reading> {
    let pools = cx.backends.configured.iter().map(|&pool| cx.backends.pool(pool));
    let present: foldhash::HashSet<_> = pools
        .flat_map(|pool| pool.nodes.iter().map(|node| (&*pool.config.name, &*node.address)))
        .chain([(OTHER, OTHER)])
        .collect();
    let all = cx.metrics.backends.all(cx.shell).iter();
    all.filter_map(|series| {
        let (pool, address) = series.name.rsplit_once('\0').filter(|it| present.contains(it))?;
        let (cells, mut durations) = (series.sum(), Histogram::default());
        durations.add(&cells[DURATIONS..]);
        Some(Reading { pool: pool.into(), address: address.into(), durations, cells })
    })
    .collect()
}
