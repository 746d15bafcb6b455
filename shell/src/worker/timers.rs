//! The logic's timers.

use std::collections::{BTreeSet, HashMap};

#[derive(Default)]
pub struct Timers {
    by_time: BTreeSet<(u64, u64)>,
    by_token: HashMap<u64, u64>,
}

impl Timers {
    pub fn set(&mut self, token: u64, at_us: u64) {
        if let Some(old_us) = self.by_token.insert(token, at_us) {
            self.by_time.remove(&(old_us, token));
        }
        self.by_time.insert((at_us, token));
    }

    pub fn next_us(&self) -> Option<u64> {
        self.by_time.first().map(|&(at_us, _)| at_us)
    }

    pub fn pop_due(&mut self, now_us: u64) -> Option<u64> {
        self.next_us().filter(|&at_us| at_us <= now_us)?;
        let (_, token) = self.by_time.pop_first()?;
        self.by_token.remove(&token);
        Some(token)
    }
}
