//! A proxy's past hour, in fixed memory: its load, and the swaps that it went through.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;

use serde::Serialize;

use crate::prometheus::{Change, Histogram, Sample};
use crate::resp::Value;

const MAX_MARKS: usize = 100;

/// How far back a chart goes, and how many seconds make one of its points.
pub struct Span {
    pub seconds: u64,
    pub step: u64,
}

pub const SPANS: [Span; 4] = [
    Span { seconds: 60, step: 1 },
    Span { seconds: 300, step: 2 },
    Span { seconds: 900, step: 6 },
    Span { seconds: 3600, step: 24 },
];

/// All but the connections and the latency are per second.
#[derive(Clone, Default, Serialize)]
pub struct Load {
    pub requests: f64,
    pub errors: f64,
    bytes_in: f64,
    bytes_out: f64,
    connections: f64,
    #[serde(skip)]
    pub latency: Histogram,
}

impl Load {
    pub fn of(sample: &Sample, change: &Change) -> Self {
        Self {
            requests: change.rate("respool_requests_total", &[]),
            errors: change.rate("respool_errors_total", &[]),
            bytes_in: change.rate("respool_tenant_request_bytes_total", &[]),
            bytes_out: change.rate("respool_tenant_reply_bytes_total", &[]),
            connections: sample.sum("respool_connections", &[]),
            latency: change.histogram("respool_tenant_duration_seconds", &[]),
        }
    }

    /// Quantiles cannot be averaged, so the observations themselves are added, with no weight.
    pub fn add(&mut self, other: &Self, weight: f64) {
        self.add_figures(other, weight);
        self.latency.merge(&other.latency);
    }

    fn add_figures(&mut self, other: &Self, weight: f64) {
        self.requests += other.requests * weight;
        self.errors += other.errors * weight;
        self.bytes_in += other.bytes_in * weight;
        self.bytes_out += other.bytes_out * weight;
        self.connections += other.connections * weight;
    }
}

#[derive(Default)]
pub struct History {
    /// For each span, its points by their first second: how many seconds were seen, and their sum.
    points: [BTreeMap<u64, (u32, Load)>; SPANS.len()],
    pub marks: VecDeque<Mark>,
}

impl History {
    /// A reading covers several seconds if the proxy was slow to answer.
    pub fn record(&mut self, seconds: RangeInclusive<u64>, load: &Load) {
        let last = *seconds.end();
        for (span, points) in SPANS.iter().zip(&mut self.points) {
            let oldest = last.saturating_sub(span.seconds + span.step);
            for second in oldest.max(*seconds.start())..=last {
                let (count, sum) = points.entry(second - second % span.step).or_default();
                *count += 1;
                // Each point gets the reading's observations once.
                let ends_point = second == last || (second + 1) % span.step == 0;
                if ends_point { sum.add(load, 1.0) } else { sum.add_figures(load, 1.0) }
            }
            *points = points.split_off(&oldest);
        }
    }

    /// Adds this proxy's points within `times` to those of others.
    pub fn add_to(&self, total: &mut BTreeMap<u64, Load>, span: usize, times: RangeInclusive<u64>) {
        for (at, (count, sum)) in self.points[span].range(times) {
            total.entry(*at).or_default().add(sum, 1.0 / f64::from(*count));
        }
    }

    pub fn mark(&mut self, marks: impl Iterator<Item = Mark>) {
        self.marks.extend(marks);
        self.marks.drain(..self.marks.len().saturating_sub(MAX_MARKS));
    }
}

#[derive(Clone, Copy, Serialize)]
pub struct Mark {
    pub at: u64,
    kind: &'static str,
    generation: i64,
    pause_us: Option<i64>,
}

/// Where a proxy is among its generations. Swaps show as changes in it, whoever ordered them.
#[derive(Clone, Copy, Default)]
pub struct Standing {
    process_id: i64,
    uptime_seconds: i64,
    active: i64,
    newest: i64,
    newest_pause_us: Option<i64>,
    last_pause_us: Option<i64>,
}

