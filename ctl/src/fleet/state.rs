//! All that a fleet has stored, apart from its history, as of one moment.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Result, anyhow};
use respool_etcd::{Entry, Snapshot};
use respool_fleet::{Layout, Report, Revision, keys};
use serde::de::DeserializeOwned;

#[derive(Clone)]
pub struct State(Arc<Snapshot>);

impl State {
    pub fn new(snapshot: Snapshot) -> Result<Self> {
        let format = snapshot.entries.get(keys::FORMAT).map(|entry| entry.value.as_str());
        respool_fleet::check_format(format).map_err(|cause| anyhow!(cause))?;
        Ok(Self(snapshot.into()))
    }

    /// etcd's.
    pub fn revision(&self) -> i64 {
        self.0.revision
    }

    /// For a guard. Zero if there is no such key.
    pub fn modified(&self, key: &str) -> i64 {
        self.0.entries.get(key).map_or(0, |entry| entry.modified)
    }

    pub fn get<T: DeserializeOwned>(&self, key: &str) -> Result<Option<T>> {
        let decode = |entry: &Entry| respool_fleet::decode(key, &entry.value);
        self.0.entries.get(key).map(decode).transpose().map_err(|cause| anyhow!(cause))
    }

    /// Each without the prefix.
    pub fn under<'a>(&'a self, prefix: &'a str) -> impl Iterator<Item = (&'a str, &'a Entry)> {
        let from_there = self.0.entries.range(prefix.to_owned()..);
        from_there.map_while(move |(key, entry)| Some((key.strip_prefix(prefix)?, entry)))
    }

    pub fn config(&self) -> Result<Option<Revision>> {
        self.get(keys::CONFIG)
    }

    /// The live ones, by id. One whose report cannot be read has acknowledged nothing.
    pub fn proxies(&self) -> BTreeMap<String, Report> {
        let report = |(id, entry): (&str, &Entry)| {
            (id.to_owned(), respool_fleet::decode(id, &entry.value).unwrap_or_default())
        };
        self.under(keys::PROXIES).map(report).collect()
    }

    /// By pool, the latest layout that a proxy keeps and etcd has lost.
    pub fn lost_layouts(&self) -> BTreeMap<String, Layout> {
        let mut lost = BTreeMap::new();
        for (pool, kept) in self.proxies().into_values().flat_map(|it| it.kept_layouts) {
            let stored = self.get::<Layout>(&Layout::key(&pool));
            if stored.is_ok_and(|it| kept.is_ahead_of(it.as_ref()))
                && kept.is_ahead_of(lost.get(&pool))
            {
                lost.insert(pool, kept);
            }
        }
        lost
    }

    /// The ids of the managers, the leader first.
    pub fn managers(&self) -> Vec<&str> {
        let mut managers: Vec<_> = self.under(keys::MANAGERS).collect();
        managers.sort_by_key(|(_, entry)| entry.created);
        managers.into_iter().map(|(id, _)| id).collect()
    }
}
