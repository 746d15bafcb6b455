//! A real Redis Cluster.

use std::time::Instant;

use crate::process::Port;
use crate::{Flavor, Redis, wait_until};

pub fn slot_of(key: &str) -> u16 {
    let tag = key.split_once('{').and_then(|(_, rest)| rest.split_once('}')).map(|(tag, _)| tag);
    crc16::State::<crc16::XMODEM>::calculate(
        tag.filter(|tag| !tag.is_empty()).unwrap_or(key).as_bytes(),
    ) % 16384
}

/// The first three nodes start as primaries, each with a third of the slots in order. So the keys
/// `b`, `c` and `a` are on nodes 0, 1 and 2.
pub struct Cluster {
    pub nodes: Vec<Redis>,
    pub tls_ports: Vec<Port>,
    bus_ports: Vec<Port>,
    tls: bool,
    flavor: Flavor,
    arguments: Vec<String>,
}

impl Cluster {
    pub fn start() -> Self {
        Self::start_with(Flavor::Redis, &[])
    }

    pub fn start_with(flavor: Flavor, arguments: &[&str]) -> Self {
        Self::form(flavor, arguments.iter().map(|&it| it.to_owned()).collect(), false)
    }

    /// Its nodes announce their TLS ports, and keep a plain one for the harness.
    pub fn start_with_tls(arguments: &[String]) -> Self {
        Self::form(Flavor::Redis, arguments.into(), true)
    }

    fn form(flavor: Flavor, arguments: Vec<String>, tls: bool) -> Self {
        let mut cluster = Self {
            nodes: Vec::new(),
            tls_ports: Vec::new(),
            bus_ports: Vec::new(),
            flavor,
            arguments,
            tls,
        };
        for (index, range) in ["0 5460", "5461 10922", "10923 16383"].into_iter().enumerate() {
            let mut client = cluster.spawn_node().client();
            client.ok(&format!("CLUSTER SET-CONFIG-EPOCH {}", index + 1));
            client.ok(&format!("CLUSTER ADDSLOTSRANGE {range}"));
            cluster.meet(index);
        }
        cluster.wait_until_settled();
        cluster
    }

    fn spawn_node(&mut self) -> &Redis {
        let bus = Port::claim();
        let bus_number = bus.number.to_string();
        let mut arguments = vec!["--cluster-enabled", "yes", "--cluster-port", &bus_number];
        arguments.extend(self.arguments.iter().map(String::as_str));
        self.tls_ports.extend(self.tls.then(Port::claim));
        let tls_port = self.tls_ports.last().map(|port| port.number.to_string());
        arguments
            .extend(tls_port.iter().flat_map(|port| ["--tls-cluster", "yes", "--tls-port", port]));
        self.nodes.push(Redis::start_with(self.flavor, &arguments));
        self.bus_ports.push(bus);
        &self.nodes[self.nodes.len() - 1]
    }

    fn meet(&self, index: usize) {
        let (port, bus) = (self.nodes[index].port.number, self.bus_ports[index].number);
        for other in &self.nodes[..index] {
            other.client().ok(&format!("CLUSTER MEET 127.0.0.1 {port} {bus}"));
        }
    }

    /// Adds a primary with no slots. Returns its index.
    pub fn add_node(&mut self) -> usize {
        self.spawn_node();
        self.meet(self.nodes.len() - 1);
        self.wait_until_settled();
        self.nodes.len() - 1
    }

    /// Returns the replica's index, once it is in step and every node knows of it.
    pub fn add_replica(&mut self, primary: usize) -> usize {
        let replica = self.add_node();
        self.nodes[replica].client().ok(&format!("CLUSTER REPLICATE {}", self.id(primary)));
        wait_until("the replica is in step", || {
            self.nodes[replica].info("master_link_status") == "up"
        });
        let (id, asked) = (self.id(replica), format!("CLUSTER REPLICAS {}", self.id(primary)));
        for node in &self.nodes {
            wait_until("all know the replica", || {
                node.client().run(&asked).to_string().contains(&id)
            });
        }
        // Until it has replicated something, CLUSTER SLOTS leaves it out.
        self.nodes[primary].client().run("FUNCTION FLUSH");
        replica
    }

