//! Real client libraries, job queues and tools, against a proxy that is upgraded all the time.
//!
//! The programs in `tests/clients` assert on their own results. Each has retries off, fails when
//! it loses a connection, and waits for an upgrade while it watches, blocks, subscribes or caches.

mod exporter;
mod job_queues;
mod libraries;
mod program;
mod redis_cli;
mod redis_rs;

use respool_tests::{Cluster, Proxy, Redis, wait_until};

#[derive(Clone, Copy, PartialEq)]
enum Setup {
    Standalone,
    /// A cluster that the proxy presents as one server.
    Cluster,
    /// A cluster that the proxy presents as a cluster of one node.
    ClusterMode,
}

struct Deployment {
    proxy: Proxy,
    setup: Setup,
    _servers: (Option<Redis>, Option<Cluster>),
}

impl Deployment {
    fn start(setup: Setup) -> Self {
        let redis = (setup == Setup::Standalone).then(Redis::start);
        let cluster = redis.is_none().then(Cluster::start);
        let nodes = redis.iter().chain(cluster.iter().flat_map(|cluster| &cluster.nodes));
        let proxy = Proxy::to(&nodes.map(Redis::address).collect::<Vec<_>>())
            .config(&format!("[server]\ncluster_mode = {}", setup == Setup::ClusterMode))
            .upgrades(true)
            .start();
        Self { proxy, setup, _servers: (redis, cluster) }
    }

    fn url(&self) -> String {
        format!("redis://{}", self.proxy.address())
    }

    fn generation(&self) -> u64 {
        self.proxy.status()["logic_generation"].as_u64().unwrap()
    }

    fn wait_for_upgrade(&self) {
        // The next one may have swapped already, and only not be announced yet.
        let wanted = self.generation() + 2;
        wait_until("the proxy is upgraded", || self.generation() >= wanted);
    }

    fn wait_for_blocked_client(&self) {
        let mut client = self.proxy.client();
        wait_until("a client is blocked", || {
            client.run("INFO clients").info_field("blocked_clients") != "0"
        });
    }
}
