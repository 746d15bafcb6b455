//! Hot keys, big keys and slow commands.

use serde::Serialize;

use super::{Merge, number, shown, text};
use crate::resp::Value;

#[derive(Clone, Serialize)]
pub struct HotKey {
    key: String,
    tenant: String,
    pub rate: f64,
    /// Of the uses of keys, on the proxy where that is most.
    share: f64,
}

impl HotKey {
    pub fn of(row: &Value) -> Self {
        let (key, tenant) = (text(row, "key"), text(row, "tenant"));
        Self { key, tenant, rate: number(row, "rate"), share: number(row, "share") }
    }
}

impl Merge for HotKey {
    fn merge(&mut self, other: &Self) {
        self.rate += other.rate;
        self.share = self.share.max(other.share);
    }
}

#[derive(Clone, Serialize)]
pub struct BigKey {
    key: String,
    tenant: String,
    pub bytes: f64,
    command: String,
    age_seconds: f64,
}

impl BigKey {
    pub fn of(row: &Value) -> Self {
        Self {
            key: text(row, "key"),
            tenant: text(row, "tenant"),
            bytes: number(row, "bytes"),
            command: text(row, "command"),
            age_seconds: number(row, "age_seconds"),
        }
    }
}

impl Merge for BigKey {
    fn merge(&mut self, other: &Self) {
        if other.bytes > self.bytes {
            self.clone_from(other);
        }
    }
}

#[derive(Clone, Serialize)]
pub struct Slow {
    proxy: String,
    pub at: u64,
    duration_us: i64,
    command: String,
    client: String,
    client_name: String,
}

impl Slow {
    pub fn of(proxy: &str, row: &Value) -> Option<Self> {
        let [_, at, duration, words, client, client_name, ..] = row.items() else { return None };
        Some(Self {
            proxy: proxy.into(),
            at: at.int()?.try_into().ok()?,
            duration_us: duration.int()?,
            command: words.items().iter().map(shown).collect::<Vec<_>>().join(" "),
            client: shown(client),
            client_name: shown(client_name),
        })
    }
}
