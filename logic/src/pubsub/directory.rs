//! How many clients of each worker are subscribed to each topic, for all workers to see.
//!
//! A backend counts links, and a worker has one link per node however many clients share it.
//! These records let PUBLISH and PUBSUB NUMSUB answer with clients instead.

use std::collections::BTreeMap;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;
use sha2::{Digest, Sha256};

use crate::commands::TopicKind;
use crate::{glob, state};

const PREFIX: &str = "subscribers/";
const EVER_USED: usize = 0;
const PATTERN_CHANGES: usize = 1;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Record {
    /// Only for a pattern.
    pattern: ByteBuf,
    by_worker: BTreeMap<u32, u64>,
}

/// The proxy's part in a backend's count.
#[derive(Clone, Copy, Default)]
pub struct Audience {
    pub links: i64,
    pub clients: i64,
}

impl Audience {
    fn add(self, record: &Record) -> Self {
        let clients: u64 = record.by_worker.values().sum();
        Self {
            links: self.links + record.by_worker.len() as i64,
            clients: self.clients + clients as i64,
        }
    }

    /// Corrects a count that covers each of the proxy's links `times` times.
    pub fn correct(self, counted: i64, times: usize) -> i64 {
        counted.saturating_sub(self.links * times as i64).max(0).saturating_add(self.clients)
    }
}

#[derive(Default)]
pub struct Directory {
    cells: &'static [AtomicU64],
    worker: u32,
    /// By pool, as of `pattern_changes`.
    patterns: BTreeMap<String, Vec<Record>>,
    pattern_changes: u64,
}

impl Directory {
    pub fn attach(&mut self, shell: &mut Shell, worker: u32) {
        (self.cells, self.worker) = (shell.cells("subscribers", 2), worker);
    }

    /// After a panic this worker has no subscribers, whatever the records say.
    pub fn withdraw_all(&self, shell: &mut Shell) {
        for name in shell.list_shared(PREFIX) {
            self.update(shell, &name, &[], 0);
        }
        self.bump(PATTERN_CHANGES);
    }

    #[inline]
    pub fn was_ever_used(&self) -> bool {
        self.read(EVER_USED) != 0
    }

    fn read(&self, cell: usize) -> u64 {
        self.cells.get(cell).map_or(0, |cell| cell.load(Relaxed))
    }

    fn bump(&self, cell: usize) {
        self.cells.get(cell).map(|cell| cell.fetch_add(1, Relaxed));
    }

    pub fn set(&self, shell: &mut Shell, pool: &str, kind: TopicKind, name: &[u8], clients: usize) {
        let pattern = if kind == TopicKind::Pattern { name } else { &[] };
        self.update(shell, &record_name(pool, kind, name), pattern, clients as u64);
        if !self.was_ever_used() {
            self.bump(EVER_USED);
        }
        if kind == TopicKind::Pattern {
            self.bump(PATTERN_CHANGES);
        }
    }

    fn update(&self, shell: &mut Shell, name: &str, pattern: &[u8], clients: u64) {
        loop {
            let old = shell.get_shared(name);
            let fresh = |_| Record { pattern: pattern.to_vec().into(), ..Record::default() };
            let mut record: Record = state::decode(&old.bytes).unwrap_or_else(fresh);
            record.by_worker.insert(self.worker, clients);
            record.by_worker.retain(|_, clients| *clients > 0);
            let bytes =
                if record.by_worker.is_empty() { Vec::new() } else { state::encode(&record) };
            // If the revision still stands, the store is full, and only the counts suffer.
            if shell.put_shared(name, &bytes, Some(old.revision))
                || shell.get_shared(name).revision == old.revision
            {
                return;
            }
        }
    }

    /// Those subscribed to exactly this name.
    pub fn subscribers(
        &self,
        shell: &mut Shell,
        pool: &str,
        kind: TopicKind,
        name: &[u8],
    ) -> Audience {
        let record = shell.get_shared(&record_name(pool, kind, name));
        Audience::default().add(&state::decode(&record.bytes).unwrap_or_default())
    }

    /// Those who get a message that is published to this channel.
    pub fn receivers(
        &mut self,
        shell: &mut Shell,
        pool: &str,
        kind: TopicKind,
        channel: &[u8],
    ) -> Audience {
        let direct = self.subscribers(shell, pool, kind, channel);
        if kind == TopicKind::Shard {
            return direct;
        }
        let changes = self.read(PATTERN_CHANGES);
        if std::mem::replace(&mut self.pattern_changes, changes) != changes {
            self.patterns.clear();
        }
        let patterns = self.patterns.entry(pool.into()).or_insert_with(|| {
            let names = shell.list_shared(&prefix(pool, TopicKind::Pattern));
            names
                .iter()
                .filter_map(|name| state::decode(&shell.get_shared(name).bytes).ok())
                .collect()
        });
        patterns
            .iter()
            .filter(|record| glob::matches(&record.pattern, channel))
            .fold(direct, Audience::add)
    }
}

fn prefix(pool: &str, kind: TopicKind) -> String {
    format!("{PREFIX}{pool:?}/{}/", kind as u8)
}

fn record_name(pool: &str, kind: TopicKind, name: &[u8]) -> String {
    let hash = Sha256::digest(name);
    let short = hash.first_chunk().map_or(0, |bytes| u128::from_be_bytes(*bytes));
    format!("{}{short:032x}", prefix(pool, kind))
}
