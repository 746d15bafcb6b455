//! Backends of every kind, and what clients see when they move, fail and stall.

mod bundles;
mod chaos;
mod edges;
mod failures;
mod memory;
mod names;
mod replicas;
mod resharding;
mod sentinel;
mod sharded;
mod tls;
mod twemproxy;

use respool_tests::{Client, Proxy, Redis, wait_until};

/// A client of each of the two workers, which each have their own view of the backends.
fn on_each_worker(proxy: &Proxy) -> [Client; 2] {
    [(); 2].map(|()| proxy.resp3_client())
}

/// The role and state that PROXY NODES gives for an address.
fn node_state(client: &mut Client, address: &str) -> Option<String> {
    let nodes = client.run("PROXY NODES");
    let node = nodes.items().iter().find(|node| node["address"] == address)?;
    Some(format!("{} {}", node["role"], node["state"]))
}

#[track_caller]
fn wait_for_state(client: &mut Client, address: &str, state: &str) {
    wait_until(&format!("{address} is {state}"), || {
        node_state(client, address).as_deref() == Some(state)
    });
}
