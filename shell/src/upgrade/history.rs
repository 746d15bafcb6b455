//! What the upgrader has done, kept where it can be read while an upgrade is under way.

use std::collections::VecDeque;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use serde_json::{Map, Value, json};

use super::loader::{BUILT_IN, sha256};
use super::plugins::Plugins;
use super::{Generation, Plan, trust};
use crate::config::{Loading, Supplement};

/// Kept of loaded generations, and separately of refusals, so that those cannot push these out.
const MAX_LOADED: usize = 100;
const MAX_REFUSED: usize = 20;

pub struct History {
    pub current: Arc<Generation>,
    pub previous: Option<u64>,
    pub last_pause_us: u64,
    pub rules: Loading,
    pub plugins: Arc<Plugins>,
    pub supplement: Arc<Supplement>,
    upgrades: u64,
    rollbacks: u64,
    entries: VecDeque<Entry>,
}

struct Entry {
    /// `None` for a refusal.
    generation: Option<Arc<Generation>>,
    path: String,
    at: SystemTime,
    by: String,
    pause_us: Option<u64>,
    /// Why it was refused or rolled back.
    cause: Option<String>,
}

impl History {
    pub fn new(plan: &Plan, rules: Loading) -> Self {
        let Plan { generation: first, plugins, supplement, .. } = plan.clone();
        let (current, entries) = (first.clone(), VecDeque::new());
        let mut history = Self {
            current,
            previous: None,
            last_pause_us: 0,
            rules,
            upgrades: 0,
            rollbacks: 0,
            plugins,
            supplement,
            entries,
        };
        history.add(Some(first.clone()), &first.code.path, "start-up", None, None);
        history
    }

    pub fn upgraded(&mut self, to: Arc<Generation>, by: &str, pause_us: u64) {
        self.add(Some(to.clone()), &to.code.path, by, Some(pause_us), None);
        self.previous = Some(std::mem::replace(&mut self.current, to).number);
        self.last_pause_us = pause_us;
        self.upgrades += 1;
    }

    pub fn rolled_back(
        &mut self,
        to: Arc<Generation>,
        previous: Option<u64>,
        by: &str,
        pause_us: u64,
    ) {
        let from = std::mem::replace(&mut self.current, to).number;
        if let Some(entry) = self.entries.iter_mut().rfind(|entry| entry.number() == Some(from)) {
            entry.cause = Some(format!("rolled back by {by}"));
        }
        (self.previous, self.last_pause_us) = (previous, pause_us);
        self.rollbacks += 1;
    }

    pub fn refused(&mut self, path: &Path, by: &str, cause: String) {
        self.add(None, &path.display().to_string(), by, None, Some(cause));
    }

    fn add(
        &mut self,
        generation: Option<Arc<Generation>>,
        path: &str,
        by: &str,
        pause_us: Option<u64>,
        cause: Option<String>,
    ) {
        let (refusal, serving) = (generation.is_none(), Some(self.current.number));
        let droppable =
            |entry: &Entry| entry.generation.is_none() == refusal && entry.number() != serving;
        let limit = if refusal { MAX_REFUSED } else { MAX_LOADED - 1 };
        if self.entries.iter().filter(|entry| droppable(entry)).count() >= limit
            && let Some(oldest) = self.entries.iter().position(droppable)
        {
            self.entries.remove(oldest);
        }
        let (path, by, at) = (path.into(), by.into(), SystemTime::now());
        self.entries.push_back(Entry { generation, path, at, by, pause_us, cause });
    }

    /// Oldest first.
    pub fn generations(&self) -> Value {
        self.entries.iter().map(|entry| self.describe(entry)).collect()
    }

    fn describe(&self, entry: &Entry) -> Value {
        let state = match entry.number() {
            None => "refused",
            Some(number) if number == self.current.number => "active",
            number if number == self.previous => "previous",
            _ if entry.cause.is_some() => "rolled-back",
            _ => "retired",
        };
        let generation = entry.generation.as_deref();
        json!({
            "generation": entry.number(),
            "state": state,
            "version": generation.map(Generation::version),
            "sha256": generation.map(|generation| &generation.code.sha256),
            "path": entry.path,
            "at": humantime::format_rfc3339_seconds(entry.at).to_string(),
            "by": entry.by,
            "pause_us": entry.pause_us,
            "panics": generation.map(|generation| generation.panics.load(Relaxed)),
            "cause": entry.cause,
        })
    }

    pub fn status(&self) -> Map<String, Value> {
        let current = &self.current;
        let fields = [
            ("logic_generation", current.number.into()),
            ("logic_version", current.version().into()),
            ("logic_sha256", current.code.sha256.as_str().into()),
            ("logic_path", current.code.path.as_str().into()),
            ("logic_previous_generation", self.previous.into()),
            ("last_upgrade_pause_us", self.last_pause_us.into()),
            ("upgrades_ok", self.upgrades.into()),
            ("rollbacks_ok", self.rollbacks.into()),
        ];
        let own = fields.into_iter().map(|(name, value)| (name.to_owned(), value));
        self.supplement.shown.clone().into_iter().chain(own).collect()
    }
}

impl Entry {
    fn number(&self) -> Option<u64> {
        self.generation.as_ref().map(|generation| generation.number)
    }
}

/// What a restart would load. The file is hashed again only when it has changed.
#[derive(Default)]
pub struct RestartCheck {
    stamp: [i64; 5],
    sha256: String,
}

impl RestartCheck {
    /// Names what a restart would load, if that is not the code with the hash `running`.
    pub fn differs(&mut self, rules: &Loading, running: &str) -> Option<String> {
        let Some(path) = rules.configured_logic() else {
            return (running != BUILT_IN).then(|| "the built-in logic".into());
        };
        match self.hash(&path) {
            Ok(hash) => (hash != running).then(|| path.display().to_string()),
            Err(cause) => Some(format!("{}, which cannot be read: {cause}", path.display())),
        }
    }

    fn hash(&mut self, path: &Path) -> anyhow::Result<&str> {
        let file = trust::open_regular(path)?;
        let meta = file.metadata()?;
        let (device, inode, size) = (meta.dev() as i64, meta.ino() as i64, meta.size() as i64);
        let stamp = [device, inode, size, meta.ctime(), meta.ctime_nsec()];
        if stamp != self.stamp {
            *self = Self { stamp, sha256: sha256(&trust::read_bounded(file)?) };
        }
        Ok(&self.sha256)
    }
}
