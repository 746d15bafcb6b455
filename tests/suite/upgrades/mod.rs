//! The life cycle of generations.

mod panics;
mod refusals;
mod releases;
mod replies;

use respool_tests::{Client, CountingLoad, Proxy, ProxyBuilder, Value};

/// These tests make their own upgrades, and count generations.
fn quiet_proxy(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).upgrades(false)
}

/// On both workers, and on all three shards of a cluster.
fn load_on(proxy: &Proxy) -> CountingLoad {
    CountingLoad::start((0..4).map(|_| proxy.client()).collect(), &["{a}", "{b}", "{c}"])
}

fn upgrade_to(client: &mut Client, path: &str) -> Value {
    client.call(&["UPGRADE", path])
}

fn generation(proxy: &Proxy) -> u64 {
    proxy.status()["logic_generation"].as_u64().unwrap()
}

/// The state of each entry of PROXY GENERATIONS.
fn states(client: &mut Client) -> Vec<String> {
    client.run("PROXY GENERATIONS").items().iter().map(|it| it["state"].to_string()).collect()
}
