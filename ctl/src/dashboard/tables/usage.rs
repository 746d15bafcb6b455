//! Traffic by command, and tenants against their limits.

use std::collections::BTreeMap;

use serde::Serialize;

use super::{Merge, p99};
use crate::prometheus::{Change, Filter, Histogram, Sample};
use crate::text::printable;

const MAX_TENANTS: usize = 100;

#[derive(Clone, Default, Serialize)]
pub struct Traffic {
    pub name: String,
    pub requests: f64,
    pub errors: f64,
    #[serde(rename = "p99_us", serialize_with = "p99")]
    pub latency: Histogram,
}

impl Traffic {
    /// `label` is `tenant` or `command`.
    fn of(change: &Change, label: &str, name: &str) -> Self {
        let filter: Filter = &[(label, name)];
        Self {
            name: printable(name),
            requests: change.rate("respool_requests_total", filter),
            errors: change.rate("respool_errors_total", filter),
            latency: change.histogram(&format!("respool_{label}_duration_seconds"), filter),
        }
    }
}

impl Merge for Traffic {
    fn merge(&mut self, other: &Self) {
        self.requests += other.requests;
        self.errors += other.errors;
        self.latency.merge(&other.latency);
    }
}

pub fn commands(sample: &Sample, change: &Change) -> BTreeMap<String, Traffic> {
    let names = sample.values_of("respool_requests_total", "command").into_iter();
    let rows = names.map(|name| (name.to_owned(), Traffic::of(change, "command", name)));
    rows.filter(|(_, row)| row.requests > 0.0).collect()
}

#[derive(Clone, Copy, Serialize)]
struct Meter {
    used: f64,
    limit: Option<f64>,
    /// The part of its limit in use on the proxy where that is most, since each enforces its own.
    fullest: f64,
}

impl Meter {
    fn new(used: f64, limit: Option<f64>) -> Self {
        Self { used, limit, fullest: limit.map_or(0.0, |limit| used / limit.max(1.0)) }
    }

    fn add(&mut self, other: Self) {
        self.used += other.used;
        self.limit = self.limit.zip(other.limit).map(|(ours, theirs)| ours + theirs);
        self.fullest = self.fullest.max(other.fullest);
    }
}

#[derive(Clone, Serialize)]
pub struct Tenant {
    #[serde(flatten)]
    traffic: Traffic,
    rate: Meter,
    bytes: Meter,
    connections: Option<Meter>,
    memory: Option<Meter>,
}

/// Those nearest to one of their limits come first, and then the busiest.
pub fn most_pressed(tenants: &BTreeMap<String, Tenant>) -> Vec<&Tenant> {
    let fullest = |tenant: &Tenant| {
        let meters = [Some(tenant.rate), Some(tenant.bytes), tenant.connections, tenant.memory];
        meters.into_iter().flatten().map(|meter| meter.fullest).fold(0.0, f64::max)
    };
    let mut rows: Vec<_> = tenants.values().collect();
    rows.sort_by(|a, b| {
        fullest(b).total_cmp(&fullest(a)).then(b.traffic.requests.total_cmp(&a.traffic.requests))
    });
    rows.truncate(MAX_TENANTS);
    rows
}

impl Merge for Tenant {
    fn merge(&mut self, other: &Self) {
        self.traffic.merge(&other.traffic);
        self.rate.add(other.rate);
        self.bytes.add(other.bytes);
        match (&mut self.connections, other.connections) {
            (Some(ours), Some(theirs)) => ours.add(theirs),
            (ours, theirs) => *ours = ours.or(theirs),
        }
        // Every proxy estimates the same data.
        let estimates = self.memory.into_iter().chain(other.memory);
        self.memory = estimates.max_by(|a, b| a.fullest.total_cmp(&b.fullest));
    }
}

pub fn tenants(sample: &Sample, change: &Change) -> BTreeMap<String, Tenant> {
    let having = |metric| sample.values_of(metric, "tenant");
    let gauge = |metric| {
        let names = having(metric);
        move |name: &str| names.contains(name).then(|| sample.sum(metric, &[("tenant", name)]))
    };
    let rate_limit = gauge("respool_tenant_rate_limit");
    let byte_limit = gauge("respool_tenant_byte_limit");
    let connections = gauge("respool_tenant_connections");
    let max_connections = gauge("respool_tenant_max_connections");
    let memory = gauge("respool_tenant_memory_bytes");
    let quota = gauge("respool_tenant_quota_bytes");

    let describe = |name: &str| {
        let traffic = Traffic::of(change, "tenant", name);
        let bytes = |metric| change.rate(metric, &[("tenant", name)]);
        let bytes =
            bytes("respool_tenant_request_bytes_total") + bytes("respool_tenant_reply_bytes_total");
        let tenant = Tenant {
            rate: Meter::new(traffic.requests, rate_limit(name)),
            bytes: Meter::new(bytes, byte_limit(name)),
            connections: connections(name).map(|used| Meter::new(used, max_connections(name))),
            memory: memory(name).map(|used| Meter::new(used, quota(name))),
            traffic,
        };
        (name.to_owned(), tenant)
    };
    // The counters of a tenant that was removed stay in the metrics.
    let mut names = having("respool_tenant_connections");
    if names.is_empty() {
        names.insert("default");
    }
    names.into_iter().map(describe).collect()
}

#[cfg(test)]
mod tests {
    use std::time::{Duration, Instant};

    use serde_json::json;

    use super::*;

    fn tenant(requests: u32, memory: u32) -> Tenant {
        let text = format!(
            "respool_requests_total{{tenant=\"a\",command=\"get\"}} {requests}
             respool_tenant_rate_limit{{tenant=\"a\"}} 100
             respool_tenant_connections{{tenant=\"a\"}} 3
             respool_tenant_memory_bytes{{tenant=\"a\"}} {memory}
             respool_tenant_quota_bytes{{tenant=\"a\"}} 1000"
        );
        let start = Instant::now();
        let sample = Sample::parse(&text, start + Duration::from_secs(1)).unwrap();
        tenants(&sample, &sample.since(&Sample::parse("", start).unwrap())).remove("a").unwrap()
    }

    #[test]
    fn of_many_tenants_the_one_at_its_limit_is_first_and_the_busiest_is_next() {
        let idle = (0..1000).map(|n| (format!("t{n}"), tenant(0, 100)));
        let mut all: BTreeMap<_, _> = idle.collect();
        all.extend([("y".into(), tenant(5, 100)), ("z".into(), tenant(1, 990))]);
        let rates: Vec<_> = most_pressed(&all).iter().map(|it| it.traffic.requests).collect();
        assert_eq!((&rates[..3], rates.len()), (&[1.0, 5.0, 0.0][..], MAX_TENANTS));
    }

    #[test]
    fn rates_add_up_over_proxies_but_memory_does_not_and_a_full_proxy_shows() {
        let mut both = tenant(10, 500);
        both.merge(&tenant(100, 250));
        let both = json!(both);
        assert_eq!(both["rate"], json!({ "used": 110.0, "limit": 200.0, "fullest": 1.0 }));
        assert_eq!(both["memory"], json!({ "used": 500.0, "limit": 1000.0, "fullest": 0.5 }));
        assert_eq!(both["connections"], json!({ "used": 6.0, "limit": null, "fullest": 0.0 }));
    }
}
