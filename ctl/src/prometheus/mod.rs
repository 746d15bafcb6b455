//! Samples of a proxy's metrics, and what changed between two.
//!
//! A *filter* is a list of labels with the values that they must have. What matches is summed.

mod index;

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

use self::index::{Index, Labels};

pub type Filter<'a> = &'a [(&'a str, &'a str)];

/// Every series at one moment.
#[derive(Clone)]
pub struct Sample {
    taken: Instant,
    metrics: BTreeMap<String, Metric>,
}

/// The series of one name. The index gives their places in `values`.
#[derive(Clone)]
struct Metric {
    index: Arc<Index>,
    values: Vec<f64>,
}

impl Sample {
    /// Reads Prometheus's text format.
    pub fn parse(text: &str, taken: Instant) -> Result<Self> {
        let mut metrics = BTreeMap::<&str, (Index, Vec<f64>)>::new();
        for (number, line) in (1..).zip(text.lines().map(str::trim)) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let (name, labels, value) = parse_line(line)
                .with_context(|| format!("line {number} of the metrics is malformed"))?;
            let (index, values) = metrics.entry(name).or_default();
            match values.get_mut(index.add(labels)) {
                Some(earlier) => *earlier = value,
                None => values.push(value),
            }
        }
        let metrics = metrics
            .into_iter()
            .map(|(name, (index, values))| (name.into(), Metric { index: index.into(), values }));
        Ok(Self { taken, metrics: metrics.collect() })
    }

    pub fn sum(&self, name: &str, filter: Filter) -> f64 {
        let Some(Metric { index, values }) = self.metrics.get(name) else { return 0.0 };
        index.matching(filter).into_iter().fold(0.0, |sum, place| sum + values[place])
    }

    /// The values that a label has in a metric.
    pub fn values_of(&self, name: &str, label: &str) -> BTreeSet<&str> {
        self.metrics.get(name).into_iter().flat_map(|it| it.index.values_of(label)).collect()
    }

    /// How much each counter has grown. One that has shrunk was restarted, and counts from zero.
    pub fn since(&self, earlier: &Self) -> Change {
        let mut growth = self.clone();
        for (name, Metric { index, values }) in &mut growth.metrics {
            let Some(before) = earlier.metrics.get(name) else { continue };
            for (here, there) in index.shared_with(&before.index) {
                if before.values[there] <= values[here] {
                    values[here] -= before.values[there];
                }
            }
        }
        Change { growth, elapsed: self.taken.saturating_duration_since(earlier.taken) }
    }
}

/// What happened between two samples. It means nothing for gauges.
pub struct Change {
    growth: Sample,
    elapsed: Duration,
}

impl Change {
    /// A counter's growth per second.
    pub fn rate(&self, name: &str, filter: Filter) -> f64 {
        if self.elapsed.is_zero() {
            return 0.0;
        }
        self.growth.sum(name, filter) / self.elapsed.as_secs_f64()
    }

    /// What a histogram observed. `name` is without `_bucket`.
    pub fn histogram(&self, name: &str, filter: Filter) -> Histogram {
        let mut histogram = Histogram::default();
        if let Some(Metric { index, values }) = self.growth.metrics.get(&format!("{name}_bucket")) {
            for place in index.matching(filter) {
                if let Some(bound) = index.bound(place) {
                    histogram.add(bound, values[place]);
                }
            }
        }
        histogram
    }
}

/// Upper bounds in rising order, each with the count of all observations up to it.
#[derive(Clone, Default)]
pub struct Histogram(Vec<(f64, f64)>);

impl Histogram {
    fn add(&mut self, bound: f64, count: f64) {
        match self.0.binary_search_by(|(known, _)| known.total_cmp(&bound)) {
            Ok(index) => self.0[index].1 += count,
            Err(index) => self.0.insert(index, (bound, count)),
        }
    }

    /// Adds another proxy's observations, which have the same bounds.
    pub fn merge(&mut self, other: &Self) {
        other.0.iter().for_each(|&(bound, count)| self.add(bound, count));
    }

    /// Interpolates within a bucket, as Prometheus does. `None` if nothing was observed.
    pub fn quantile(&self, quantile: f64) -> Option<f64> {
        let total = self.0.last().map(|(_, count)| *count).filter(|total| *total > 0.0)?;
        let rank = quantile * total;
        let (mut floor, mut below) = (0.0, 0.0);
        for &(bound, count) in &self.0 {
            if count >= rank && count > below && bound.is_finite() {
                return Some(floor + (bound - floor) * (rank - below) / (count - below));
            }
            if bound.is_finite() {
                (floor, below) = (bound, count);
            }
        }
        Some(floor)
    }
}

