//! What applications see: every command, as one Redis would answer it.
//!
//! A cluster is slow to start, so most files hold a list of checks that share one.

mod blocking;
mod clients;
pub mod differential;
mod keyspace;
mod pubsub;
mod scripts;
mod server;
mod table;
mod tracking;
mod transactions;
mod upgrades;
mod wait;

use respool_tests::{Client, Cluster, Flavor, Proxy, Redis, Value, wait_until};

/// It is given a proxy, and the pool's primaries with no keys in them.
type Check = fn(&Proxy, &[Redis]);

/// A key on each of three shards, in the order of the shards.
const SPREAD: [&str; 3] = ["b", "c", "a"];

fn on_one_server(flavor: Flavor, checks: &[Check]) {
    let redis = Redis::start_with(flavor, &[]);
    run_checks(&Proxy::to(&[redis.address()]).start(), &[redis], checks);
}

fn on_a_cluster(flavor: Flavor, checks: &[Check]) {
    let cluster = Cluster::start_with(flavor, &[]);
    run_checks(&Proxy::to(&cluster.addresses()).start(), &cluster.nodes, checks);
}

fn on_a_sharded_pool(checks: &[Check]) {
    let servers = [(); 3].map(|()| Redis::start());
    run_checks(&shard_over(&servers), &servers, checks);
}

/// Each server has the slots that it would have in a `Cluster`.
fn shard_over(servers: &[Redis; 3]) -> Proxy {
    let group = |(server, slots): (&Redis, _)| {
        format!("{{ nodes = ['{}'], slots = '{slots}' }}", server.address())
    };
    let groups: Vec<_> =
        servers.iter().zip(["0-5460", "5461-10922", "10923-16383"]).map(group).collect();
    let pool = format!("[pools.main]\nkind = 'sharded'\ngroups = [{}]", groups.join(", "));
    Proxy::builder().config(&pool).start()
}

fn run_checks(proxy: &Proxy, servers: &[Redis], checks: &[Check]) {
    for check in checks {
        check(proxy, servers);
        proxy.assert_no_buffers();
        let mut client = proxy.client();
        wait_until("the check's clients have gone", || {
            client.run("CLIENT LIST").text().lines().count() == 1
        });
        client.ok("FLUSHALL");
    }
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

fn calls(servers: &[Redis], command: &str) -> u64 {
    servers.iter().map(|server| server.calls(command)).sum()
}

#[track_caller]
fn wait_for_blocked(servers: &[Redis], count: usize) {
    wait_until("so many are blocked", || total(servers, "blocked_clients") == count);
}

/// Closes the proxy's links of a type, `normal` or `pubsub`, from the servers' side.
fn cut_links(servers: &[Redis], kind: &str) {
    for server in servers {
        server.client().run(&format!("CLIENT KILL TYPE {kind}")).integer();
    }
}

fn sorted(list: &Value) -> Vec<String> {
    let mut items: Vec<_> = list.items().iter().map(Value::to_string).collect();
    items.sort();
    items
}
