//! Finds the primary of each group of plain servers, by asking them or their sentinels.
//!
//! No server gets a request before it has itself said that it is a primary. Until then the
//! group's slots belong to a stand-in node that is always down, so requests wait as they would
//! for any failed node.

mod appointed;

use respool_abi::{Host, Level, Shell};
use serde::{Deserialize, Serialize};

pub use self::appointed::Lineage;
use super::link::{Errand, Profile};
use super::node::{Claim, Node, NodeKind};
use super::pool::{Pool, announced_address};
use super::{Backends, NodeId, Place, PoolId, replication};
use crate::config::GroupConfig;
use crate::protocol::frame::Frame;

/// Sentinels speak RESP3 to us, so that one link carries both questions and announcements.
pub const SENTINEL_PROFILE: Profile = Profile { database: 0, resp3: true, user: 0 };
const MAX_SENTINELS: usize = 64;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Group {
    stand_in: NodeId,
    /// The configured servers, or the one that the sentinels name.
    candidates: Vec<NodeId>,
    sentinels: Vec<NodeId>,
    primary: Option<NodeId>,
    /// The one that a fleet's manager had recorded when that was chosen.
    recorded: Option<NodeId>,
    /// Whether it has ever had a primary. From then on only a promoted replica can take over.
    had_primary: bool,
    /// Of the failover that made the primary.
    epoch: u64,
    turn: usize,
}

pub fn set_up(pool: &mut Pool, now_us: u64) {
    pool.reset_slots();
    rearrange(pool, &[], now_us);
}

/// Makes the groups those of the config, where they were those of `old`. A group that has the same
/// servers keeps its primary. Returns whether any has left its place.
pub fn rearrange(pool: &mut Pool, old: &[GroupConfig], now_us: u64) -> bool {
    let mut known: Vec<_> = std::mem::take(&mut pool.groups).into_iter().map(Some).collect();
    let mut shifted = old.len() > pool.config.groups.len();
    for (index, config) in pool.config.groups.clone().into_iter().enumerate() {
        let is_same = |it: &GroupConfig| {
            (&it.name, &it.nodes, &it.primary_name)
                == (&config.name, &config.nodes, &config.primary_name)
        };
        let place = old.iter().position(is_same);
        shifted |= place != Some(index);
        let group = place.and_then(|place| known.get_mut(place)?.take());
        let is_new = group.is_none();
        let group = group.unwrap_or_else(|| new_group(pool, &config, now_us));
        let owner = group.primary.unwrap_or(group.stand_in);
        pool.groups.push(group);
        if is_new {
            hand_over(pool, index, None, "no primary is known yet", now_us);
        }
        for slot in config.slots.iter() {
            pool.assign(slot, owner);
        }
    }
    pool.set_source(pool.config.moving().map(|moving| owner(pool, moving.from)));
    shifted
}

fn new_group(pool: &mut Pool, config: &GroupConfig, now_us: u64) -> Group {
    let stand_in = pool.name_node(&format!("group {}", config.name), now_us).unwrap_or_default();
    pool.node_mut(stand_in).kind = NodeKind::StandIn;
    let named: Vec<_> =
        config.nodes.iter().filter_map(|address| pool.name_node(address, now_us)).collect();
    let group = match config.primary_name {
        Some(_) => Group { sentinels: named, ..Group::default() },
        None => Group { candidates: named, ..Group::default() },
    };
    group.sentinels.iter().for_each(|&node| pool.node_mut(node).kind = NodeKind::Sentinel);
    Group { stand_in, ..group }
}

/// The primary of the group with this index, or its stand-in.
pub fn owner(pool: &Pool, index: usize) -> NodeId {
    pool.groups[index].primary.unwrap_or(pool.groups[index].stand_in)
}

pub fn has(pool: &Pool, index: usize, node: NodeId) -> bool {
    pool.groups.get(index).is_some_and(|group| group.candidates.contains(&node))
}

/// The nodes that must not be forgotten.
pub fn members(pool: &Pool) -> impl Iterator<Item = NodeId> {
    pool.groups.iter().flat_map(|group| group.candidates.iter().copied().chain([group.stand_in]))
}

pub fn sentinels(pool: &Pool) -> impl Iterator<Item = NodeId> {
    pool.groups.iter().flat_map(|group| group.sentinels.iter().copied())
}

pub fn forget(pool: &mut Pool, node: NodeId) {
    pool.groups.iter_mut().for_each(|group| group.sentinels.retain(|&sentinel| sentinel != node));
}

