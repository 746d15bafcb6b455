//! What applications see: every command, as one Redis would answer it.

pub mod differential;

use respool_tests::{Client, Cluster, Flavor, Proxy, Redis, Value, wait_until};

/// A check of a proxy, which is also given the pool's primaries.
type Check<'a> = &'a dyn Fn(&Proxy, &[Redis]);

/// A key on each of three shards, in the order of the shards.
const SPREAD: [&str; 3] = ["b", "c", "a"];

fn on_standalone(flavor: Flavor, check: Check) {
    let redis = Redis::start_with(flavor, &[]);
    let proxy = Proxy::to(&[redis.address()]).start();
    check(&proxy, &[redis]);
    proxy.assert_no_buffers();
}

fn on_cluster(flavor: Flavor, check: Check) {
    let cluster = Cluster::start_with(flavor, &[]);
    let proxy = Proxy::to(&cluster.addresses()).start();
    check(&proxy, &cluster.nodes);
    proxy.assert_no_buffers();
}

fn on_every_pool(check: Check) {
    on_standalone(Flavor::Redis, check);
    on_cluster(Flavor::Redis, check);
}

/// Sends the commands in one write. Each reply must be the text beside it, or, for an error,
/// start with that.
#[track_caller]
fn expect(client: &mut Client, steps: &[(&str, &str)]) {
    let lines: Vec<_> = steps.iter().map(|(line, _)| line).collect();
    for (reply, (line, wanted)) in client.pipeline(&lines).into_iter().zip(steps) {
        let is_the_error = wanted.starts_with('-') && reply.to_string().starts_with(wanted);
        assert!(reply == *wanted || is_the_error, "{line}: {reply} is not {wanted}");
    }
}

/// The sum of a field of INFO over the servers.
fn total(servers: &[Redis], field: &str) -> usize {
    servers.iter().map(|server| server.info(field).parse::<usize>().unwrap()).sum()
}

#[track_caller]
fn wait_for_blocked(servers: &[Redis], count: usize) {
    wait_until("so many are blocked", || total(servers, "blocked_clients") == count);
}

fn sorted(list: &Value) -> Vec<String> {
    let mut items: Vec<_> = list.items().iter().map(Value::to_string).collect();
    items.sort();
    items
}
