//! Posts rates and percentiles in Open-Falcon's JSON format. The first worker does it for all.

use std::collections::BTreeMap;

use respool_abi::{ConnId, Event, Host, Level};
use serde::{Deserialize, Serialize};

use super::histogram::Histogram;
use super::{Family, backends, process, requests};
use crate::backends::names;
use crate::config::metrics::Falcon;
use crate::context::Context;
use crate::state;

/// The counts at the last push, which are too many to park.
const RECORD: &str = "~metrics/falcon";
const TIMEOUT_US: u64 = 10_000_000;
const MAX_HEAD_BYTES: usize = 16 << 10;
const PERCENTILES: [(&str, f64); 3] = [("p50_ms", 0.5), ("p99_ms", 0.99), ("p999_ms", 0.999)];
const PUSHES: Family =
    Family::counter("respool_falcon_pushes_total", &["result"], "Pushes to Open-Falcon.");

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Push {
    /// When the counts were last read. Zero while pushing is off.
    read_us: u64,
    /// Of the push that is under way.
    conn: ConnId,
    /// Only the first of a series of failures is logged.
    failing: bool,
}

/// Requests, errors and durations, by the start of the metrics' names and by their tags.
type Counts = BTreeMap<(String, String), (u64, u64, Histogram)>;

#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Item<'a> {
    endpoint: &'a str,
    metric: String,
    timestamp: u64,
    step: u64,
    value: f64,
    counter_type: &'static str,
    tags: &'a str,
}

impl Push {
    pub fn poll(&mut self, cx: &mut Context) {
        let falcon = cx.config.metrics.falcon.as_ref();
        let (elapsed_us, interval_us) =
            (cx.now_us - self.read_us, falcon.map_or(TIMEOUT_US, |it| it.interval_us));
        if self.conn.0 != 0 && elapsed_us >= TIMEOUT_US.min(interval_us) {
            self.end(cx, Err("no answer in time"));
        }
        let Some(falcon) = falcon else {
            if self.conn.0 == 0 {
                self.read_us = 0;
            }
            return;
        };
        if self.read_us != 0 && elapsed_us < interval_us {
            return;
        }
        let (counts, before) = (read(cx), cx.shell.get_shared(RECORD));
        cx.shell.put_shared(RECORD, &state::encode(&counts), None);
        if std::mem::replace(&mut self.read_us, cx.now_us) != 0
            && let Ok(before) = state::decode(&before.bytes)
        {
            let body = body(cx, falcon, &counts, &before, elapsed_us);
            self.post(cx, falcon, &body);
        }
    }

    fn post(&mut self, cx: &mut Context, falcon: &Falcon, body: &[u8]) {
        let host = names::host_of(&falcon.address).unwrap_or_default();
        self.conn = cx.shell.connect(&falcon.address, falcon.tls, host);
        let head = format!(
            "POST {} HTTP/1.1\r\nHost: {}\r\nContent-Type: application/json\r\n\
             Content-Length: {}\r\nConnection: close\r\n\r\n",
            falcon.path,
            falcon.authority,
            body.len()
        );
        cx.shell.write(self.conn, head.as_bytes());
        cx.shell.write(self.conn, body);
    }

    /// Returns whether the event was the push's. It consumes no input.
    #[inline]
    pub fn takes(&mut self, cx: &mut Context, event: Event) -> bool {
        match event {
            _ if self.conn.0 == 0 => return false,
            Event::Data { conn, bytes } if conn == self.conn => self.read_answer(cx, &bytes),
            Event::Closed { conn, reason } if conn == self.conn => self.end(cx, Err(&reason)),
            Event::InputEnded { conn } if conn == self.conn => {
                self.end(cx, Err("it closed the connection without an answer"))
            }
            _ => return false,
        }
        true
    }

