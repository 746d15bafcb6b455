//! How many bands `respoolctl migration verify` has found equal in this handover. Authority over
//! a key that was never copied would lose it, so a reload raises authority no further.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Shell};
use serde::{Deserialize, Serialize};

/// All workers share a cell. Resuming has no shell, so its value is parked.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub struct Verified {
    cell: Option<&'static AtomicU64>,
    parked: u64,
}

impl Verified {
    pub fn of(shell: &mut Shell, tenant: &str) -> Self {
        Self { cell: shell.cells(&format!("migration/{tenant}/verified"), 1).first(), parked: 0 }
    }

    pub fn bands(self) -> u64 {
        self.cell.map_or(self.parked, |cell| cell.load(Relaxed))
    }

    pub fn set(self, bands: u8) {
        self.cell.inspect(|cell| cell.store(bands.into(), Relaxed));
    }

    pub fn limit(self, bands: u8) {
        self.cell.map(|cell| cell.fetch_min(bands.into(), Relaxed));
    }
}

impl From<u64> for Verified {
    fn from(parked: u64) -> Self {
        Self { cell: None, parked }
    }
}

impl From<Verified> for u64 {
    fn from(verified: Verified) -> Self {
        verified.bands()
    }
}
