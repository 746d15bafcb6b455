//! Pools, their slot maps and the health of their backends.

use std::collections::BTreeMap;

use serde::Serialize;
use serde_json::{Value as Json, json};

use super::usage::Traffic;
use super::{Merge, merge, text};
use crate::prometheus::{Change, Filter};
use crate::resp::Value;

#[derive(Clone, Default)]
pub struct Pool {
    nodes: BTreeMap<String, Node>,
    /// Some proxies have another slot map than the one shown, which is the first proxy's.
    disputed: bool,
}

#[derive(Clone, Serialize)]
struct Node {
    #[serde(flatten)]
    traffic: Traffic,
    role: String,
    /// The first and the last of each range.
    slots: Vec<(u16, u16)>,
    /// How many proxies know it, and how many of them cannot reach it.
    known_to: u32,
    down_for: u32,
    cause: String,
}

pub fn pools(nodes: &Value) -> BTreeMap<String, Pool> {
    let mut pools = BTreeMap::<_, Pool>::new();
    for row in nodes.items() {
        let (address, is_down) = (text(row, "address"), row.get("state").text() == "down");
        let range = |range: &str| {
            let (first, last) = range.split_once('-')?;
            Some((first.parse().ok()?, last.parse().ok()?))
        };
        let node = Node {
            traffic: Traffic { name: address.clone(), ..Traffic::default() },
            role: text(row, "role"),
            slots: row.get("slots").text().split(',').filter_map(range).collect(),
            known_to: 1,
            down_for: is_down.into(),
            cause: if is_down { text(row, "cause") } else { String::new() },
        };
        pools.entry(text(row, "pool")).or_default().nodes.insert(address, node);
    }
    pools
}

impl Pool {
    pub fn add_metrics(&mut self, name: &str, change: &Change) {
        for (address, Node { traffic, .. }) in &mut self.nodes {
            let filter: Filter = &[("pool", name), ("backend", address)];
            traffic.requests = change.rate("respool_backend_requests_total", filter);
            traffic.errors = change.rate("respool_backend_errors_total", filter)
                + change.rate("respool_backend_timeouts_total", filter);
            traffic.latency = change.histogram("respool_backend_duration_seconds", filter);
        }
    }

    fn slot_map(&self) -> impl Iterator<Item = (&String, &Vec<(u16, u16)>)> {
        let all = self.nodes.iter().map(|(address, node)| (address, &node.slots));
        all.filter(|(_, slots)| !slots.is_empty())
    }

    pub fn to_json(&self, name: &str) -> Json {
        let mut nodes: Vec<_> = self.nodes.values().collect();
        nodes.sort_by_key(|node| (node.slots.is_empty(), node.slots.first(), &node.role));
        json!({ "name": name, "disputed": self.disputed, "nodes": nodes })
    }
}

impl Merge for Pool {
    fn merge(&mut self, other: &Self) {
        self.disputed |= self.slot_map().ne(other.slot_map());
        let mut others = other.nodes.clone();
        others.values_mut().for_each(|node| node.slots.clear());
        merge(&mut self.nodes, &others);
    }
}

impl Merge for Node {
    fn merge(&mut self, other: &Self) {
        self.traffic.merge(&other.traffic);
        self.known_to += other.known_to;
        self.down_for += other.down_for;
        if self.cause.is_empty() {
            self.cause.clone_from(&other.cause);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn pool(address: &str, state: &str) -> Pool {
        let fields = [("pool", "p"), ("address", address), ("state", state), ("slots", "0-4,9-9")];
        let bytes = |text: &str| Value::Bytes(text.into());
        let row = Value::Map(fields.map(|(name, value)| (bytes(name), bytes(value))).into());
        pools(&Value::List(vec![row])).remove("p").unwrap()
    }

    #[test]
    fn proxies_that_disagree_are_not_blended() {
        let mut all = pool("a", "up");
        all.merge(&pool("a", "down"));
        assert_eq!((all.disputed, all.nodes["a"].down_for, all.nodes["a"].known_to), (false, 1, 2));
        all.merge(&pool("b", "up"));
        assert!(all.disputed && all.nodes["b"].slots.is_empty());
        assert_eq!(all.nodes["a"].slots, [(0, 4), (9, 9)]);
    }
}
