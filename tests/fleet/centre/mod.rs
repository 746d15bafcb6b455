//! Publishing configs, upgrading a fleet, and looking at it.

mod configs;
mod storage;
mod upgrades;

use respool_tests::{Fleet, Proxy};
use serde_json::Value as Json;

/// Patient enough for a busy machine, on which a canary must not take etcd for lost.
const PATIENT: &str = "etcd = { timeout = '30s', lease = '30s' }";

fn status(fleet: &Fleet) -> Json {
    serde_json::from_slice(&fleet.try_ctl(&["status", "--json"]).stdout).unwrap()
}

fn revision_of(proxy: &Proxy) -> Json {
    proxy.status()["fleet_revision"].clone()
}

#[track_caller]
fn assert_has(text: &str, words: &str) {
    assert!(text.contains(words), "no {words:?} in:\n{text}");
}
