//! The counter plugin.

mod commands;
mod model;
mod stored_form;
mod writers;

use respool_tests::{Client, Cluster, Flavor, Proxy, ProxyBuilder, Redis, Value};

fn proxy_to(nodes: &[String]) -> ProxyBuilder {
    Proxy::to(nodes).plugins(&["counter"])
}

fn integers(reply: &Value) -> Vec<i64> {
    reply.items().iter().map(Value::integer).collect()
}

#[track_caller]
fn read(client: &mut Client, table: &str, ids: impl IntoIterator<Item = u64>) -> Vec<Vec<i64>> {
    let ids = String::from_iter(ids.into_iter().map(|id| format!(" {id}")));
    client.run(&format!("CTR.MGET {table}{ids}")).items().iter().map(integers).collect()
}

/// Sets a column of new records to 1.
#[track_caller]
fn fill(client: &mut Client, table: &str, column: &str, ids: impl IntoIterator<Item = u64>) {
    let commands = ids.into_iter().map(|id| format!("CTR.INCRBY {table} {id} {column} 1"));
    for reply in client.pipeline(&Vec::from_iter(commands)) {
        assert_eq!(reply, "1");
    }
}
