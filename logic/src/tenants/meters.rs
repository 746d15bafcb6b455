//! Counts that all workers share. They are the shell's cells, so no swap or reload resets them.

use std::cell::{Cell, OnceCell};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Shell};
use serde::{Deserialize, Serialize};

/// How far one worker's idea of the time may trail another's.
const CLOCK_LAG_NS: u64 = 1_000_000_000;

/// A worker settles up with the shared bucket once for this much of its rate, and not for each
/// request, so that workers do not fight over its cache line.
const BATCH_NS: u64 = 1_000_000;
/// What all workers together may have in hand, as a part of the burst.
const BATCHES_PER_BURST: u64 = 16;

/// A token bucket. Its whole state is one number: the time at which it will be full again.
#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Rate {
    token_ns: f64,
    burst_ns: u64,
}

impl Rate {
    pub const fn new(per_second: u64, burst: u64) -> Self {
        let token_ns = 1e9 / per_second as f64;
        Self { token_ns, burst_ns: (token_ns * burst as f64) as u64 }
    }

    pub fn per_second(self) -> u64 {
        (1e9 / self.token_ns).round() as u64
    }

    pub fn burst(self) -> u64 {
        (self.burst_ns as f64 / self.token_ns).round() as u64
    }

    pub fn batch(self, workers: u32) -> u64 {
        let batch_ns = BATCH_NS.min(self.burst_ns / BATCHES_PER_BURST / u64::from(workers));
        ((batch_ns as f64 / self.token_ns) as u64).max(1)
    }

    /// Takes one token, if there is one.
    #[inline]
    pub fn take(self, full_at: &AtomicU64, now_us: u64) -> bool {
        self.take_all(full_at, now_us, 1)
    }

    fn take_all(self, full_at: &AtomicU64, now_us: u64, tokens: u64) -> bool {
        let (now_ns, cost_ns) = (now_us * 1000, (self.token_ns * tokens as f64) as u64);
        let later =
            |at: u64| Some(at.max(now_ns) + cost_ns).filter(|&at| at <= now_ns + self.burst_ns);
        let Err(at) = full_at.fetch_update(Relaxed, Relaxed, later) else { return true };
        // Emptier than empty: it was drained under a lower limit, whose wait no longer applies.
        if at > (now_ns + self.burst_ns).saturating_add(CLOCK_LAG_NS) {
            full_at.fetch_min(now_ns + self.burst_ns, Relaxed);
        }
        false
    }

    #[inline]
    pub fn has_any(self, full_at: &AtomicU64, now_us: u64) -> bool {
        full_at.load(Relaxed) + self.token_ns as u64 <= now_us * 1000 + self.burst_ns
    }

    /// Takes tokens even on credit: the size of a reply is known only when it is too late to refuse.
    pub fn charge(self, full_at: &AtomicU64, now_us: u64, tokens: usize) {
        let cost_ns = (self.token_ns * tokens as f64) as u64;
        let _ = full_at.fetch_update(Relaxed, Relaxed, |at| {
            Some(at.max(now_us * 1000).saturating_add(cost_ns).min(1 << 62))
        });
    }
}

/// A group of cells, found on first use so that a swap need not find them all.
#[derive(Clone, Default)]
pub struct Meters {
    cells: OnceCell<&'static [AtomicU64]>,
    commands_in_hand: Cell<u64>,
    bytes_owed: Cell<u64>,
}

#[derive(Clone, Copy)]
pub enum Meter {
    Commands,
    Bytes,
    /// The estimate of the namespace's memory.
    Memory,
}

const METERS: usize = 4;

impl Meters {
    /// `None` only if the shell has run out of cells.
    #[inline]
    pub fn get(
        &self,
        shell: &mut Shell,
        kind: &str,
        name: &str,
        meter: Meter,
    ) -> Option<&'static AtomicU64> {
        self.cells
            .get_or_init(|| shell.cells(&format!("{kind}/{name}"), METERS))
            .get(meter as usize)
    }

    #[inline]
    pub fn take_command(&self, rate: Rate, bucket: &AtomicU64, now_us: u64, workers: u32) -> bool {
        let in_hand = match self.commands_in_hand.get() {
            0 => Some(rate.batch(workers)).filter(|&batch| rate.take_all(bucket, now_us, batch)),
            in_hand => Some(in_hand),
        };
        in_hand.map(|tokens| self.commands_in_hand.set(tokens - 1)).is_some()
    }

    #[inline]
    pub fn charge_bytes(
        &self,
        rate: Rate,
        bucket: &AtomicU64,
        now_us: u64,
        workers: u32,
        bytes: usize,
    ) {
        self.bytes_owed.update(|owed| owed + bytes as u64);
        if self.bytes_owed.get() >= rate.batch(workers) {
            rate.charge(bucket, now_us, self.bytes_owed.take() as usize);
        }
    }
}

impl super::Tenant {
    #[inline]
    pub fn meter(&self, shell: &mut Shell, meter: Meter) -> Option<&'static AtomicU64> {
        self.meters.get(shell, "tenant", &self.name, meter)
    }

    pub fn memory(&self, shell: &mut Shell) -> u64 {
        self.meter(shell, Meter::Memory).map_or(0, |cell| cell.load(Relaxed))
    }
}

/// A tenant's connections. Each worker has its own count, which it can put right after a panic.
pub struct Connections(&'static [AtomicU64]);

impl Connections {
    pub fn of(shell: &mut Shell, tenant: &str, workers: u32) -> Self {
        Self(shell.cells(&format!("connections/{tenant}"), workers as usize))
    }

    pub fn total(&self) -> u64 {
        self.0.iter().map(|count| count.load(std::sync::atomic::Ordering::SeqCst)).sum()
    }

    pub fn change(&self, worker: u32, change: impl Fn(u64) -> u64) {
        let ordering = std::sync::atomic::Ordering::SeqCst;
        self.0
            .get(worker as usize)
            .inspect(|count| count.store(change(count.load(ordering)), ordering));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn workers_that_take_in_batches_keep_to_the_rate_together() {
        let (rate, bucket) = (Rate::new(100_000, 10_000), AtomicU64::new(0));
        let workers: [Meters; 4] = Default::default();
        let tries = (1_000_000..3_000_000).map(|now_us| (now_us, &workers[now_us as usize % 4]));
        let admitted =
            tries.filter(|(now_us, it)| it.take_command(rate, &bucket, *now_us, 4)).count();
        assert!((209_500..=210_000).contains(&admitted), "{admitted}");
    }

    #[test]
    fn a_bucket_gives_its_burst_and_then_its_rate() {
        let (rate, cell) = (Rate::new(1000, 50), AtomicU64::new(0));
        let admitted = |now_us| (0..10_000).filter(|_| rate.take(&cell, now_us)).count();
        assert_eq!(
            [admitted(5_000_000), admitted(5_000_000), admitted(5_010_000), admitted(9_000_000)],
            [50, 0, 10, 50]
        );

        rate.charge(&cell, 9_000_000, 1000);
        assert!(!rate.has_any(&cell, 9_999_000) && rate.has_any(&cell, 10_002_000));
    }
}