fn parse_line(line: &str) -> Option<(&str, Labels<'_>, f64)> {
    let (name, mut rest) = line.split_at(line.find(['{', ' ', '\t'])?);
    let mut labels = Labels::new();
    if let Some(mut inside) = rest.trim_start().strip_prefix('{') {
        rest = loop {
            inside = inside.trim_start_matches([',', ' ']);
            if let Some(after) = inside.strip_prefix('}') {
                break after;
            }
            let (label, quoted) = inside.split_once('=')?;
            let value;
            (value, inside) = unquote(quoted.trim_start())?;
            labels.push((label.trim(), value));
        };
    }
    Some((name, labels, rest.split_whitespace().next()?.parse().ok()?))
}

/// The string at the start of `text`, and what follows it.
fn unquote(text: &str) -> Option<(Cow<'_, str>, &str)> {
    let text = text.strip_prefix('"')?;
    let (plain, rest) = text.split_at(text.find(['"', '\\'])?);
    if let Some(after) = rest.strip_prefix('"') {
        return Some((plain.into(), after));
    }
    let (mut value, mut chars) = (plain.to_owned(), rest.chars());
    loop {
        value.push(match chars.next()? {
            '"' => return Some((value.into(), chars.as_str())),
            '\\' => chars.next().map(|c| if c == 'n' { '\n' } else { c })?,
            c => c,
        });
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(before: &str, after: &str) -> Change {
        let start = Instant::now();
        let after = Sample::parse(after, start + Duration::from_secs(2)).unwrap();
        after.since(&Sample::parse(before, start).unwrap())
    }

    #[test]
    fn labels_may_hold_anything() {
        let text = "# HELP n x\nn{a=\"} \\\"\\\\\\n,\",b=\"1\",} 2 1700000\nn{b=\"1\"} 3\nn 1e1\n";
        let sample = Sample::parse(text, Instant::now()).unwrap();
        assert_eq!(sample.values_of("n", "a"), ["} \"\\\n,"].into());
        assert_eq!((sample.sum("n", &[("b", "1")]), sample.sum("n", &[])), (5.0, 15.0));
        for bad in ["n", "n{a=\"1} 2", "n{a=1} 2", "n x"] {
            assert!(Sample::parse(bad, Instant::now()).is_err(), "{bad}");
        }
    }

    #[test]
    fn new_and_restarted_counters_count_from_zero() {
        let change =
            change("n{t=\"a\"} 10\nn{t=\"b\"} 90", "n{t=\"a\"} 30\nn{t=\"b\"} 4\nn{t=\"c\"} 6");
        assert_eq!(["a", "b", "c"].map(|t| change.rate("n", &[("t", t)])), [10.0, 2.0, 3.0]);
    }

    #[test]
    fn a_series_is_known_by_its_labels_in_any_order() {
        let change = change(
            "n{a=\"1\",b=\"1\"} 10\nn{a=\"1\",b=\"2\"} 20\nn{a=\"2\",b=\"1\"} 30",
            "n{b=\"1\",a=\"2\"} 38\nn{b=\"2\",a=\"1\"} 24\nn{b=\"1\",a=\"1\"} 12",
        );
        let filters: [Filter; 5] = [
            &[],
            &[("a", "1")],
            &[("a", "1"), ("b", "2")],
            &[("a", "2"), ("b", "2")],
            &[("c", "1")],
        ];
        assert_eq!(filters.map(|filter| change.rate("n", filter)), [7.0, 3.0, 2.0, 0.0, 0.0]);
    }

    #[test]
    fn quantiles_cover_only_the_time_between_the_samples() {
        let buckets = |[a, b, c]: [u32; 3]| {
            format!(
                "h_bucket{{le=\"2\"}} {a}\nh_bucket{{le=\"10\"}} {b}\nh_bucket{{le=\"+Inf\"}} {c}"
            )
        };
        let before = buckets([1000, 1000, 1000]);
        let histogram = change(&before, &buckets([1050, 1090, 1100])).histogram("h", &[]);
        let quantiles = [0.25, 0.7, 0.99].map(|quantile| histogram.quantile(quantile));
        assert_eq!(quantiles, [Some(1.0), Some(6.0), Some(10.0)]);
        assert_eq!(change(&before, &before).histogram("h", &[]).quantile(0.5), None);
    }
}