impl Standing {
    pub fn of(generations: &Value, info: &BTreeMap<String, String>) -> Option<Self> {
        let number = |name: &str| info.get(name)?.parse().ok();
        let rows = || generations.items().iter();
        let newest = rows().max_by_key(|row| row.get("generation").int())?;
        Some(Self {
            process_id: number("process_id")?,
            uptime_seconds: number("uptime_seconds")?,
            active: rows()
                .find(|row| row.get("state").text() == "active")?
                .get("generation")
                .int()?,
            newest: newest.get("generation").int()?,
            newest_pause_us: newest.get("pause_us").int(),
            last_pause_us: number("last_upgrade_pause_us"),
        })
    }

    pub fn since(self, before: &Self, at: u64) -> Vec<Mark> {
        let mark = |kind, generation, pause_us| Mark { at, kind, generation, pause_us };
        // In a container, the process has the same id every time.
        if self.process_id != before.process_id || self.uptime_seconds < before.uptime_seconds {
            return vec![mark("restart", self.active, None)];
        }
        let upgraded = self.newest > before.newest;
        let rolled_back = self.active < if upgraded { self.newest } else { before.active };
        let upgrade = upgraded.then(|| mark("upgrade", self.newest, self.newest_pause_us));
        let rollback = rolled_back.then(|| mark("rollback", self.active, self.last_pause_us));
        upgrade.into_iter().chain(rollback).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(requests: f64) -> Load {
        Load { requests, ..Load::default() }
    }

    #[test]
    fn a_point_is_the_mean_over_its_seconds_and_the_sum_over_proxies() {
        let (mut a, mut b, mut total) = (History::default(), History::default(), BTreeMap::new());
        a.record(100..=100, &load(10.0));
        a.record(101..=103, &load(30.0));
        b.record(101..=101, &load(1.0));
        b.record(106..=106, &load(2.0));
        [a, b].iter().for_each(|history| history.add_to(&mut total, 1, 0..=200));
        let points: Vec<_> = total.iter().map(|(at, load)| (*at, load.requests)).collect();
        assert_eq!(points, [(100, 21.0), (102, 30.0), (106, 2.0)]);
    }

    #[test]
    fn a_late_reading_leaves_no_gap_in_the_latency() {
        let now = std::time::Instant::now();
        let text = "respool_tenant_duration_seconds_bucket{le=\"2\"} 1";
        let sample = Sample::parse(text, now).unwrap();
        let (mut history, mut total) = (History::default(), BTreeMap::new());
        let change = sample.since(&Sample::parse("", now).unwrap());
        history.record(10..=12, &Load::of(&sample, &change));
        history.add_to(&mut total, 0, 0..=20);
        let medians: Vec<_> = total.values().map(|load| load.latency.quantile(0.5)).collect();
        assert_eq!(medians, [Some(1.0); 3]);
    }

    #[test]
    fn memory_does_not_grow_with_time() {
        let mut history = History::default();
        for second in 0..8000 {
            history.record(second..=second, &load(1.0));
            history
                .mark([Mark { at: second, kind: "", generation: 1, pause_us: None }].into_iter());
        }
        history.record(8000..=u64::from(u32::MAX), &load(1.0));
        assert!(history.points.iter().all(|points| (60..=152).contains(&points.len())));
        assert_eq!((history.marks.len(), history.marks[0].at), (MAX_MARKS, 7900));
    }

    #[test]
    fn swaps_between_two_readings_are_all_told_apart() {
        let at = |active, newest, uptime_seconds| Standing {
            active,
            newest,
            uptime_seconds,
            ..Standing::default()
        };
        for (before, after, expected) in [
            (at(1, 2, 5), at(1, 2, 6), &[][..]),
            (at(1, 2, 5), at(3, 3, 6), &[("upgrade", 3)]),
            (at(2, 2, 5), at(1, 2, 6), &[("rollback", 1)]),
            (at(1, 1, 5), at(1, 2, 6), &[("upgrade", 2), ("rollback", 1)]),
            (at(2, 2, 5), at(1, 1, 0), &[("restart", 1)]),
        ] {
            let marks = after.since(&before, 0);
            let marks: Vec<_> = marks.iter().map(|mark| (mark.kind, mark.generation)).collect();
            assert_eq!(marks, expected);
        }
    }
}
