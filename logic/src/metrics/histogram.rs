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
    observe_several(cells, duration_us, 1);
}

#[inline]
pub fn observe_several(cells: &[AtomicU64], duration_us: u64, count: u64) {
    add(&cells[0], duration_us.wrapping_mul(count));
    add(&cells[1 + bucket_of(duration_us)], count);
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

    pub fn since(&self, earlier: &Self) -> Self {
        let buckets =
            std::array::from_fn(|at| self.buckets[at].saturating_sub(earlier.buckets[at]));
        Self { sum_us: self.sum_us.saturating_sub(earlier.sum_us), buckets }
    }

    /// As Prometheus estimates it: evenly spread within a bucket, and never past the last bound.
    pub fn quantile_us(&self, part: f64) -> Option<f64> {
        let rank = part * self.count() as f64;
        let (at, up_to) =
            self.cumulative().enumerate().find(|&(_, n)| n > 0 && n as f64 >= rank)?;
        let low = at.checked_sub(1).map_or(0.0, |before| BOUNDS_US[before] as f64);
        let high = BOUNDS_US.get(at).map_or(low, |&bound| bound as f64);
        Some(high - (high - low) * (up_to as f64 - rank) / self.buckets[at] as f64)
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    fn of(durations_us: impl IntoIterator<Item = u64>) -> Histogram {
        let (cells, mut histogram) = ([const { AtomicU64::new(0) }; CELLS], Histogram::default());
        durations_us.into_iter().for_each(|duration_us| observe(&cells, duration_us));
        histogram.add(&cells.map(|cell| cell.load(Relaxed)));
        histogram
    }

    #[test]
    fn quantiles() {
        let even = of(1..=1000);
        let estimates = [0.5, 0.99, 0.999].map(|part| even.quantile_us(part).unwrap().round());
        assert_eq!((estimates, even.sum_us), ([500.0, 990.0, 999.0], 500_500));
        assert_eq!(even.since(&of(1..=500)).quantile_us(0.5), Some(750.0));
        assert_eq!(even.since(&even).quantile_us(0.5), None);
        assert_eq!(of([60_000_000]).quantile_us(0.5), Some(10_000_000.0));
    }
}