/// Asks about the groups that lack a working primary, or about all. Returns whether any does.
pub fn poll(backends: &mut Backends, shell: &mut Shell, pool_id: PoolId, all: bool) -> bool {
    let mut any_trouble = false;
    for index in 0..backends.pool(pool_id).groups.len() {
        let pool = backends.pool_mut(pool_id);
        pool.groups[index].turn = pool.groups[index].turn.wrapping_add(1);
        let group = &pool.groups[index];
        let is_up = |node: &NodeId| !pool.node(*node).health.is_down();
        let trouble = !group.primary.as_ref().is_some_and(is_up);
        any_trouble |= trouble;
        if !all && !trouble {
            continue;
        }
        let in_turn = || {
            group.sentinels.iter().copied().cycle().skip(group.turn % group.sentinels.len().max(1))
        };
        let sentinel =
            in_turn().take(group.sentinels.len()).find(is_up).or_else(|| in_turn().next());
        for node in group.candidates.clone() {
            replication::ask(backends, shell, Place { pool: pool_id, node });
        }
        if let Some(node) = sentinel {
            ask_sentinel(backends, shell, Place { pool: pool_id, node }, index);
        }
    }
    any_trouble
}

/// A sentinel has announced a failover, so it is the one that knows the outcome.
pub fn handle_announcement(backends: &mut Backends, shell: &mut Shell, from: Place, push: Frame) {
    let words: Vec<_> = push.item(2).text().unwrap_or_default().split(' ').collect();
    let pool = backends.pool(from.pool);
    let named = |&index: &usize| {
        let name = pool.config.groups[index].primary_name.as_deref();
        name.is_some_and(|name| words.contains(&name))
            && pool.groups[index].sentinels.contains(&from.node)
    };
    for index in (0..pool.groups.len()).filter(named).collect::<Vec<_>>() {
        ask_sentinel(backends, shell, from, index);
    }
}

fn ask_sentinel(backends: &mut Backends, shell: &mut Shell, place: Place, index: usize) {
    let name =
        backends.pool(place.pool).config.groups[index].primary_name.clone().unwrap_or_default();
    let Some(link) =
        backends.ensure_shared_link(shell, place, SENTINEL_PROFILE).filter(|link| !link.stalled)
    else {
        return;
    };
    // The epoch first: an address that is read later is at least that new.
    link.run_errand(shell, Errand::FailoverEpoch(index as u16), &["SENTINEL", "MASTER", &name]);
    link.run_errand(
        shell,
        Errand::PrimaryAddress(index as u16),
        &["SENTINEL", "GET-MASTER-ADDR-BY-NAME", &name],
    );
    link.run_errand(shell, Errand::OtherSentinels(index as u16), &["SENTINEL", "SENTINELS", &name]);
}

pub fn handle_epoch(backends: &mut Backends, from: Place, reply: Frame) {
    let epoch = reply.field("config-epoch").text().and_then(|text| text.parse().ok());
    backends.node_mut(from).failover_epoch = epoch.unwrap_or(0);
}

pub fn handle_address(
    backends: &mut Backends,
    shell: &mut Shell,
    from: Place,
    index: usize,
    reply: Frame,
) {
    let (pool, now_us) = (backends.pool_mut(from.pool), shell.now_us());
    let (sentinel, group) = (pool.node(from.node), &pool.groups[index]);
    let epoch = sentinel.failover_epoch;
    let Some(address) = address_in(reply.item(0), reply.item(1), &sentinel.address) else {
        let cause = format!("sentinel {} does not know the primary_name", sentinel.address);
        return pool.node_mut(group.stand_in).health.cause = cause;
    };
    // A sentinel that is behind would lead us back to the old primary. But sentinels that were
    // all set up anew count from zero, so a lower epoch is believed if nothing else works.
    let working = group.primary.is_some_and(|primary| !pool.node(primary).health.is_down());
    let Some(node) =
        pool.name_node(&address, now_us).filter(|_| epoch >= pool.groups[index].epoch || !working)
    else {
        return;
    };
    let group = &mut pool.groups[index];
    group.epoch = epoch;
    if group.candidates != [node] {
        group.candidates = vec![node];
        pool.node_mut(node).claim = Claim::Unknown;
        // What the old primary takes from now on will be lost.
        hand_over(
            pool,
            index,
            None,
            &format!("{address} has yet to say that it is the primary"),
            now_us,
        );
        backends.routes_changed();
        replication::ask(backends, shell, Place { pool: from.pool, node });
    }
}

pub fn handle_sentinels(pool: &mut Pool, from: NodeId, index: usize, reply: Frame, now_us: u64) {
    let asked = pool.node(from).address.clone();
    pool.name_node(&asked, now_us);
    let is_up =
        |other: &Frame| other.field("flags").text().is_some_and(|flags| !flags.contains("down"));
    for other in reply.items().filter(is_up).take(MAX_SENTINELS) {
        let address = address_in(other.field("ip"), other.field("port"), &asked);
        let Some(node) = address.and_then(|address| pool.name_node(&address, now_us)) else {
            continue;
        };
        pool.node_mut(node).kind = NodeKind::Sentinel;
        if !pool.groups[index].sentinels.contains(&node) {
            pool.groups[index].sentinels.push(node);
        }
    }
}

