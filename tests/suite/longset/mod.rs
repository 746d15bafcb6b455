//! The longset plugin.

mod commands;
mod model;
mod stored_form;
mod writers;

use std::collections::BTreeSet;

use respool_longset_builder::Longset;
use respool_tests::{Client, Flavor, Proxy, ProxyBuilder, Redis, Value};

const GROW: &str = "[plugins.longset]\ngrow = true";

fn proxy_to(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).plugins(&["longset"])
}

fn spaced(ids: impl IntoIterator<Item = i64>) -> String {
    ids.into_iter().map(|id| format!(" {id}")).collect()
}

fn load(client: &mut Client, key: &str, blob: &[u8]) -> Value {
    client.call(&[b"LSSET", key.as_bytes(), blob])
}

#[track_caller]
fn members(client: &mut Client, key: &str) -> BTreeSet<i64> {
    let reply = client.call(&["LSMEMBERS", key]);
    let members = BTreeSet::from_iter(reply.items().iter().map(|id| id.text().parse().unwrap()));
    assert_eq!(members.len(), reply.items().len(), "a member is there twice");
    members
}

/// Asserts that the stored set obeys the format. Returns how many members fit.
#[track_caller]
fn checked_capacity(client: &mut Client, key: &str) -> usize {
    let blob = client.call(&["GET", key]);
    let set = Longset::open(blob.bytes()).unwrap();
    set.check().unwrap();
    set.capacity()
}
