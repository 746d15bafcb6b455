//! Which replicas are fit to be read from.
//!
//! The primary's replication offset is sampled a few times a second. A replica that has reached a
//! sample has every write made before that sample's time, which bounds its lag without trusting
//! any clock but ours.

use std::collections::VecDeque;

use respool_abi::{ConnId, Host, Shell};
use serde::{Deserialize, Serialize};

use super::link::{Errand, Profile};
use super::node::{Claim, NodeKind};
use super::pool::{Pool, announced_address};
use super::{Backends, NodeId, Place, PoolId, groups};
use crate::config::ReadFrom;
use crate::protocol::frame::Frame;
use crate::state::is_default;

/// How many samples are taken within `max_replica_lag`.
const SAMPLES: u64 = 8;
const LEAST_INTERVAL_US: u64 = 20_000;
/// Nodes whose round trips differ by less count as equally near.
const NEAR_US: u64 = 500;

#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Replication {
    /// Of a primary: its replicas, its stream's id, and when it was at which offset.
    #[serde(skip_serializing_if = "is_default")]
    pub replicas: Vec<NodeId>,
    stream: String,
    #[serde(skip_serializing_if = "is_default")]
    samples: VecDeque<(u64, u64)>,
    /// Of a replica: it has all that this primary had at this time.
    #[serde(skip_serializing_if = "is_default")]
    pub in_step: Option<(NodeId, u64)>,
    asked_us: u64,
    round_trip_us: u64,
}

pub fn poll(backends: &mut Backends, shell: &mut Shell, pool_id: PoolId, now_us: u64) {
    let pool = backends.pool(pool_id);
    if pool.config.read_from == ReadFrom::Primary || pool.retired {
        return;
    }
    let interval_us = (pool.config.max_replica_lag_us / SAMPLES).max(LEAST_INTERVAL_US);
    let family =
        |primary: NodeId| pool.node(primary).replication.replicas.iter().copied().chain([primary]);
    let nodes = pool.shards().iter().flat_map(|shard| family(shard.node));
    let due: Vec<_> = nodes
        .filter(|&node| now_us >= pool.node(node).replication.asked_us + interval_us)
        .collect();
    due.into_iter().for_each(|node| ask(backends, shell, Place { pool: pool_id, node }));
}

pub fn ask(backends: &mut Backends, shell: &mut Shell, place: Place) {
    let Some(link) = backends.ensure_shared_link(shell, place, Profile::default()) else { return };
    if link.tickets.iter().all(|ticket| ticket.errand != Errand::Replication) {
        link.run_errand(shell, Errand::Replication, &["INFO", "replication"]);
        backends.node_mut(place).replication.asked_us = shell.now_us();
    }
}

pub fn handle_info(backends: &mut Backends, shell: &mut Shell, from: Place, reply: Frame) {
    let (pool, now_us) = (backends.pool_mut(from.pool), shell.now_us());
    let is_managed = pool.config.failover && !pool.groups.is_empty();
    let node = pool.node_mut(from.node);
    let Some(role) = reply.info_field("role") else {
        let error = String::from_utf8_lossy(reply.error().unwrap_or_default());
        let complaint = format!("{} answers INFO with: {error}", node.address);
        pool.complain(shell, complaint.clone());
        return groups::explain(pool, from.node, &complaint);
    };
    node.claim = match (role, node.claim) {
        ("master", Claim::Replica | Claim::Promoted) => Claim::Promoted,
        ("master", _) => Claim::Primary,
        _ => Claim::Replica,
    };
    if is_managed {
        node.lineage = groups::Lineage::read(reply, &node.address);
    }
    let state = &mut node.replication;
    let round_trip_us = now_us - state.asked_us;
    // Quick to fall and slow to rise, since a slow answer may only have queued behind requests.
    state.round_trip_us = match state.round_trip_us {
        old @ 1.. if old < round_trip_us => old + (round_trip_us - old) / 8,
        _ => round_trip_us.max(1),
    };
    if pool.config.read_from != ReadFrom::Primary {
        if role == "master" {
            sample_primary(pool, from.node, reply, now_us)
        } else {
            check_replica(pool, from.node, reply)
        }
    }
    pool.discovery.complaint.take_if(|_| !pool.groups.is_empty());
    groups::reconsider(backends, shell, from);
}

