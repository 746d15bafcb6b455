//! The cache of hot reads.

mod freshness;
mod sharing;

use nix::sys::signal::Signal;
use respool_tests::{Client, Cluster, Proxy, ProxyBuilder, Redis, wait_until};

const CACHE: &str = "[cache]\nkeys = ['hot:*']\nmax_age = '1h'";

fn caching(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).config(CACHE)
}

/// Reads until that no longer reaches the backend, which `calls` counts.
#[track_caller]
fn warm(client: &mut Client, line: &str, calls: impl Fn() -> u64) {
    wait_until("the read is cached", || {
        client.run(line);
        let before = calls();
        client.run(line);
        calls() == before
    });
}
