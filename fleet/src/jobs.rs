//! Slot moves that have been asked for, and how far each has come.

use serde::{Deserialize, Serialize};

use crate::Slots;

/// Followed by the job's number, in ten digits. The manager takes a pool's jobs in that order.
pub const JOBS: &str = "jobs/";
/// Followed by a pool's name.
pub const PACE: &str = "pace/";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Job {
    pub pool: String,
    pub slots: Slots,
    pub from: String,
    pub to: String,
    pub by: String,
    /// Seconds since the Unix epoch.
    pub at: u64,
    pub stage: Stage,
    /// Those that the manager has moved. Proxies move the ones that they need first.
    pub keys_moved: u64,
    /// Estimated from the source's size when the copying began.
    pub keys_expected: u64,
    /// What it is waiting for, or why it has failed.
    pub remark: String,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Stage {
    #[default]
    Queued,
    /// Waiting until every live proxy knows of it.
    Announced,
    /// The source is being told that it has begun. From here on there is no way back.
    Opening,
    Copying,
    Done,
    /// It was refused or cancelled before any key left.
    Failed,
}

/// How fast the manager copies a pool's keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Pace {
    pub paused: bool,
    /// Zero for no limit.
    pub keys_per_second: u64,
}

impl Job {
    pub fn key(number: u64) -> String {
        format!("{JOBS}{number:010}")
    }

    pub fn has_ended(&self) -> bool {
        matches!(self.stage, Stage::Done | Stage::Failed)
    }
}
