//! A pool: its nodes, and which of them serves each key.

use std::cell::OnceCell;

use respool_abi::{Host, Level, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::NodeId;
use super::discovery::Discovery;
use super::groups::Group;
use super::node::{Node, NodeKind};
use super::placement::Placement;
use super::slots::SlotMap;
use crate::commands::learned::Learned;
use crate::commands::{Command, CommandTable};
use crate::config::{GroupConfig, PoolConfig, PoolKind};
use crate::protocol::request::Request;
use crate::state;

const MAX_NODES: usize = 8192;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Pool {
    pub config: PoolConfig,
    /// `None` until a node has said what it is.
    pub kind: Option<PoolKind>,
    /// A reload has replaced or removed it. It only finishes the work that it has.
    pub retired: bool,
    pub nodes: Vec<Node>,
    pub slots: SlotMap,
    /// In the order of the config's.
    pub groups: Vec<Group>,
    pub discovery: Discovery,
    pub server: Server,
    /// The highest that is known to exist.
    pub last_database: u32,
    /// Its error, if a backend does not let our user run transactions.
    pub refuses_multi: Option<String>,
    /// The node that the last move took slots from. Past the last real slot there is one more, by
    /// which it is reached while it still has keys and no slot.
    pub source: Option<NodeId>,
    /// A server has shown that the fleet has left this epoch behind.
    pub past_epoch: Option<u64>,
    /// The config's groups as `groups` still has them, until the instance starts.
    #[serde(skip)]
    pub outdated_groups: Option<Vec<GroupConfig>>,
    /// Its links have logged in with another password, until the instance starts.
    #[serde(skip)]
    pub has_new_password: bool,
    /// A `Vec<Learned>`, kept encoded so that a swap need not read it.
    learned: ByteBuf,
    #[serde(skip)]
    placement: Placement,
    #[serde(skip)]
    learned_table: OnceCell<CommandTable>,
    #[serde(skip)]
    shards: OnceCell<Vec<Shard>>,
}

/// What the backends call themselves.
#[derive(Serialize, Deserialize)]
#[serde(default)]
pub struct Server {
    /// As in HELLO: `redis` or `valkey`, and that product's version.
    pub name: String,
    pub version: String,
    /// As in INFO, where Valkey gives the Redis version that it is compatible with.
    pub redis_version: String,
}

impl Server {
    /// Whether it is Valkey, of this major version or a later one.
    pub fn is_valkey_from(&self, major: u32) -> bool {
        let own = self.version.split('.').next().and_then(|own| own.parse().ok());
        self.name == "valkey" && own >= Some(major)
    }
}

impl Default for Server {
    fn default() -> Self {
        Self { name: "redis".into(), version: "7.0.0".into(), redis_version: "7.0.0".into() }
    }
}

/// A primary, and the first slot that it has. Work for a whole shard is addressed to that slot,
/// so it follows a failover like any other.
#[derive(Clone, Copy)]
pub struct Shard {
    pub slot: u16,
    pub node: NodeId,
}

impl Pool {
    pub fn new(config: PoolConfig) -> Self {
        Self { config, ..Self::default() }
    }

    /// The config must be for the same servers.
    pub fn reconfigure(&mut self, mut config: PoolConfig) {
        self.placement = Placement::new(self.kind, &config);
        let number = |config: &PoolConfig| config.epoch.as_ref().map(|epoch| epoch.number);
        if self.config.moving().is_some_and(|it| it.begun)
            && number(&config) == number(&self.config)
        {
            config.begin_move();
        }
        let old = std::mem::replace(&mut self.config, config);
        self.has_new_password |= old.login.password != self.config.login.password;
        if !self.groups.is_empty()
            && (&old.groups, &old.epoch) != (&self.config.groups, &self.config.epoch)
        {
            self.outdated_groups = Some(old.groups);
        }
    }

    /// Makes an empty slot map, once the pool's kind or scheme is known.
    pub fn reset_slots(&mut self) {
        self.placement = Placement::new(self.kind, &self.config);
        self.slots = SlotMap::new(self.placement.slots());
    }

    /// Empties a retired pool, which frees its index.
    pub fn vacate(&mut self) {
        *self = Self { retired: true, ..Self::default() };
    }

    /// A new pool gets one timeout to answer before requests for it fail.
    #[inline]
    pub fn is_starting(&self, now_us: u64) -> bool {
        self.kind.is_none()
            && !self.retired
            && now_us < self.discovery.started_us + self.config.timeout_us
    }

    /// Whether keys may be on different servers.
    #[inline]
    pub fn is_sharded(&self) -> bool {
        self.slots.len() > 1
    }

    #[inline]
    pub fn is_cluster(&self) -> bool {
        self.kind == Some(PoolKind::Cluster)
    }

    #[inline]
    pub fn slot_of(&self, key: &[u8]) -> u16 {
        self.placement.slot_of(key)
    }

    /// In slot order, which is the same on every proxy.
    pub fn shards(&self) -> &[Shard] {
        self.shards.get_or_init(|| {
            let mut seen = vec![false; self.nodes.len()];
            let owned =
                self.slots.ranges().filter_map(|(slot, _, node)| Some(Shard { slot, node: node? }));
            let source = self.source.filter(|_| self.config.moving().is_some());
            owned
                .chain(source.map(|node| Shard { slot: self.slots.len() as u16, node }))
                .filter(|shard| !std::mem::replace(&mut seen[usize::from(shard.node)], true))
                .collect()
        })
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeId> {
        self.slots
            .owner(slot)
            .or_else(|| self.source.filter(|_| usize::from(slot) == self.slots.len()))
    }

    pub fn set_source(&mut self, node: Option<NodeId>) {
        self.source = node.or(self.source);
        self.shards.take();
    }

    pub fn is_primary(&self, node: NodeId) -> bool {
        self.shards().iter().any(|shard| shard.node == node)
    }

    /// Returns whether that changed the owner.
    pub fn assign(&mut self, slot: u16, node: NodeId) -> bool {
        let changed = self.slots.assign(slot, node);
        if changed {
            self.shards.take();
        }
        changed
    }

    pub fn node(&self, node: NodeId) -> &Node {
        &self.nodes[usize::from(node)]
    }

    pub fn node_mut(&mut self, node: NodeId) -> &mut Node {
        &mut self.nodes[usize::from(node)]
    }

    /// The nodes that an operator is shown.
    pub fn listed_nodes(&self) -> impl Iterator<Item = (NodeId, &Node)> {
        (0..).zip(&self.nodes).filter(|(_, node)| {
            !node.address.is_empty() && (node.kind != NodeKind::StandIn || node.health.is_down())
        })
    }

    pub fn find_node(&self, address: &str) -> Option<NodeId> {
        self.nodes.iter().position(|node| node.address == address).map(|index| index as NodeId)
    }

    /// Finds or adds the node, and keeps it from being forgotten for a while.
    pub fn name_node(&mut self, address: &str, now_us: u64) -> Option<NodeId> {
        let id = self.find_node(address).or_else(|| self.find_node("")).or_else(|| {
            (self.nodes.len() < MAX_NODES).then(|| {
                self.nodes.push(Node::default());
                (self.nodes.len() - 1) as NodeId
            })
        })?;
        let node = self.node_mut(id);
        address.clone_into(&mut node.address);
        node.named_us = now_us;
        Some(id)
    }

    /// Frees the number of a node that has no slots and no links.
    pub fn forget(&mut self, node: NodeId) {
        *self.node_mut(node) = Node::default();
        self.source.take_if(|source| *source == node);
        self.nodes.iter_mut().for_each(|other| other.replication.replicas.retain(|&it| it != node));
        super::groups::forget(self, node);
    }

    pub fn learn(&mut self, commands: &[Learned]) {
        self.learned = state::encode(&commands).into();
        self.learned_table.take();
    }

    pub fn learned_command(&self, request: &Request) -> Option<Command> {
        self.kind?;
        let build = || {
            let learned: Vec<Learned> = state::decode(&self.learned).unwrap_or_default();
            CommandTable::from_learned(&learned, self.is_sharded())
        };
        self.learned_table.get_or_init(build).find_learned(request)
    }

    /// Notes what is wrong with a node's answer. Only the first of a series is logged.
    pub fn complain(&mut self, shell: &mut Shell, complaint: String) {
        if self.discovery.complaint.is_none() {
            shell.log(Level::Warn, &format!("pool {}: {complaint}", self.config.name));
        }
        self.discovery.complaint = Some(complaint);
    }

    /// Why requests cannot be routed yet.
    pub fn trouble(&self) -> String {
        let failed = self.nodes.iter().find(|node| node.health.is_down());
        let cause = match (&self.discovery.complaint, failed) {
            (Some(complaint), _) => complaint.clone(),
            (None, Some(node)) => format!("{}: {}", node.address, node.health.cause),
            (None, None) => "no node has answered yet".into(),
        };
        format!("pool {} is not reachable: {cause}", self.config.name)
    }
}

/// An address as a cluster announces it. An empty host means that of the node that was asked.
pub fn announced_address(host: &str, port: i64, asked: &str) -> Option<String> {
    let port = u16::try_from(port).ok().filter(|&port| port > 0)?;
    match host {
        "?" => None,
        "" if asked.starts_with("unix:") => Some(format!("127.0.0.1:{port}")),
        "" => Some(format!("{}:{port}", asked.rsplit_once(':')?.0)),
        _ if host.len() > 255 => None,
        _ if host.contains(':') && !host.starts_with('[') => Some(format!("[{host}]:{port}")),
        _ => Some(format!("{host}:{port}")),
    }
}
