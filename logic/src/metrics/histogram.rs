//! Durations in buckets.

use std::sync::atomic::AtomicU64;

use serde::{Deserialize, Serialize};

use super::table::add;

/// Each bucket's upper bound. One more has all that is longer.
pub const BOUNDS_US: [u64; 19] = [
    50, 100, 200, 350, 500, 750, 1_000, 1_500, 2_500, 5_000, 10_000, 25_000, 50_000, 100_000,
    250_000, 500_000, 1_000_000, 2_500_000, 10_000_000,
];
const BUCKETS: usize = BOUNDS_US.len() + 1;
/// The sum, then the buckets.
pub const CELLS: usize = 1 + BUCKETS;

#[inline]
fn bucket_of(duration_us: u64) -> usize {
    BOUNDS_US.iter().position(|&bound| duration_us <= bound).unwrap_or(BOUNDS_US.len())
}

#[inline]
pub fn observe(cells: &[AtomicU64], duration_us: u64) {
    add(&cells[0], duration_us);
    add(&cells[1 + bucket_of(duration_us)], 1);
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub struct Histogram {
    pub sum_us: u64,
    buckets: [u64; BUCKETS],
}

impl Histogram {
    /// Adds what was read from a histogram's cells.
    pub fn add(&mut self, cells: &[u64]) {
        self.sum_us += cells[0];
        self.buckets.iter_mut().zip(&cells[1..]).for_each(|(bucket, more)| *bucket += more);
    }

    pub fn count(&self) -> u64 {
        self.buckets.iter().sum()
    }

    /// How many took no longer than each bound, and last how many there are.
    pub fn cumulative(&self) -> impl Iterator<Item = u64> {
        self.buckets.iter().scan(0, |total, count| {
            *total += count;
            Some(*total)
        })
    }
}
