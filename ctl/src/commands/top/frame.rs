//! One frame of `top`: the proxies' readings added up, and laid out.

use std::collections::BTreeSet;
use std::time::SystemTime;

use serde_json::{Value as Json, json};

use super::{Reading, Watched};
use crate::commands::lists::{PROXY, with};
use crate::output::Kind::{Bytes, Count, Microseconds, Rate, Share, Text};
use crate::output::{Column, table};
use crate::prometheus::{Filter, Histogram};

const TRAFFIC: [Column; 6] = [
    Column("REQ/S", "requests_per_second", Rate),
    Column("ERR/S", "errors_per_second", Rate),
    Column("P50", "p50_us", Microseconds),
    Column("P99", "p99_us", Microseconds),
    Column("IN/S", "request_bytes_per_second", Bytes),
    Column("OUT/S", "reply_bytes_per_second", Bytes),
];

const PROCESS: [Column; 4] = [
    Column("CLIENTS", "connections", Count),
    Column("CPU", "cpu", Share),
    Column("GENERATION", "generation", Count),
    Column("", "error", Text),
];

const HOT_KEYS: [Column; 3] = [
    Column("USES/S", "rate", Count),
    Column("TENANT", "tenant", Text),
    Column("HOT KEY", "key", Text),
];

/// A table's name in JSON, and its first column, whose field is the label in the metrics.
const BREAKDOWNS: [(&str, Column); 3] = [
    ("tenants", Column("TENANT", "tenant", Text)),
    ("commands", Column("COMMAND", "command", Text)),
    ("backends", Column("BACKEND", "backend", Text)),
];

pub fn summarize(watched: &[Watched]) -> Json {
    let readings: Vec<_> =
        watched.iter().filter_map(|it| Some(&it.result.as_ref().ok()?.1)).collect();
    let mut frame = json!({
        "time": humantime::format_rfc3339_millis(SystemTime::now()).to_string(),
        "proxies": watched.iter().map(proxy).collect::<Json>(),
    });
    for (name, Column(_, label, _)) in BREAKDOWNS {
        frame[name] = breakdown(&readings, label).into();
    }
    with(frame, "hot_keys", hot_keys(&readings))
}

fn proxy(watched: &Watched) -> Json {
    let reading = match &watched.result {
        Ok((_, reading)) => reading,
        Err(error) => return json!({ "proxy": watched.proxy, "error": error.to_string() }),
    };
    let row = json!({
        "proxy": watched.proxy,
        "connections": reading.sample.sum("respool_connections", &[]) as u64,
        "generation": reading.sample.sum("respool_generation", &[]) as u64,
        "cpu": reading.change.as_ref().map(|it| it.rate("process_cpu_seconds_total", &[])),
    });
    if reading.change.is_some() { with_traffic(row, &[reading], "tenant", &[]) } else { row }
}

/// The names of the counters of requests and errors that have a label.
fn counters(label: &str) -> [&'static str; 2] {
    match label {
        "backend" => ["respool_backend_requests_total", "respool_backend_errors_total"],
        _ => ["respool_requests_total", "respool_errors_total"],
    }
}

fn with_traffic(mut row: Json, readings: &[&Reading], label: &str, filter: Filter) -> Json {
    let changes = || readings.iter().filter_map(|reading| reading.change.as_ref());
    let rate = |name: &str| changes().fold(0.0, |sum, change| sum + change.rate(name, filter));
    let [requests, errors] = counters(label);
    row["requests_per_second"] = rate(requests).into();
    row["errors_per_second"] = rate(errors).into();
    for bytes in ["request_bytes", "reply_bytes"] {
        row[format!("{bytes}_per_second")] = rate(&format!("respool_{label}_{bytes}_total")).into();
    }
    let (mut durations, name) = (Histogram::default(), format!("respool_{label}_duration_seconds"));
    changes().for_each(|change| durations.merge(&change.histogram(&name, filter)));
    for (field, quantile) in [("p50_us", 0.5), ("p99_us", 0.99), ("p999_us", 0.999)] {
        row[field] = durations.quantile(quantile).map(|seconds| (seconds * 1e6) as u64).into();
    }
    row
}

/// The busiest first. What was idle is left out.
fn breakdown(readings: &[&Reading], label: &str) -> Vec<Json> {
    let [requests, _] = counters(label);
    let names: BTreeSet<_> =
        readings.iter().flat_map(|reading| reading.sample.values_of(requests, label)).collect();
    let row = |name| with_traffic(json!({ label: name }), readings, label, &[(label, name)]);
    busiest_first(names.into_iter().map(row).collect(), "requests_per_second")
}

fn hot_keys(readings: &[&Reading]) -> Vec<Json> {
    let mut rows: Vec<Json> = Vec::new();
    for hot in readings.iter().flat_map(|reading| &reading.hot_keys) {
        let (tenant, key, rate) = (&hot["tenant"], &hot["key"], hot["rate"].as_u64().unwrap_or(0));
        match rows.iter_mut().find(|row| row["tenant"] == *tenant && row["key"] == *key) {
            Some(row) => {
                row["rate"] = rate.saturating_add(row["rate"].as_u64().unwrap_or(0)).into()
            }
            None => rows.push(json!({ "tenant": tenant, "key": key, "rate": rate })),
        }
    }
    busiest_first(rows, "rate")
}

fn busiest_first(mut rows: Vec<Json>, field: &str) -> Vec<Json> {
    let rate = |row: &Json| row[field].as_f64().unwrap_or(0.0);
    rows.retain(|row| rate(row) > 0.0);
    rows.sort_by(|a, b| rate(b).total_cmp(&rate(a)));
    rows
}

/// The tables, each cut to the most rows with which all fit into `height` lines.
pub fn tables(frame: &Json, height: usize) -> String {
    let rows = |name: &str| frame[name].as_array().map_or(&[][..], Vec::as_slice);
    let proxies = rows("proxies");
    let process = if proxies.iter().any(|row| row["error"].is_string()) { 4 } else { 3 };
    let mut parts = vec![([&[PROXY], &TRAFFIC[..], &PROCESS[..process]].concat(), proxies)];
    parts.extend(BREAKDOWNS.map(|(name, first)| ([&[first], &TRAFFIC[..]].concat(), rows(name))));
    parts.push((HOT_KEYS.into(), rows("hot_keys")));
    parts.retain(|(_, rows)| !rows.is_empty());

    let lines = |most: usize| parts.iter().map(|(_, rows)| 2 + rows.len().min(most)).sum::<usize>();
    let longest = parts.iter().map(|(_, rows)| rows.len()).max().unwrap_or(0);
    let most = (1..=longest).rfind(|&most| lines(most) - 1 <= height).unwrap_or(1);
    let tables = parts.iter().map(|(columns, rows)| table(columns, &rows[..rows.len().min(most)]));
    tables.collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_long_table_gives_way_to_the_others() {
        let commands: Json = (0..100).map(|n| json!({ "command": format!("c{n}") })).collect();
        let frame =
            json!({ "proxies": [{}], "commands": commands, "hot_keys": [{ "key": "last" }] });
        let text = tables(&frame, 24);
        assert_eq!(text.lines().count(), 24);
        assert!(
            text.contains("c16") && !text.contains("c17") && text.ends_with("last\n"),
            "{text}"
        );
    }
}