    pub fn wait_until_settled(&self) {
        for node in &self.nodes {
            wait_until("the cluster is settled", || {
                let mut client = node.client();
                let nodes = client.run("CLUSTER NODES");
                client.run("CLUSTER INFO").info_field("cluster_state") == "ok"
                    && nodes.text().lines().count() == self.nodes.len()
                    && !nodes.text().contains("handshake")
            });
        }
    }

    /// Waits until all nodes serve and name the same primary for every slot.
    pub fn wait_until_agreed(&self) {
        let primaries = |node: &Redis| {
            let slots = node.client().run("CLUSTER SLOTS");
            slots.items().iter().map(|range| range.items()[..3].to_vec()).collect::<Vec<_>>()
        };
        wait_until("the nodes agree", || {
            self.nodes.iter().all(|node| primaries(node) == primaries(&self.nodes[0]))
        });
        self.wait_until_settled();
    }

    /// `mode` is empty for a planned failover, or `TAKEOVER`.
    pub fn fail_over(&self, replica: usize, mode: &str) {
        let mut client = self.nodes[replica].client();
        wait_until("the replica is promoted", || {
            if client.run("INFO replication").info_field("role") == "master" {
                return true;
            }
            // A planned failover is given up if it takes five seconds, and then has to be asked for again.
            client.run(format!("CLUSTER FAILOVER {mode}").trim_end());
            let asked = Instant::now();
            wait_until("it ends", || {
                client.run("INFO replication").info_field("role") == "master"
                    || asked.elapsed().as_secs() > 5
            });
            false
        });
    }

    pub fn id(&self, node: usize) -> String {
        self.nodes[node].client().run("CLUSTER MYID").text().into()
    }

    pub fn addresses(&self) -> Vec<String> {
        self.nodes.iter().map(Redis::address).collect()
    }

    /// The sum of `Redis::calls` over all nodes.
    pub fn calls(&self, command: &str) -> u64 {
        self.nodes.iter().map(|node| node.calls(command)).sum()
    }

    pub fn begin_move(&self, slot: u16, from: usize, to: usize) {
        self.nodes[to].client().ok(&format!("CLUSTER SETSLOT {slot} IMPORTING {}", self.id(from)));
        self.nodes[from].client().ok(&format!("CLUSTER SETSLOT {slot} MIGRATING {}", self.id(to)));
    }

    pub fn move_key(&self, key: &str, from: usize, to: usize) {
        let port = self.nodes[to].port.number.to_string();
        let reply =
            self.nodes[from].client().call(&["MIGRATE", "127.0.0.1", &port, key, "0", "30000"]);
        assert!(!reply.is_error(), "{reply}");
    }

    /// Moves the keys that are left, and tells every primary.
    pub fn finish_move(&self, slot: u16, from: usize, to: usize) {
        let mut source = self.nodes[from].client();
        while let keys @ [_, ..] = source.run(&format!("CLUSTER GETKEYSINSLOT {slot} 100")).items()
        {
            keys.iter().for_each(|key| self.move_key(key.text(), from, to));
        }
        let others = (0..self.nodes.len()).filter(|&node| node != from && node != to);
        let assign = format!("CLUSTER SETSLOT {slot} NODE {}", self.id(to));
        for node in [to, from].into_iter().chain(others) {
            // A replica refuses, and hears of it from its primary.
            let reply = self.nodes[node].client().run(&assign);
            assert!(reply == "OK" || node != to, "{reply}");
        }
    }

    pub fn move_slot(&self, slot: u16, from: usize, to: usize) {
        self.begin_move(slot, from, to);
        self.finish_move(slot, from, to);
    }
}