fn address_in(host: Frame, port: Frame, asked: &str) -> Option<String> {
    announced_address(host.text()?, port.text()?.parse().ok()?, asked)
}

/// Notes why the groups of a node cannot tell whether it is their primary.
pub fn explain(pool: &mut Pool, node: NodeId, cause: &str) {
    let undecided = pool
        .groups
        .iter()
        .filter(|group| group.primary.is_none() && group.candidates.contains(&node));
    for stand_in in undecided.map(|group| group.stand_in).collect::<Vec<_>>() {
        cause.clone_into(&mut pool.node_mut(stand_in).health.cause);
    }
}

/// Weighs anew what the groups of a node have said, after it has answered or failed.
pub fn reconsider(backends: &mut Backends, shell: &mut Shell, place: Place) {
    for index in 0..backends.pool(place.pool).groups.len() {
        if backends.pool(place.pool).groups[index].candidates.contains(&place.node) {
            weigh(backends, shell, place.pool, index);
        }
    }
}

/// For when the manager's record has changed.
pub fn reconsider_all(backends: &mut Backends, shell: &mut Shell, pool_id: PoolId) {
    for index in 0..backends.pool(pool_id).groups.len() {
        if backends.pool(pool_id).groups[index].candidates.len() > 1 {
            weigh(backends, shell, pool_id, index);
        }
    }
}

fn weigh(backends: &mut Backends, shell: &mut Shell, pool_id: PoolId, index: usize) {
    let pool = backends.pool_mut(pool_id);
    let recorded = appointed::recorded(pool, index);
    let choice = match recorded {
        Some(recorded) => appointed::choose(pool, index, recorded),
        None => choose(pool, &pool.groups[index]),
    };
    pool.groups[index].recorded = recorded;
    let (primary, cause) = (choice.as_ref().ok().copied(), choice.err().unwrap_or_default());
    let changed = primary != pool.groups[index].primary;
    hand_over(pool, index, primary, &cause, shell.now_us());
    if changed {
        let names = format!("pool {}, group {}", pool.config.name, pool.config.groups[index].name);
        match primary {
            Some(node) => shell
                .log(Level::Info, &format!("{names}: the primary is {}", pool.node(node).address)),
            None => shell.log(Level::Warn, &format!("{names}: {cause}")),
        }
        pool.discovery.refresh_soon();
        backends.routes_changed();
    }
}

fn choose(pool: &Pool, group: &Group) -> Result<NodeId, String> {
    let nodes = || group.candidates.iter().map(|&id| (id, pool.node(id)));
    let claimants: Vec<_> =
        nodes().filter(|(_, it)| it.claim.is_primary() && !it.health.is_down()).collect();
    let current = group.primary.filter(|&primary| pool.node(primary).claim.is_primary());
    let successor = |&(_, node): &(NodeId, &Node)| {
        node.claim == Claim::Promoted || !group.had_primary || group.candidates.len() == 1
    };
    let unheard = nodes().any(|(_, node)| node.claim == Claim::Unknown && !node.health.is_down());
    match (current, &claimants[..]) {
        (Some(current), _) if !pool.node(current).health.is_down() => Ok(current),
        (_, [only]) if !unheard && successor(only) => Ok(only.0),
        (Some(current), _) => Ok(current),
        (None, [(_, a), (_, b), ..]) => {
            Err(format!("both {} and {} say that they are the primary", a.address, b.address))
        }
        (None, _) => Err(match nodes().find(|(_, node)| node.health.is_down()) {
            Some((_, node)) => format!("{}: {}", node.address, node.health.cause),
            None => "no server says that it is the primary".into(),
        }),
    }
}

fn hand_over(pool: &mut Pool, index: usize, primary: Option<NodeId>, cause: &str, now_us: u64) {
    let group = &mut pool.groups[index];
    (group.primary, group.had_primary) = (primary, group.had_primary || primary.is_some());
    let stand_in = group.stand_in;
    let health = &mut pool.node_mut(stand_in).health;
    _ = if primary.is_some() { health.recover() } else { health.fail(now_us, cause) };
    let owner = primary.unwrap_or(stand_in);
    if pool.config.moving().is_some_and(|moving| moving.from == index) {
        pool.set_source(Some(owner));
    }
    for &(first, last) in pool.config.groups[index].slots.clone().ranges() {
        if pool.slots.owner(first) != Some(owner) {
            (first..=last).for_each(|slot| _ = pool.assign(slot, owner));
        }
    }
}
