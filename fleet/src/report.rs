//! What each proxy says of itself. It is written when it changes.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::Layout;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Report {
    pub hostname: String,
    /// In the names of its links.
    pub link_id: u64,
    /// As they are bound, those for RESP first.
    pub listeners: Vec<String>,
    /// The config that it runs. Zero if it has none yet.
    pub revision: u64,
    /// Of that config's text, since a restored etcd may give its number to another.
    pub config_sha256: String,
    /// That config is not published: the proxy is its canary.
    pub on_trial: bool,
    /// For each key under `wanted/routing/` that all its workers follow, the revision of etcd at
    /// which that was written.
    pub routing: BTreeMap<String, i64>,
    /// The epoch of each pool that is sharded by slots.
    pub epochs: BTreeMap<String, u64>,
    /// By pool, the layouts that it keeps because etcd has an earlier one, or none.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub kept_layouts: BTreeMap<String, Layout>,
    /// Why it does not run all that is wanted.
    pub refused: Option<Refused>,
    pub generation: u64,
    pub version: String,
    pub sha256: String,
    pub panics: u64,
    /// The backends that it cannot reach, by pool. One that answers with an error is reached.
    pub unreachable: BTreeMap<String, Vec<String>>,
    /// By pool and address, the errors with which backends turn its links away.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub turned_away: BTreeMap<String, BTreeMap<String, String>>,
    /// Of the last order that named it.
    pub outcome: Option<Outcome>,
    /// Only while an order names it, so that an idle fleet writes nothing.
    pub traffic: Option<Traffic>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Refused {
    /// The config's number, or zero if it is something else.
    pub revision: u64,
    pub cause: String,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Outcome {
    pub order: u64,
    pub error: Option<String>,
    /// False if there was nothing to do.
    pub changed: bool,
    /// What the shell answered to an upgrade or a rollback.
    pub answer: serde_json::Value,
}

/// Totals since the process started.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Traffic {
    /// By the proxy's own clock, from its start.
    pub at_ms: u64,
    pub requests: u64,
    /// By their first word.
    pub errors: BTreeMap<String, u64>,
    /// Clients that the proxy has closed or refused of its own accord.
    pub dropped_clients: u64,
}
