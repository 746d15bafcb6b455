//! Plugins, mostly through `tests/trial`.

mod commands;
mod faults;
mod loading;
mod replacing;
mod tenants;
mod tutorial;

use respool_tests::{Client, Proxy, ProxyBuilder, Redis, Value, artifacts};

fn with_trial(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).plugins(&["trial"])
}

/// The trial plugin's file, with texts changed into others of the same length.
fn trial_with(changes: &[(&str, &str)]) -> Vec<u8> {
    let mut bytes = std::fs::read(artifacts::plugin("trial")).unwrap();
    for (from, to) in changes {
        let places = 0..bytes.len() - from.len();
        let places: Vec<_> =
            places.filter(|&at| bytes[at..].starts_with(from.as_bytes())).collect();
        assert!(!places.is_empty(), "the plugin has no {from:?}");
        places.iter().for_each(|&at| bytes[at..at + from.len()].copy_from_slice(to.as_bytes()));
    }
    bytes
}

fn load(client: &mut Client, path: &str) -> Value {
    client.call(&["PROXY", "PLUGIN", "LOAD", path])
}

fn loaded_names(client: &mut Client) -> Vec<String> {
    client.run("PROXY PLUGIN LIST").items().iter().map(|row| row["name"].text().into()).collect()
}
