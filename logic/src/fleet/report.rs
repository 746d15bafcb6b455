//! What the proxy says of itself.

use std::collections::BTreeMap;
use std::sync::atomic::Ordering::Relaxed;

use respool_fleet::{Report, Traffic};
use serde_json::Value;

use crate::backends::node::NodeKind;
use crate::config::fleet::Fleet;
use crate::config::http::Protocol;
use crate::context::Context;
use crate::metrics::requests;
use crate::settle;

const TRAFFIC_EVERY_MS: u64 = 250;
/// A link that breaks and is made again within this time is not worth a write to etcd.
const UNREACHABLE_AFTER_US: u64 = 250_000;
const MAX_CAUSE_CHARS: usize = 200;

/// `HOST:PORT/PID`. No two running proxies have the same.
pub fn id(status: &Value) -> String {
    let listener = status["listeners"][0].as_str().unwrap_or_default();
    let port = listener.rsplit_once(':').filter(|_| !listener.starts_with("unix:"));
    let host = status["hostname"].as_str().unwrap_or_default();
    format!("{host}:{}/{}", port.map_or("unix", |(_, port)| port), status["process_id"])
}

pub fn make(cx: &Context, fleet: &Fleet, status: &Value) -> Report {
    let text = |field: &str| status[field].as_str().unwrap_or_default().to_owned();
    let listeners = status["listeners"].as_array().into_iter().flatten().filter_map(Value::as_str);
    let mut listeners: Vec<_> = listeners.enumerate().collect();
    listeners.sort_by_key(|&(at, _)| {
        cx.config.http.protocols.get(at).is_some_and(|it| *it != Protocol::Resp)
    });
    let applied = &fleet.applied;
    Report {
        hostname: text("hostname"),
        link_id: cx.backends.link_id,
        listeners: listeners.into_iter().map(|(_, address)| address.into()).collect(),
        revision: applied.revision,
        config_sha256: applied.sha256.clone(),
        on_trial: applied.on_trial,
        routing: applied.routing.iter().map(|(key, it)| (key.clone(), it.revision)).collect(),
        epochs: cx
            .config
            .pools
            .iter()
            .filter_map(|it| Some((it.name.clone(), it.epoch.as_ref()?.number)))
            .collect(),
        generation: status["logic_generation"].as_u64().unwrap_or_default(),
        version: text("logic_version"),
        sha256: text("logic_sha256"),
        panics: status["logic_panics"].as_u64().unwrap_or_default(),
        unreachable: unreachable(cx),
        turned_away: turned_away(cx),
        ..Report::default()
    }
}

fn unreachable(cx: &Context) -> BTreeMap<String, Vec<String>> {
    let of_pool = |&pool| {
        let pool = cx.backends.pool(pool);
        let servers = pool.nodes.iter().filter(|it| it.kind == NodeKind::Server);
        let down = servers.filter(|it| it.health.is_unreachable(cx.now_us, UNREACHABLE_AFTER_US));
        let addresses: Vec<_> = down.map(|node| node.address.clone()).collect();
        (!addresses.is_empty()).then(|| (pool.config.name.clone(), addresses))
    };
    cx.backends.configured.iter().filter_map(of_pool).collect()
}

fn turned_away(cx: &Context) -> BTreeMap<String, BTreeMap<String, String>> {
    let of_pool = |&pool| {
        let pool = cx.backends.pool(pool);
        let servers = pool.nodes.iter().filter(|it| it.kind == NodeKind::Server);
        let causes: BTreeMap<String, String> = servers
            .filter(|it| it.health.turns_links_away(cx.now_us, UNREACHABLE_AFTER_US))
            .map(|it| (it.address.clone(), it.health.cause.chars().take(MAX_CAUSE_CHARS).collect()))
            .collect();
        (!causes.is_empty()).then(|| (pool.config.name.clone(), causes))
    };
    cx.backends.configured.iter().filter_map(of_pool).collect()
}

pub fn traffic(cx: &mut Context, last: Option<&Traffic>) -> Traffic {
    let mut traffic = Traffic { at_ms: cx.now_us / 1000, ..Traffic::default() };
    if let Some(last) = last.filter(|last| traffic.at_ms < last.at_ms + TRAFFIC_EVERY_MS) {
        return last.clone();
    }
    traffic.dropped_clients = settle::dropped_clients(cx).map_or(0, |it| it.load(Relaxed));
    for reading in requests::read(cx, None) {
        traffic.requests += reading.cells[requests::REQUESTS];
        for (code, count) in reading.errors() {
            *traffic.errors.entry(code.into()).or_default() += count;
        }
    }
    traffic
}
