//! The keys of one migration that a worker has yet to repair or compare.

use std::collections::BTreeMap;

use respool_abi::ConnId;
use serde::{Deserialize, Serialize};
use serde_bytes::{ByteBuf, Bytes};

/// It is parked, so these also bound what it adds to the pause of a swap.
const MAX_KEYS: usize = 20_000;
const MAX_BYTES: usize = 4 << 20;
const MAX_SAMPLES: usize = 16;
const FIRST_RETRY_US: u64 = 250_000;
const WARN_EVERY_US: u64 = 10_000_000;
const MOST_DOUBLINGS: u8 = 6;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Backlog {
    keys: BTreeMap<ByteBuf, Debt>,
    bytes: usize,
    pub samples: Vec<ByteBuf>,
    /// The orphans that last took repairs and samples.
    pub repairer: ConnId,
    pub sampler: ConnId,
    quiet_until_us: u64,
}

/// When a repair has to begin at the earliest to count, when to try next, and the tries so far.
#[derive(Clone, Copy, Serialize, Deserialize)]
struct Debt(u64, u64, u8);

impl Backlog {
    pub fn len(&self) -> usize {
        self.keys.len()
    }

    pub fn has(&self, key: &[u8]) -> bool {
        self.keys.contains_key(Bytes::new(key))
    }

    /// Returns whether there was room.
    pub fn add(&mut self, key: &[u8], from_us: u64) -> bool {
        if let Some(Debt(known_us, ..)) = self.keys.get_mut(Bytes::new(key)) {
            *known_us = from_us.max(*known_us);
        } else if self.keys.len() < MAX_KEYS && self.bytes + key.len() <= MAX_BYTES {
            self.bytes += key.len();
            self.keys.insert(key.to_vec().into(), Debt(from_us, from_us, 0));
        } else {
            return false;
        }
        true
    }

    pub fn may_warn(&mut self, now_us: u64) -> bool {
        let is_time = now_us >= self.quiet_until_us;
        if is_time {
            self.quiet_until_us = now_us + WARN_EVERY_US;
        }
        is_time
    }

    pub fn sample(&mut self, key: &[u8]) {
        if self.samples.len() < MAX_SAMPLES && key.len() <= MAX_BYTES / MAX_KEYS {
            self.samples.push(key.to_vec().into());
        }
    }

    /// The keys stay until they are settled, and come up again ever more rarely.
    pub fn take_due(&mut self, now_us: u64, most: usize) -> Vec<ByteBuf> {
        let due = self.keys.iter_mut().filter(|(_, debt)| debt.0.max(debt.1) <= now_us);
        let take = |(key, Debt(_, due_us, tries)): (&ByteBuf, &mut Debt)| {
            *due_us = now_us + (FIRST_RETRY_US << *tries);
            *tries = MOST_DOUBLINGS.min(*tries + 1);
            key.clone()
        };
        due.take(most).map(take).collect()
    }

    /// A copy that began at this time has succeeded. Returns whether that paid a debt.
    pub fn settle(&mut self, key: &[u8], began_us: u64) -> bool {
        let is_paid = self.keys.get(Bytes::new(key)).is_some_and(|debt| debt.0 <= began_us);
        if is_paid {
            self.keys.remove(Bytes::new(key));
            self.bytes -= key.len();
        }
        is_paid
    }
}
