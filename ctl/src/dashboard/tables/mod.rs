//! The rows of the page's tables, for one proxy or added up over several.

mod backends;
mod keys;
mod usage;

use std::collections::BTreeMap;

use serde::{Serialize, Serializer};
use serde_json::{Value as Json, json};

use self::backends::Pool;
use self::keys::{BigKey, HotKey, Slow};
use self::usage::{Tenant, Traffic};
use crate::prometheus::{Change, Histogram, Sample};
use crate::resp::Value;
use crate::text::printable;

const MAX_KEYS: usize = 20;
const MAX_LOG_ROWS: usize = 100;

pub struct Replies {
    pub nodes: Value,
    pub hot: Value,
    pub big: Value,
    pub slow: Value,
    pub generations: Value,
}

/// A key's tenant and its bytes: two keys may look alike once they are printable.
type KeyId = (String, Vec<u8>);

#[derive(Default)]
pub struct Tables {
    pools: BTreeMap<String, Pool>,
    tenants: BTreeMap<String, Tenant>,
    commands: BTreeMap<String, Traffic>,
    hot: BTreeMap<KeyId, HotKey>,
    big: BTreeMap<KeyId, BigKey>,
    slow: Vec<Slow>,
    generations: Vec<Generation>,
}

/// A row that stands for the same thing on several proxies.
trait Merge: Clone {
    fn merge(&mut self, other: &Self);
}

impl Tables {
    pub fn of(proxy: &str, replies: &Replies) -> Self {
        let id = |row: &Value| (text(row, "tenant"), row.get("key").bytes().unwrap_or(&[]).into());
        let generations = replies.generations.items().iter().rev();
        Self {
            pools: backends::pools(&replies.nodes),
            hot: replies.hot.items().iter().map(|row| (id(row), HotKey::of(row))).collect(),
            big: replies.big.items().iter().map(|row| (id(row), BigKey::of(row))).collect(),
            slow: replies.slow.items().iter().filter_map(|row| Slow::of(proxy, row)).collect(),
            generations: generations.map(|row| Generation::of(proxy, row)).collect(),
            ..Self::default()
        }
    }

    pub fn add_metrics(&mut self, sample: &Sample, change: &Change) {
        self.tenants = usage::tenants(sample, change);
        self.commands = usage::commands(sample, change);
        self.pools.iter_mut().for_each(|(name, pool)| pool.add_metrics(name, change));
    }

    pub fn merge(&mut self, other: &Self) {
        merge(&mut self.pools, &other.pools);
        merge(&mut self.tenants, &other.tenants);
        merge(&mut self.commands, &other.commands);
        merge(&mut self.hot, &other.hot);
        merge(&mut self.big, &other.big);
        keep_newest(&mut self.slow, &other.slow, |row| row.at);
        keep_newest(&mut self.generations, &other.generations, |row| row.at);
    }

    pub fn to_json(&self) -> Json {
        let by_rate = |row: &Traffic| row.requests;
        json!({
            "pools": self.pools.iter().map(|(name, pool)| pool.to_json(name)).collect::<Json>(),
            "tenants": usage::most_pressed(&self.tenants),
            "tenant_count": self.tenants.len(),
            "commands": top(&self.commands, by_rate),
            "hot": top(&self.hot, |row| row.rate),
            "big": top(&self.big, |row| row.bytes),
            "slow": self.slow,
            "generations": self.generations,
        })
    }
}

fn merge<K: Clone + Ord, Row: Merge>(rows: &mut BTreeMap<K, Row>, others: &BTreeMap<K, Row>) {
    for (id, other) in others {
        rows.entry(id.clone()).and_modify(|row| row.merge(other)).or_insert_with(|| other.clone());
    }
}

fn keep_newest<Row: Clone>(rows: &mut Vec<Row>, others: &[Row], at: fn(&Row) -> u64) {
    rows.extend_from_slice(others);
    rows.sort_by_key(|row| std::cmp::Reverse(at(row)));
    rows.truncate(MAX_LOG_ROWS);
}

fn top<K, Row>(rows: &BTreeMap<K, Row>, size: impl Fn(&Row) -> f64) -> Vec<&Row> {
    let mut rows: Vec<_> = rows.values().collect();
    rows.sort_by(|a, b| size(b).total_cmp(&size(a)));
    rows.truncate(MAX_KEYS);
    rows
}

fn shown(value: &Value) -> String {
    printable(value.bytes().unwrap_or_default())
}

fn text(row: &Value, field: &str) -> String {
    shown(row.get(field))
}

fn number(row: &Value, field: &str) -> f64 {
    row.get(field).text().parse().unwrap_or(0.0)
}

pub fn micros(latency: &Histogram, quantile: f64) -> Option<f64> {
    latency.quantile(quantile).map(|seconds| (seconds * 1e6).round())
}

fn p99<S: Serializer>(latency: &Histogram, out: S) -> Result<S::Ok, S::Error> {
    micros(latency, 0.99).serialize(out)
}

#[derive(Clone, Serialize)]
struct Generation {
    proxy: String,
    at: u64,
    generation: Option<i64>,
    state: String,
    version: String,
    sha256: String,
    path: String,
    by: String,
    pause_us: Option<i64>,
    panics: Option<i64>,
    cause: String,
}

impl Generation {
    fn of(proxy: &str, row: &Value) -> Self {
        let at = humantime::parse_rfc3339(&row.get("at").text()).ok();
        let at = at.and_then(|at| at.duration_since(std::time::UNIX_EPOCH).ok());
        Self {
            proxy: proxy.into(),
            at: at.unwrap_or_default().as_secs(),
            generation: row.get("generation").int(),
            state: text(row, "state"),
            version: text(row, "version"),
            sha256: text(row, "sha256"),
            path: text(row, "path"),
            by: text(row, "by"),
            pause_us: row.get("pause_us").int(),
            panics: row.get("panics").int(),
            cause: text(row, "cause"),
        }
    }
}
