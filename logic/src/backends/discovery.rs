//! Finds out what a pool's nodes are, and keeps its slot map current.

use respool_abi::{Host, Level, Shell};
use respool_fleet::Primaries;
use serde::{Deserialize, Serialize};

use super::link::{Errand, Profile};
use super::node::NodeKind;
use super::pool::{Pool, announced_address};
use super::{Backends, NodeId, Place, PoolId, groups, names};
use crate::commands::{CommandTable, learned};
use crate::config::{PoolKind, ReadFrom};
use crate::protocol::frame::Frame;
use crate::state;

/// However many redirects and failures call for a refresh, a worker asks no more often than this.
const LEAST_INTERVAL_US: u64 = 100_000;
/// For `COMMAND`, whose reply is large.
const LEAST_RELEARN_US: u64 = 1_000_000;
const ROUTINE_RELEARN_US: u64 = 300_000_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Discovery {
    /// When the pool was first used. Zero before that.
    pub started_us: u64,
    due_us: u64,
    asked_us: u64,
    relearn_us: u64,
    learned_us: u64,
    routine_us: u64,
    /// Something has gone wrong since the last time.
    called_for: bool,
    last_asked: NodeId,
    /// Of the manager's record of primaries, when the groups were last weighed against it.
    primaries_revision: i64,
    /// What is wrong with the last answer.
    pub complaint: Option<String>,
}

impl Discovery {
    pub fn refresh_soon(&mut self) {
        self.called_for = true;
        self.due_us = self.due_us.min(self.asked_us + LEAST_INTERVAL_US);
    }

    /// The backend may have been replaced by another version, or have loaded a module.
    pub fn relearn_soon(&mut self) {
        self.relearn_us = self.relearn_us.min(self.learned_us + LEAST_RELEARN_US);
        self.due_us = self.due_us.min(self.relearn_us.max(self.asked_us + LEAST_INTERVAL_US));
    }

    pub fn due_us(&self) -> u64 {
        self.due_us
    }
}

/// Follows a change in what a fleet's manager has recorded.
pub fn heed_primaries(backends: &mut Backends, shell: &mut Shell) {
    for pool_id in 0..backends.pools.len() as PoolId {
        let Pool { config, discovery, retired, groups, .. } = backends.pool_mut(pool_id);
        let heeded =
            std::mem::replace(&mut discovery.primaries_revision, config.primaries_revision);
        if heeded != config.primaries_revision && !*retired && !groups.is_empty() {
            groups::reconsider_all(backends, shell, pool_id);
        }
    }
}

/// Asks the next node, if a refresh is due. It does not wait for an earlier answer, so a node
/// that hangs delays nothing.
pub fn poll(backends: &mut Backends, shell: &mut Shell, pool_id: PoolId, now_us: u64) {
    let pool = backends.pool_mut(pool_id);
    if pool.discovery.started_us == 0 {
        add_seeds(pool, shell, now_us);
    }
    if pool.retired || now_us < pool.discovery.due_us {
        return;
    }
    let routine = now_us >= pool.discovery.routine_us;
    let asks_slots = pool.groups.is_empty() && pool.kind != Some(PoolKind::Standalone);
    let relearn = pool.kind.is_none() || now_us >= pool.discovery.relearn_us;
    let node = next_to_ask(pool).filter(|_| asks_slots || relearn);
    let discovery = &mut pool.discovery;
    let called_for = std::mem::take(&mut discovery.called_for);
    (discovery.last_asked, discovery.asked_us) = (node.unwrap_or(discovery.last_asked), now_us);
    if routine {
        discovery.routine_us = now_us + pool.config.refresh_us;
        names::look_up_all(backends, shell, pool_id);
    }
    // A cluster's own answer ends the asking.
    let again =
        groups::poll(backends, shell, pool_id, routine || called_for) || asks_slots || relearn;
    let discovery = &mut backends.pool_mut(pool_id).discovery;
    discovery.due_us = if again { now_us + LEAST_INTERVAL_US } else { discovery.routine_us };

    let place = node.map(|node| Place { pool: pool_id, node });
    let Some(link) =
        place.and_then(|place| backends.ensure_shared_link(shell, place, Profile::default()))
    else {
        return;
    };
    // A slow node is not given the same questions again and again.
    if link.tickets.iter().any(|ticket| matches!(ticket.errand, Errand::Slots | Errand::Commands)) {
        return;
    }
    if relearn {
        link.run_errand(shell, Errand::ServerInfo, &["INFO", "server"]);
        link.run_errand(shell, Errand::TryMulti, &["MULTI"]);
        link.run_errand(shell, Errand::Ignore, &["EXEC"]);
        link.run_errand(shell, Errand::Commands, &["COMMAND"]);
    }
    if asks_slots {
        link.run_errand(shell, Errand::Slots, &["CLUSTER", "SLOTS"]);
    }
}

/// The configured nodes, and those that any worker has found since: a worker that starts afresh
/// after a panic must find the cluster even if every seed is long gone.
fn add_seeds(pool: &mut Pool, shell: &mut Shell, now_us: u64) {
    let found = shell.get_shared(&record_name(pool));
    let found: Vec<String> = state::decode(&found.bytes).unwrap_or_default();
    for address in pool.config.nodes.clone().iter().chain(&found) {
        pool.name_node(address, now_us);
    }
    if !pool.config.groups.is_empty() {
        groups::set_up(pool, now_us);
    }
    pool.discovery.started_us = now_us;
    pool.discovery.last_asked = NodeId::MAX;
}

fn record_name(pool: &Pool) -> String {
    format!("nodes/{}", pool.config.nodes.join(","))
}

