//! An upgrade that is rolled back unless someone confirms it in time. That needs nothing from the
//! new logic, which may be the only way in for whoever ordered it.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use crate::shared::lock;

const LONGEST: Duration = Duration::from_secs(86_400);

#[derive(Default)]
pub struct Probation(Mutex<Option<Instant>>);

fn end_after(time_ms: Option<u64>) -> Option<Instant> {
    time_ms.map(|time_ms| Instant::now() + Duration::from_millis(time_ms).min(LONGEST))
}

impl Probation {
    /// With no time, there is none.
    pub fn set(&self, time_ms: Option<u64>) {
        *lock(&self.0) = end_after(time_ms);
    }

    /// For good, or for this much longer.
    pub fn confirm(&self, time_ms: Option<u64>) -> Result<(), String> {
        let mut end = lock(&self.0);
        end.ok_or("no upgrade is on probation")?;
        *end = end_after(time_ms);
        Ok(())
    }

    pub fn time_left(&self) -> Option<Duration> {
        lock(&self.0).map(|end| end.saturating_duration_since(Instant::now()))
    }

    /// True once. It is then too late to confirm.
    pub fn has_run_out(&self) -> bool {
        lock(&self.0).take_if(|end| *end <= Instant::now()).is_some()
    }
}
