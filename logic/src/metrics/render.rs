//! Every metric, as Prometheus text.

use super::backends::{self, Count};
use super::page::{Page, labels};
use super::requests::{self, Reading, Totals};
use super::{family, health, process};
use crate::backends::replication;
use crate::context::Context;
use crate::tenants::Tenant;
use crate::tenants::meters::{Connections, Rate};

pub fn render(cx: &mut Context) -> String {
    let mut page = Page::default();
    process::write(cx, &mut page);
    write_requests(&requests::read(cx, None), &mut page);
    write_tenants(cx, &mut page);
    write_health(cx, &mut page);
    write_backends(&backends::read(cx), &mut page);
    family::write_all(cx, &mut page);
    page.0
}

fn write_requests(readings: &[Reading], page: &mut Page) {
    let pair = |it: &Reading| labels([("tenant", it.tenant), ("command", it.command)]);
    let pairs: Vec<_> = readings.iter().map(pair).collect();
    let all = || pairs.iter().zip(readings);
    let requests = all().map(|(pair, it)| (pair, it.cells[requests::REQUESTS]));
    page.family("respool_requests_total", "counter", "Commands that clients sent.", requests);
    let errors = all().flat_map(|(pair, it)| {
        it.errors().map(move |(code, count)| ([pair, ",code=\"", code, "\""].concat(), count))
    });
    page.family("respool_errors_total", "counter", "Commands answered with an error.", errors);

    write_groups("tenant", requests::group(readings, |it| it.tenant), page);
    write_groups("command", requests::group(readings, |it| it.command), page);
}

fn write_groups(label: &str, groups: Vec<(&str, Totals)>, page: &mut Page) {
    let names: Vec<_> = groups.iter().map(|&(name, _)| labels([(label, name)])).collect();
    let all = || names.iter().zip(groups.iter().map(|(_, totals)| totals));
    let mut counter = |name: &str, help, value: fn(&Totals) -> u64| {
        let samples = all().map(|(labels, totals)| (labels, value(totals)));
        page.family(&format!("respool_{label}_{name}_total"), "counter", help, samples);
    };
    counter("request_bytes", "Bytes from clients.", |it| it.request_bytes);
    counter("reply_bytes", "Bytes to clients.", |it| it.reply_bytes);
    counter("slow_requests", "Commands that took metrics.slow_time or longer.", |it| it.slow);
    page.histograms(
        &format!("respool_{label}_duration_seconds"),
        "From reading a command to having its reply.",
        all().map(|(labels, totals)| (labels, &totals.durations)),
    );
}

fn write_tenants(cx: &mut Context, page: &mut Page) {
    let (tenants, workers) = (&cx.config.tenants, cx.placement.workers);
    let names: Vec<_> = tenants.iter().map(|it| labels([("tenant", it.name.as_str())])).collect();
    let mut gauge = |name, help, value: &mut dyn FnMut(&Tenant) -> Option<u64>| {
        let samples = names.iter().zip(tenants).filter_map(|(name, it)| Some((name, value(it)?)));
        page.family(&format!("respool_tenant_{name}"), "gauge", help, samples);
    };
    gauge("connections", "Connections that are logged in.", &mut |it| {
        Some(Connections::of(cx.shell, &it.name, workers).total())
    });
    gauge("max_connections", "The tenant's max_connections.", &mut |it| {
        Some(it.max_connections).filter(|&limit| limit < u64::MAX)
    });
    gauge("memory_bytes", "The estimate of the tenant's memory in Redis.", &mut |it| {
        it.quota.map(|_| it.memory(cx.shell))
    });
    gauge("quota_bytes", "The tenant's quota.", &mut |it| it.quota);
    gauge("rate_limit", "Commands a second that are allowed.", &mut |it| {
        it.commands_rate.map(Rate::per_second)
    });
    gauge("byte_limit", "Bytes a second that are allowed.", &mut |it| {
        it.bytes_rate.map(Rate::per_second)
    });
}

fn write_health(cx: &Context, page: &mut Page) {
    let pools = || cx.backends.configured.iter().map(|&pool| cx.backends.pool(pool));
    let ready = pools().map(|pool| {
        (labels([("pool", pool.config.name.as_str())]), u64::from(health::is_whole(pool)))
    });
    page.family("respool_pool_ready", "gauge", "Whether every slot has a live primary.", ready);
    let up = pools().flat_map(|pool| {
        pool.listed_nodes().map(move |(id, node)| {
            let role = replication::role(pool, id, cx.now_us);
            let pairs = [("pool", &*pool.config.name), ("backend", &node.address), ("role", role)];
            (labels(pairs), u64::from(!node.health.is_down()))
        })
    });
    page.family("respool_backend_up", "gauge", "Whether the backend answers.", up);
}

fn write_backends(readings: &[backends::Reading], page: &mut Page) {
    let name = |it: &backends::Reading| labels([("pool", &*it.pool), ("backend", &it.address)]);
    let names: Vec<_> = readings.iter().map(name).collect();
    let all = || names.iter().zip(readings);
    let requests = all().map(|(labels, it)| (labels, it.requests()));
    page.family("respool_backend_requests_total", "counter", "Requests answered.", requests);
    for (name, count, help) in [
        ("errors", Count::Errors, "Error replies that were not retried."),
        ("request_bytes", Count::RequestBytes, "Bytes of clients' requests."),
        ("reply_bytes", Count::ReplyBytes, "Bytes of replies to clients' requests."),
        ("retries", Count::Retries, "Requests taken back to be sent again."),
        ("timeouts", Count::Timeouts, "Requests that got no reply in time."),
        ("link_failures", Count::LinkFailures, "Links that were lost or could not be set up."),
    ] {
        let samples = all().map(|(labels, it)| (labels, it.get(count)));
        page.family(&format!("respool_backend_{name}_total"), "counter", help, samples);
    }
    let redirects = all().flat_map(|(labels, it)| {
        [("moved", Count::Moved), ("ask", Count::Ask)]
            .map(|(kind, count)| (format!("{labels},kind=\"{kind}\""), it.get(count)))
    });
    page.family("respool_backend_redirects_total", "counter", "Redirects followed.", redirects);
    page.histograms(
        "respool_backend_duration_seconds",
        "From sending a request to its reply.",
        all().map(|(labels, it)| (labels, &it.durations)),
    );
}