fn next_to_ask(pool: &Pool) -> Option<NodeId> {
    let (count, first) = (pool.nodes.len(), usize::from(pool.discovery.last_asked.wrapping_add(1)));
    let in_turn = (0..count).map(|step| ((first + step) % count) as NodeId);
    let mut servers = in_turn
        .filter(|&id| pool.node(id).kind == NodeKind::Server && !pool.node(id).address.is_empty());
    let is_sound = |&id: &NodeId| !pool.node(id).health.is_down() && !is_fenced(pool, id);
    servers.clone().find(is_sound).or_else(|| servers.next())
}

/// A fleet's manager has had it replaced, and it may still believe that it has its slots.
fn is_fenced(pool: &Pool, node: NodeId) -> bool {
    let fenced = pool.config.primaries.fenced.get(Primaries::CLUSTER);
    fenced.is_some_and(|fenced| fenced.contains(&pool.node(node).address))
}

pub fn handle_server_info(pool: &mut Pool, reply: Frame) {
    let field = |name: &str| reply.info_field(name).map(str::to_owned);
    let Some(redis_version) = field("redis_version") else { return };
    let name = field("server_name").unwrap_or_else(|| "redis".into());
    pool.server.version =
        field(&format!("{name}_version")).unwrap_or_else(|| redis_version.clone());
    (pool.server.name, pool.server.redis_version) = (name, redis_version);
}

pub fn handle_commands(pool: &mut Pool, reply: Frame, built_in: &CommandTable, now_us: u64) {
    pool.learn(&learned::from_reply(reply, built_in));
    if !pool.groups.is_empty() {
        pool.kind = pool.config.kind;
    }
    (pool.discovery.learned_us, pool.discovery.relearn_us) = (now_us, now_us + ROUTINE_RELEARN_US);
}

pub fn handle_slots(backends: &mut Backends, shell: &mut Shell, from: Place, reply: Frame) {
    let (pool, now_us) = (backends.pool_mut(from.pool), shell.now_us());
    if is_fenced(pool, from.node) {
        return;
    }
    let outcome = match reply.error() {
        None => adopt_cluster(pool, from.node, reply, now_us),
        Some(error) => adopt_standalone(pool, from.node, &String::from_utf8_lossy(error)),
    };
    let changed = match outcome {
        Ok(changed) => changed,
        Err(complaint) => {
            let complaint = format!("{} {complaint}", pool.node(from.node).address);
            return pool.complain(shell, complaint);
        }
    };
    pool.discovery.complaint = None;
    let lacks_owner = pool.slots.ranges().any(|(_, _, owner)| owner.is_none());
    let has_dead_owner = pool.shards().iter().any(|shard| pool.node(shard.node).health.is_down());
    if !lacks_owner && !has_dead_owner && !pool.discovery.called_for {
        pool.discovery.due_us = pool.discovery.routine_us;
    }
    if changed {
        announce(pool, shell, now_us);
        backends.routes_changed();
    }
}

fn announce(pool: &Pool, shell: &mut Shell, now_us: u64) {
    let primaries: Vec<_> =
        pool.shards().iter().map(|s| pool.node(s.node).address.as_str()).collect();
    let kind = if pool.is_cluster() { "a cluster with primaries" } else { "the server" };
    shell
        .log(Level::Info, &format!("pool {} is {kind} {}", pool.config.name, primaries.join(", ")));
    if pool.is_cluster() {
        let current = pool.nodes.iter().filter(|node| node.named_us == now_us);
        let current: Vec<_> = current.map(|node| &node.address).collect();
        shell.put_shared(&record_name(pool), &state::encode(&current), None);
    }
}

fn adopt_standalone(pool: &mut Pool, node: NodeId, error: &str) -> Result<bool, String> {
    let says_no_cluster = error.starts_with("ERR");
    match pool.kind.or(pool.config.kind) {
        Some(PoolKind::Standalone) => {}
        None if says_no_cluster && pool.config.nodes.len() == 1 => {}
        None if says_no_cluster => {
            return Err("is not in a cluster, so the pool can have only one node".into());
        }
        _ => return Err(format!("answers CLUSTER SLOTS with: {error}")),
    }
    if pool.kind.replace(PoolKind::Standalone).is_none() {
        pool.reset_slots();
    }
    Ok(pool.assign(0, node))
}

/// A slot that the reply leaves out keeps its owner: the node may just not have heard of it yet.
fn adopt_cluster(
    pool: &mut Pool,
    asked: NodeId,
    reply: Frame,
    now_us: u64,
) -> Result<bool, String> {
    if pool.kind.or(pool.config.kind) == Some(PoolKind::Standalone) {
        return Err("is a node of a cluster; set kind = \"cluster\"".into());
    }
    if reply.items().next().is_none() {
        return Err("is in cluster mode but knows of no slots".into());
    }
    if pool.kind.replace(PoolKind::Cluster).is_none() {
        pool.reset_slots();
    }
    let asked = pool.node(asked).address.clone();
    let mut changed = false;
    for range in reply.items() {
        let mut name_node = |node: Frame| {
            let host = node.item(0).text().unwrap_or_default();
            pool.name_node(&announced_address(host, node.item(1).integer()?, &asked)?, now_us)
        };
        // Replicas are named too: after a failover they may be the only ones left to ask.
        let nodes: Vec<_> = range.items().skip(2).map(&mut name_node).collect();
        let slot = |index| u16::try_from(range.item(index).integer()?).ok();
        if let (Some(first), Some(last), Some(&Some(primary))) = (slot(0), slot(1), nodes.first()) {
            (first..=last).for_each(|slot| changed |= pool.assign(slot, primary));
            if pool.config.read_from != ReadFrom::Primary {
                pool.node_mut(primary).replication.replicas =
                    nodes[1..].iter().flatten().copied().collect();
            }
        }
    }
    Ok(changed)
}
