//! Simple requests take a shortcut through the logic, unless they are inline. That must not show.

use respool_tests::{Cluster, Proxy, encode};

use super::{ADMIN, Page, log_in, tenant};

const RULES: &str = "keys = ['k*']\nmax_value_size = 2000";

#[rustfmt::skip]
const LINES: [&str; 16] = [
    "GET k#", "get k#", "GET", "GET forbidden", "SET k# #", "SET k# LARGE", "SET k# TOO-LARGE",
    "SET k# v GET", "INCR k#", "DEL k#", "MGET k#", "MGET k# k1", "RPUSH k# a b", "LRANGE k# 0 -1",
    "ZINCRBY k# 1 m", "PING",
];

/// Runs of one command, as pipelines have them, between others.
fn pipeline(random: &mut fastrand::Rng) -> Vec<String> {
    let mut lines = Vec::new();
    while lines.len() < 300 {
        let line = LINES[random.usize(..LINES.len())].replace("TOO-LARGE", &"x".repeat(2001));
        let line = line.replace("LARGE", &"x".repeat(1500));
        let times = random.usize(1..6);
        lines.extend((0..times).map(|_| line.replace('#', &random.u8(..12).to_string())));
    }
    lines
}

#[test]
fn replies_and_counts_are_the_same_by_either_way() {
    let cluster = Cluster::start();
    let tenants = [tenant("short", RULES), tenant("long", RULES)].concat();
    let proxy = Proxy::to(&cluster.addresses()).config(ADMIN).config(&tenants).start();
    let (mut short, mut long) = (log_in(&proxy, "short"), log_in(&proxy, "long"));
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..10 {
        let lines = pipeline(&mut random);
        let as_array = |line: &String| encode(&Vec::from_iter(line.split(' ')));
        short.write(&Vec::from_iter(lines.iter().flat_map(as_array)));
        long.write((lines.join("\r\n") + "\r\n").as_bytes());
        lines.iter().for_each(|line| assert_eq!(short.read(), long.read(), "{line:.40}"));
    }
    let page = Page::read(&mut log_in(&proxy, "admin"));
    let by_command = ["requests_total", "errors_total"].into_iter().flat_map(|name| {
        ["get", "set", "incr", "lrange"].map(|command| format!("{name} command={command}"))
    });
    let totals = ["tenant_duration_seconds_count", "tenant_reply_bytes_total"].map(String::from);
    for selector in by_command.chain(totals) {
        let sum = |tenant| page.sum(&format!("{selector} tenant={tenant}"));
        assert!(sum("short") > 0 && sum("short") == sum("long"), "{selector}");
    }
    proxy.assert_no_buffers();
}
