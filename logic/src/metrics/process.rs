//! What the shell knows of the process. A page is made at once and the shell answers later, so
//! the first worker keeps asking, and files the answer for all.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::Host;
use serde_json::Value;

use super::Family;
use super::page::{Page, labels, seconds};
use crate::context::Context;
use crate::intake;

/// The token of the shell's answers.
pub const TOKEN: u64 = 8;
const RECORD: &str = "~metrics/status";
const ASK_EVERY_US: u64 = 500_000;
/// The answer may hang on a file system, and each question then takes up a thread of the shell.
const PATIENCE_US: u64 = 60_000_000;

pub const ACCEPTED: Family =
    Family::counter("respool_connections_accepted_total", &[], "Connections accepted.");

/// Until when the open question is waited for, also by the next instance. Zero if there is none.
fn awaited_until(cx: &mut Context) -> Option<&'static AtomicU64> {
    cx.shell.cells(RECORD, 1).first()
}

pub fn poll(cx: &mut Context) {
    if cx.now_us >= cx.metrics.status_due_us
        && let Some(until_us) = awaited_until(cx).filter(|it| it.load(Relaxed) <= cx.now_us)
    {
        until_us.store(cx.now_us + PATIENCE_US, Relaxed);
        cx.metrics.status_due_us = cx.now_us + ASK_EVERY_US;
        cx.shell.ask("status", TOKEN, b"{}");
    }
}

pub fn handle_answer(cx: &mut Context, ok: bool, status: &[u8]) {
    awaited_until(cx).inspect(|until_us| until_us.store(0, Relaxed));
    if ok {
        cx.shell.put_shared(RECORD, status, None);
    }
}

/// Null until the shell has answered.
pub fn status(cx: &mut Context) -> Value {
    serde_json::from_slice(&cx.shell.get_shared(RECORD).bytes).unwrap_or_default()
}

pub fn write(cx: &mut Context, page: &mut Page) {
    let status = status(cx);
    let field = |name: &str| status[name].as_u64();
    let info = [
        ("version", "logic_version"),
        ("sha256", "logic_sha256"),
        ("shell_version", "shell_version"),
    ];
    let info = labels(info.map(|(label, name)| (label, status[name].as_str().unwrap_or_default())));
    page.family("respool_info", "gauge", "What is running.", status.as_object().map(|_| (info, 1)));

    let (buffered, limit) = (cx.shell.buffered_bytes(true), cx.config.limits.memory as u64);
    let monitors = crate::http::connections::monitors(cx);
    let clients = field("connections").map(|open| open.saturating_sub(monitors));
    for (name, help, value) in [
        ("respool_generation", "The generation that is serving.", field("logic_generation")),
        ("respool_workers", "Worker threads.", Some(cx.placement.workers.into())),
        ("respool_connections", "Open client connections.", clients),
        ("respool_max_connections", "The limit on clients.", Some(intake::max_clients(cx))),
        ("respool_buffered_bytes", "Memory in buffers.", Some(buffered)),
        ("respool_max_buffered_bytes", "The limit on memory in buffers.", Some(limit)),
        ("process_resident_memory_bytes", "Resident memory.", field("resident_bytes")),
    ] {
        page.family(name, "gauge", help, value.map(|value| ("", value)));
    }
    if let Some(fleet) = &cx.config.fleet {
        let revision = Some((labels([("fleet", fleet.name.as_str())]), fleet.applied.revision));
        page.family(
            "respool_fleet_revision",
            "gauge",
            "The fleet's config that it runs.",
            revision,
        );
        let leased = status["etcd_leased"].as_bool().map(|leased| ("", u64::from(leased)));
        page.family("respool_etcd_up", "gauge", "1 if it holds its lease in etcd.", leased);
    }
    let panics = field("logic_panics").map(|count| ("", count));
    page.family("respool_panics_total", "counter", "Panics in the logic.", panics);

    let swaps = ["upgrade", "rollback", "reload"].into_iter().flat_map(|kind| {
        let count = |result| Some((result, field(&format!("{kind}s_{result}"))?));
        let counts = ["ok", "refused"].map(count).into_iter().flatten();
        counts.map(move |(result, count)| (labels([("kind", kind), ("result", result)]), count))
    });
    page.family("respool_swaps_total", "counter", "Upgrades, rollbacks and reloads.", swaps);

    let mut time = |name, kind, help, source| {
        page.family(name, kind, help, field(source).map(|time_us| ("", seconds(time_us))));
    };
    let pause = "The longest that a worker served nobody at the last upgrade or rollback.";
    time("respool_last_upgrade_pause_seconds", "gauge", pause, "last_upgrade_pause_us");
    time("process_cpu_seconds_total", "counter", "User and system CPU time.", "cpu_us");
    time("process_start_time_seconds", "gauge", "When the process started.", "start_time_us");
}
