//! A primary, its replica and their sentinels.

use crate::{Flavor, Redis, wait_until};

pub struct Monitored {
    /// The first starts as the primary.
    pub servers: [Redis; 2],
    pub sentinels: Vec<Redis>,
    flavor: Flavor,
}

impl Monitored {
    pub const NAME: &str = "orders";

    pub fn start(flavor: Flavor, sentinels: usize) -> Self {
        let primary = Redis::start_with(flavor, &[]);
        let replica = primary.start_replica();
        let mut group = Self { servers: [primary, replica], sentinels: Vec::new(), flavor };
        (0..sentinels).for_each(|_| group.add_sentinel());
        group
    }

    /// It starts no failover by itself within a test's time.
    pub fn add_sentinel(&mut self) {
        let primary = self.servers.iter().find(|server| server.info("role") == "master").unwrap();
        let (name, port) = (Self::NAME, primary.port.number);
        let config = format!(
            "sentinel monitor {name} 127.0.0.1 {port} 1\nsentinel down-after-milliseconds {name} 120000\n"
        );
        let sentinel = Redis::start_sentinel(self.flavor, &config);
        wait_until("the sentinel knows the replica", || {
            let replicas = sentinel.client().run(&format!("SENTINEL REPLICAS {name}"));
            replicas.items().iter().any(|replica| replica["master-link-status"] == "ok")
        });
        self.sentinels.push(sentinel);
    }

    pub fn addresses(&self) -> Vec<String> {
        self.sentinels.iter().map(Redis::address).collect()
    }

    /// Has a sentinel promote the replica, and waits until it names that as the primary.
    pub fn fail_over(&self, sentinel: usize, replica: usize) {
        let mut client = self.sentinels[sentinel].client();
        wait_until("the failover starts", || {
            client.run(&format!("SENTINEL FAILOVER {}", Self::NAME)) == "OK"
        });
        let port = self.servers[replica].port.number.to_string();
        let ask = format!("SENTINEL GET-MASTER-ADDR-BY-NAME {}", Self::NAME);
        wait_until("the sentinel has switched", || client.run(&ask).items()[1] == port.as_str());
    }
}
