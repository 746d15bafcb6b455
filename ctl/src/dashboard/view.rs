//! All that the page shows, as `assets/view.d.ts` describes it.

use std::collections::BTreeMap;
use std::sync::Arc;

use serde_json::{Value as Json, json};

use super::history::{Load, SPANS};
use super::lock;
use super::monitor::{Monitor, Watched};
use super::tables::{Tables, micros};
use crate::commands::migrations;

const MAX_MARKS: usize = 200;

/// It lists every proxy, and has the figures of those chosen.
pub fn of(monitor: &Monitor, chosen: &[Arc<Watched>], span: usize) -> Json {
    let mut tables = Tables::default();
    chosen.iter().for_each(|proxy| tables.merge(&lock(&proxy.seen).tables));
    let mut view = tables.to_json();
    view["proxies"] = monitor.proxies().iter().map(|(id, it)| describe(*id, it)).collect();
    let under_way = chosen.iter().flat_map(|proxy| lock(&proxy.seen).migrations.clone());
    view["migrations"] = migrations::add_up(under_way).into();
    // Some proxies have yet to report the current second, and the sum would dip.
    view["series"] = series(chosen, span, monitor.clock.now().saturating_sub(1));
    view
}

fn series(proxies: &[Arc<Watched>], span: usize, to: u64) -> Json {
    let from = to.saturating_sub(SPANS[span].seconds);
    let (mut points, mut latest, mut marks) = (BTreeMap::new(), None::<Load>, Vec::new());
    for proxy in proxies {
        let seen = lock(&proxy.seen);
        seen.history.add_to(&mut points, span, from..=to);
        if let Some(load) = &seen.latest {
            latest.get_or_insert_default().add(load, 1.0);
        }
        let shown = seen.history.marks.iter().filter(|mark| (from..=to).contains(&mark.at));
        marks.extend(shown.map(|mark| (*mark, proxy)));
    }
    marks.sort_by_key(|(mark, _)| mark.at);
    let marks = marks[marks.len().saturating_sub(MAX_MARKS)..].iter().map(|(mark, proxy)| {
        let mut mark = json!(mark);
        mark["proxy"] = proxy.target.to_string().into();
        mark
    });
    json!({
        "from": from,
        "to": to,
        "step": SPANS[span].step,
        "points": points.iter().map(|(at, load)| point(*at, load)).collect::<Json>(),
        "latest": latest.map(|load| point(to, &load)),
        "marks": marks.collect::<Json>(),
    })
}

fn point(at: u64, load: &Load) -> Json {
    let mut point = json!(load);
    point["at"] = at.into();
    for (field, quantile) in [("p50_us", 0.5), ("p99_us", 0.99), ("p999_us", 0.999)] {
        point[field] = micros(&load.latency, quantile).into();
    }
    point
}

fn describe(id: usize, proxy: &Watched) -> Json {
    let seen = lock(&proxy.seen);
    let text = |field: &str| seen.info.get(field).map_or("", String::as_str);
    let number = |field| text(field).parse::<u64>().ok();
    let load = seen.latest.as_ref();
    json!({
        "id": id,
        "address": proxy.target.to_string(),
        "state": seen.state,
        "cause": seen.cause,
        "generation": number("logic_generation"),
        "previous": number("logic_previous_generation"),
        "version": text("logic_version"),
        "sha256": text("logic_sha256"),
        "restart_loads": text("restart_loads"),
        "panics": number("logic_panics"),
        "uptime_seconds": number("uptime_seconds"),
        "workers": number("workers"),
        "connections": number("connections"),
        "buffered_bytes": number("buffered_bytes"),
        "requests": load.map(|load| load.requests),
        "errors": load.map(|load| load.errors),
        "p99_us": load.and_then(|load| micros(&load.latency, 0.99)),
    })
}
