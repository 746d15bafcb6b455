//! What a proxy of a fleet is told beside the config's text. The agent hands it to the shell as
//! notes, and it comes back among the flags.

use std::collections::BTreeMap;

use respool_abi::Settings;
use respool_config::Source;
use respool_fleet::{Layout, Primaries};
use serde::{Deserialize, Serialize};

use super::{PoolConfig, Reading};

/// The name of the one note, and of the flag that it becomes.
pub const NOTE: &str = "applied";
const NOTE_FLAG: &str = "note:applied";

pub struct Fleet {
    pub name: String,
    pub applied: Applied,
}

/// How much of what is wanted an instance runs. The shell keeps it on disk, so fields are only added.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Applied {
    /// Zero before the first config.
    pub revision: u64,
    /// Of the text, since a restored etcd may give a number to another config.
    pub sha256: String,
    pub on_trial: bool,
    /// By `KIND/POOL`.
    pub routing: BTreeMap<String, Stored>,
}

/// A key of etcd, as the shell shows it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stored {
    pub value: String,
    pub revision: i64,
}

pub(super) fn is_its_flag(name: &str) -> bool {
    matches!(name, "fleet" | "file-origin" | "file-text") || name.starts_with("note:")
}

fn flag<'a>(settings: &'a Settings, name: &str) -> Option<&'a str> {
    settings.flags.iter().find(|flag| flag.name == name).map(|flag| flag.value.as_str())
}

/// The proxy's own file, which has the listeners.
pub(super) fn own_file(settings: &Settings) -> Option<Source<'_>> {
    Some(Source { origin: flag(settings, "file-origin")?, text: flag(settings, "file-text")? })
}

impl Reading<'_> {
    pub(super) fn is_in_fleet(&self) -> bool {
        flag(self.settings, "fleet").is_some()
    }
}

impl Fleet {
    pub(super) fn from_flags(settings: &Settings) -> Result<Option<Self>, String> {
        let Some(name) = flag(settings, "fleet") else { return Ok(None) };
        respool_fleet::keys::check_name(name).map_err(|cause| format!("bad --fleet: {cause}"))?;
        let applied = flag(settings, NOTE_FLAG).map(|json| respool_fleet::decode(NOTE, json));
        Ok(Some(Self { name: name.into(), applied: applied.transpose()?.unwrap_or_default() }))
    }

    pub fn has_config(&self) -> bool {
        self.applied.revision != 0
    }

    /// Lays what the manager has changed over the pools of the text.
    pub(super) fn amend(&self, pools: &mut [PoolConfig]) -> Result<(), String> {
        pools.iter_mut().for_each(|pool| pool.join(&self.name));
        for (key, stored) in &self.applied.routing {
            let (kind, pool) = key.split_once('/').unwrap_or((key, ""));
            let Some(pool) = pools.iter_mut().find(|known| known.name == pool) else { continue };
            if kind == Layout::KIND {
                let laid = pool.lay_out(&respool_fleet::decode(key, &stored.value)?);
                laid.map_err(|cause| format!("pool {}: {cause}", pool.name))?;
                continue;
            }
            if kind == Primaries::KIND {
                if pool.failover {
                    pool.primaries = respool_fleet::decode(key, &stored.value)?;
                    // The manager empties a record that it no longer looks after.
                    let is_empty = pool.primaries == Primaries::default();
                    pool.primaries_revision = if is_empty { 0 } else { stored.revision };
                }
                continue;
            }
            // Passing over a kind from a later version could send keys to the wrong server.
            return Err(format!("this logic does not know the fleet's record {kind:?}"));
        }
        Ok(())
    }
}