fn number(reply: Frame, name: &str) -> u64 {
    reply.info_field(name).and_then(|text| text.parse().ok()).unwrap_or(0)
}

fn sample_primary(pool: &mut Pool, primary: NodeId, reply: Frame, now_us: u64) {
    if !pool.is_cluster() {
        let replicas = replicas_of(pool, primary, reply, now_us);
        pool.node_mut(primary).replication.replicas = replicas;
    }
    let state = &mut pool.node_mut(primary).replication;
    let stream = reply.info_field("master_replid").unwrap_or_default();
    if state.stream != stream {
        (state.stream, state.samples) = (stream.into(), VecDeque::new());
    }
    state.in_step = None;
    state.samples.push_front((state.asked_us, number(reply, "master_repl_offset")));
    state.samples.truncate(SAMPLES as usize + 1);
}

/// The other configured servers of its group, or else those that the primary lists.
fn replicas_of(pool: &mut Pool, primary: NodeId, reply: Frame, now_us: u64) -> Vec<NodeId> {
    let own = pool.node(primary).address.clone();
    let group =
        pool.config.groups.iter().find(|group| group.nodes.len() > 1 && group.nodes.contains(&own));
    let listed = |index| {
        let line = reply.info_field(&format!("slave{index}"))?;
        let part = |name: &str| line.split(',').find_map(|pair| pair.strip_prefix(name));
        announced_address(part("ip=")?, part("port=")?.parse().ok()?, &own)
    };
    let addresses: Vec<_> = match group {
        Some(group) => group.nodes.iter().filter(|&node| *node != own).cloned().collect(),
        None => (0..).map_while(listed).collect(),
    };
    addresses.iter().filter_map(|address| pool.name_node(address, now_us)).collect()
}

fn check_replica(pool: &mut Pool, replica: NodeId, reply: Frame) {
    let (stream, offset) = (reply.info_field("master_replid"), number(reply, "slave_repl_offset"));
    let linked = reply.info_field("master_link_status") == Some("up");
    let in_step = pool.shards().iter().filter(|_| linked).find_map(|shard| {
        let primary = &pool.node(shard.node).replication;
        let reached = primary.samples.iter().find(|&&(_, at_offset)| at_offset <= offset);
        reached
            .filter(|_| Some(primary.stream.as_str()) == stream)
            .map(|&(at_us, _)| (shard.node, at_us))
    });
    pool.node_mut(replica).replication.in_step = in_step;
}

pub fn is_fit(pool: &Pool, replica: NodeId, primary: NodeId, now_us: u64) -> bool {
    let node = pool.node(replica);
    let recent = |(of, at_us): (NodeId, u64)| {
        of == primary && now_us <= at_us + pool.config.max_replica_lag_us
    };
    node.kind == NodeKind::Server
        && !node.health.is_down()
        && node.replication.in_step.is_some_and(recent)
}

/// Where a client reads a primary's keys. It stays with one node while nothing changes, so its
/// reads do not jump back and forth in time.
pub fn reader(pool: &Pool, primary: NodeId, client: ConnId, now_us: u64) -> NodeId {
    let nearest = pool.config.read_from == ReadFrom::Nearest;
    let replicas = pool.node(primary).replication.replicas.iter().copied();
    let fit = replicas.filter(|&replica| is_fit(pool, replica, primary, now_us));
    let fit =
        fit.chain(Some(primary).filter(|&primary| nearest && !pool.node(primary).health.is_down()));
    let round_trip_us = |node| if nearest { pool.node(node).replication.round_trip_us } else { 0 };
    let best_us = fit.clone().map(round_trip_us).min().unwrap_or(0);
    let mut good = fit.filter(|&node| round_trip_us(node) <= best_us + NEAR_US);
    good.nth(client.index() % good.clone().count().max(1)).unwrap_or(primary)
}

/// As operators are shown it.
pub fn role(pool: &Pool, node: NodeId, now_us: u64) -> &'static str {
    let serves_reads = |primary| is_fit(pool, node, primary, now_us);
    match pool.node(node).kind {
        super::node::NodeKind::Sentinel => "sentinel",
        _ if pool.is_primary(node) => "primary",
        _ if pool.shards().iter().any(|shard| serves_reads(shard.node)) => "replica",
        _ => "standby",
    }
}