    fn read_answer(&mut self, cx: &mut Context, bytes: &[u8]) {
        let mut headers = [httparse::EMPTY_HEADER; 100];
        let mut response = httparse::Response::new(&mut headers);
        match (response.parse(bytes), response.code) {
            (Ok(httparse::Status::Partial), _) if bytes.len() < MAX_HEAD_BYTES => {}
            (_, Some(200..300)) => self.end(cx, Ok(())),
            (_, Some(code)) => self.end(cx, Err(&format!("it answered with status {code}"))),
            (_, None) => self.end(cx, Err("its answer is not HTTP")),
        }
    }

    /// A push that has failed is not repeated: the next one is more use than an old one.
    fn end(&mut self, cx: &mut Context, outcome: Result<(), &str>) {
        cx.shell.abort(std::mem::take(&mut self.conn));
        PUSHES.with(cx, &[if outcome.is_ok() { "ok" } else { "failed" }]).add(1);
        match (outcome, std::mem::replace(&mut self.failing, outcome.is_err())) {
            (Err(cause), false) => {
                cx.shell.log(Level::Warn, &format!("cannot push to Open-Falcon: {cause}"))
            }
            (Ok(()), true) => cx.shell.log(Level::Info, "pushing to Open-Falcon works again"),
            _ => {}
        }
    }
}

/// A tag's value ends at a comma, and has no escapes.
fn tag(name: &str, value: &str) -> String {
    format!("{name}={}", value.replace([',', '=', ' '], "_"))
}

fn read(cx: &mut Context) -> Counts {
    let mut counts = Counts::from([(("respool".into(), String::new()), Default::default())]);
    let readings = requests::read(cx, None);
    let all = requests::group(&readings, |_| "").into_iter();
    let tenants = requests::group(&readings, |it| it.tenant).into_iter();
    let all = all.map(|(_, totals)| ("respool", String::new(), totals));
    let tenants = tenants.map(|(name, totals)| ("respool.tenant", tag("tenant", name), totals));
    for (start, tags, it) in all.chain(tenants) {
        counts.insert((start.into(), tags), (it.requests, it.errors, it.durations));
    }
    for it in backends::read(cx) {
        let tags = [tag("backend", &it.address), tag("pool", &it.pool)].join(",");
        let errors = it.get(backends::Count::Errors) + it.get(backends::Count::Timeouts);
        counts.insert(("respool.backend".into(), tags), (it.requests(), errors, it.durations));
    }
    counts
}

fn body(
    cx: &mut Context,
    falcon: &Falcon,
    counts: &Counts,
    before: &Counts,
    elapsed_us: u64,
) -> Vec<u8> {
    let status = process::status(cx);
    let endpoint = falcon.endpoint.as_deref().or(status["hostname"].as_str()).unwrap_or_default();
    let (timestamp, step) = (cx.shell.wall_us() / 1_000_000, falcon.interval_us / 1_000_000);
    let tags: Vec<_> = (counts.keys())
        .map(|(_, own)| [own.as_str(), &falcon.tags].join(",").trim_matches(',').to_owned())
        .collect();
    let mut items = Vec::new();
    for ((key, (requests, errors, durations)), tags) in counts.iter().zip(&tags) {
        let old = before.get(key).copied().unwrap_or_default();
        let rate = |new: &u64, old| new.saturating_sub(old) as f64 * 1e6 / elapsed_us as f64;
        let rates = [("rate", rate(requests, old.0)), ("errors", rate(errors, old.1))];
        let durations = durations.since(&old.2);
        let percentiles = (PERCENTILES.into_iter())
            .filter_map(|(name, part)| Some((name, durations.quantile_us(part)? / 1000.0)));
        items.extend(rates.into_iter().chain(percentiles).map(|(name, value)| {
            let metric = format!("{}.{name}", key.0);
            Item { endpoint, metric, timestamp, step, value, counter_type: "GAUGE", tags }
        }));
    }
    serde_json::to_vec(&items).unwrap_or_default()
}
