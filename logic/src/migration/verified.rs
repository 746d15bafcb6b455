//! What `respoolctl migration verify` has found in this handover. Authority that moves to a stale
//! copy loses the key, so a reload moves it only over the bands that were found equal.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Shell};
use serde::{Deserialize, Serialize};

use super::Stage;

/// The cells. The first has the bands that were found equal, and `MOVED`.
const PASS: usize = 0;
const STAGE: usize = 1;
const SERVERS: usize = 2;
const STAGE_ID: usize = 3;
const HANDOVER_SINCE_US: usize = 4;
const CELLS: usize = 5;
const MOVED: u64 = 1 << 8;

/// All workers share the cells. Resuming has no shell, so the pass is parked.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(from = "u64", into = "u64")]
pub struct Verified {
    cells: Option<&'static [AtomicU64; CELLS]>,
    parked: u64,
}

impl Verified {
    pub fn of(shell: &mut Shell, tenant: &str) -> Self {
        let cells = shell.cells(&format!("migration/{tenant}/handover"), CELLS);
        Self { cells: cells.first_chunk(), parked: 0 }
    }

    pub fn bands(self) -> u8 {
        u64::from(self) as u8
    }

    /// Whether authority has moved since the last pass, so that locks may hold debts of the pool
    /// that has lost it.
    pub fn has_moved(self) -> bool {
        u64::from(self) & MOVED != 0
    }

    /// Another one after each change of the stage or the servers, and after a restart.
    pub fn stage_id(self) -> u64 {
        self.cells.map_or(0, |cells| cells[STAGE_ID].load(Relaxed))
    }

    /// For how long this proxy has been in the handover without a break.
    pub fn handover_age_us(self, now_us: u64) -> u64 {
        self.cells.map_or(0, |cells| now_us.saturating_sub(cells[HANDOVER_SINCE_US].load(Relaxed)))
    }

    pub fn set(self, bands: u8, stage: &Stage) {
        let Some(cells) = self.cells else { return };
        let moved = if bands < stage.dual_writes { cells[PASS].load(Relaxed) & MOVED } else { 0 };
        cells[PASS].store(u64::from(bands) | moved, Relaxed);
    }

    /// Every worker tells of each config, and the first to tell of a change acts on it.
    pub fn follow(self, stage: &Stage, servers: u64, now_us: u64) {
        let Some(cells) = self.cells else { return };
        if cells[SERVERS].swap(servers, Relaxed) != servers {
            cells[PASS].fetch_and(MOVED, Relaxed);
            cells[STAGE_ID].store(new_id(), Relaxed);
        }
        let &Stage { dual_writes, switched_reads, handover, authority, .. } = stage;
        let packed = u32::from_le_bytes([handover.into(), authority, dual_writes, switched_reads]);
        let before = cells[STAGE].swap(packed.into(), Relaxed);
        if before == u64::from(packed) {
            return;
        }
        cells[STAGE_ID].store(new_id(), Relaxed);
        let [had_handover, had_authority, ..] = before.to_le_bytes();
        if had_handover == 0 {
            cells[HANDOVER_SINCE_US].store(now_us, Relaxed);
        }
        let moved = if self.has_moved() || had_authority != authority { MOVED } else { 0 };
        let pass = u64::from(self.bands().min(dual_writes)) | moved;
        cells[PASS].store(if handover { pass } else { 0 }, Relaxed);
    }
}

/// It fits a number of JSON.
fn new_id() -> u64 {
    fastrand::u64(1..1 << 53)
}

impl From<u64> for Verified {
    fn from(parked: u64) -> Self {
        Self { cells: None, parked }
    }
}

impl From<Verified> for u64 {
    fn from(verified: Verified) -> Self {
        verified.cells.map_or(verified.parked, |cells| cells[PASS].load(Relaxed))
    }
}
