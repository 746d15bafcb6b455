//! What proxies follow.

use serde::{Deserialize, Serialize};

/// A published config. It has no `Debug`, as the text may hold passwords.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Revision {
    /// From 1.
    pub number: u64,
    pub text: String,
    #[serde(default)]
    pub by: String,
    /// Seconds since the Unix epoch.
    #[serde(default)]
    pub at: u64,
    #[serde(default)]
    pub note: String,
}

/// One step of a rollout. There is one at a time, and each proxy that it names acts on it once.
#[derive(Clone, Serialize, Deserialize)]
pub struct Order {
    /// No earlier order has had it.
    pub id: u64,
    #[serde(default)]
    pub by: String,
    pub proxies: Vec<String>,
    #[serde(flatten)]
    pub action: Action,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(tag = "action", rename_all = "snake_case")]
pub enum Action {
    /// Say whether this config would be accepted.
    Check { config: Revision },
    /// Run this config for as long as the order stands.
    Try { config: Revision },
    Upgrade {
        path: String,
        sha256: String,
        /// Roll back this long after the order has ceased to stand, unless `Keep` comes first.
        #[serde(default)]
        probation_ms: Option<u64>,
    },
    /// End the probation of the library with this hash.
    Keep { sha256: String },
    /// Leave the library with this hash, if it is running.
    Rollback { sha256: String },
    /// Only report traffic.
    Watch,
    /// From a later version.
    #[serde(other)]
    Unknown,
}
