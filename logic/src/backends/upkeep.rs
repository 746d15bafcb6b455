//! What the clock does to links and nodes: timeouts, health checks, and letting go of the unused.

use respool_abi::{ConnId, Host, Shell};

use super::link::{Errand, Link, Profile, Role};
use super::node::Node;
use super::pool::Pool;
use super::{Backends, NodeId, Place, PoolId, discovery, groups, replication};

/// An idle link is pinged this often, so that a dead backend is found before a client finds it.
pub const PING_AFTER_US: u64 = 1_000_000;
/// A manager replaces a frozen primary only once the proxies have noticed it.
const MANAGED_PING_AFTER_US: u64 = 400_000;
const SPARE_LINK_US: u64 = 30_000_000;
/// A node is forgotten when two refreshes, one timeout and this have passed without its name.
const FORGET_US: u64 = 1_000_000;

/// A link whose requests the caller must see to.
pub enum Finding {
    Stalled(ConnId),
    Dead(ConnId, &'static str),
}

/// How long a silent link is kept. While it lives, what follows a timed-out write cannot overtake it.
pub fn patience_us(pool: &Pool) -> u64 {
    5 * pool.config.timeout_us.max(1_000_000)
}

pub fn check(backends: &mut Backends, shell: &mut Shell, now_us: u64) -> Vec<Finding> {
    let mut findings = Vec::new();
    // Looking at a frozen link means decoding it, and only its node's state can end it.
    let is_suspect = |pool: &Pool| {
        (0..).zip(&pool.nodes).any(|(id, node)| {
            !node.address.is_empty() && silent_links_end(pool, id, now_us).is_some()
        })
    };
    let conns = match backends.pools.iter().any(is_suspect) {
        true => backends.links.conns_where(|_| true),
        false => backends.links.awake().map(|link| link.conn).collect(),
    };
    for conn in conns {
        findings.extend(check_link(backends, shell, conn, now_us));
    }
    discovery::heed_primaries(backends, shell);
    for pool in 0..backends.pools.len() as PoolId {
        discovery::poll(backends, shell, pool, now_us);
        replication::poll(backends, shell, pool, now_us);
        check_nodes(backends, shell, pool, now_us, &mut findings);
    }
    findings
}

fn check_link(
    backends: &mut Backends,
    shell: &mut Shell,
    conn: ConnId,
    now_us: u64,
) -> Option<Finding> {
    let link = backends.links.get(conn)?;
    let (place, pool) = (link.place, backends.pool(link.place.pool));
    if link.may_be_silent() {
        return silent_links_end(pool, place.node, now_us).map(|cause| Finding::Dead(conn, cause));
    }
    let (timeout_us, patience_us) = (pool.config.timeout_us, patience_us(pool));
    let is_managed =
        pool.config.primaries_revision != 0 || (pool.config.failover && pool.is_cluster());
    let ping_after_us = if is_managed { MANAGED_PING_AFTER_US } else { PING_AFTER_US };
    let link = backends.links.get_mut(conn)?;
    let silent_us = now_us.saturating_sub(link.heard_us);
    if link.tickets.is_empty() {
        let spare = link.role == Role::Private;
        if link.draining || (spare && silent_us > SPARE_LINK_US) {
            backends.close(shell, conn);
        } else if link.role == Role::Shared && silent_us > ping_after_us {
            link.run_errand(shell, Errand::Ignore, &["PING"]);
        }
        return None;
    }
    if silent_us < timeout_us || is_uploading(link, shell, now_us) {
        return None;
    }
    if link.setup_left > 0 {
        return Some(Finding::Dead(conn, "no answer to a new connection within the timeout"));
    }
    if silent_us > patience_us {
        return Some(Finding::Dead(conn, "it has stopped answering"));
    }
    if !std::mem::replace(&mut link.stalled, true) {
        backends.node_failed(shell, place, "no reply within the timeout");
    }
    Some(Finding::Stalled(conn))
}

/// Why the node's links that block, watch or track have to be given up, if they do.
fn silent_links_end(pool: &Pool, node: NodeId, now_us: u64) -> Option<&'static str> {
    let health = &pool.node(node).health;
    // A cluster's node without slots may be taking one in.
    if (health.is_down() || !pool.is_cluster()) && !pool.is_primary(node) {
        return Some("it is no longer the primary");
    }
    health.fails_fast(now_us, patience_us(pool)).then_some("it has stopped answering")
}

/// A backend that is still taking in a large request is not silent.
fn is_uploading(link: &mut Link, shell: &mut Shell, now_us: u64) -> bool {
    let Some(info) = shell.conn_info(link.conn) else { return false };
    let progressed = std::mem::replace(&mut link.sent_bytes, info.sent_bytes) != info.sent_bytes;
    let uploading = progressed && info.output_bytes > 0 && !link.stalled;
    if uploading {
        link.heard_us = now_us;
    }
    uploading
}

fn check_nodes(
    backends: &mut Backends,
    shell: &mut Shell,
    pool_id: PoolId,
    now_us: u64,
    findings: &mut Vec<Finding>,
) {
    let pool = backends.pool(pool_id);
    let in_use = pool.shards().iter().filter(|_| !pool.retired);
    for node in in_use.map(|shard| shard.node).collect::<Vec<_>>() {
        let place = Place { pool: pool_id, node };
        backends.node_mut(place).named_us = now_us;
        backends.ensure_shared_link(shell, place, Profile::default());
    }
    let pool = backends.pool(pool_id);
    for node in groups::sentinels(pool).filter(|_| !pool.retired).collect::<Vec<_>>() {
        backends.ensure_shared_link(shell, Place { pool: pool_id, node }, groups::SENTINEL_PROFILE);
    }

    for node in 0..backends.pool(pool_id).nodes.len() as NodeId {
        let (pool, place) = (backends.pool(pool_id), Place { pool: pool_id, node });
        let Node { address, named_us, .. } = pool.node(node);
        let stale =
            now_us > named_us + 2 * pool.config.refresh_us + FORGET_US + pool.config.timeout_us;
        if address.is_empty() || !stale || is_wanted(pool, node) {
            continue;
        }
        let links = backends.links.conns_where(|link| link.place == place);
        if links.is_empty() {
            backends.pool_mut(pool_id).forget(node);
        }
        let owes_client =
            |link: &Link| !link.blocked && link.tickets.iter().any(|t| t.client.0 != 0);
        let unused =
            links.into_iter().filter(|&conn| !backends.links.get(conn).is_some_and(owes_client));
        findings.extend(unused.map(|conn| Finding::Dead(conn, "it has left the pool")));
    }

    let pool = backends.pool_mut(pool_id);
    if pool.retired
        && !pool.nodes.is_empty()
        && pool.nodes.iter().all(|node| node.address.is_empty())
    {
        pool.vacate();
    }
}

fn is_wanted(pool: &Pool, node: NodeId) -> bool {
    // While nothing answers, every address that we have is worth keeping.
    let all_down = || pool.shards().iter().all(|shard| pool.node(shard.node).health.is_down());
    let configured = pool.config.addresses().any(|address| *address == pool.node(node).address);
    !pool.retired
        && (configured || all_down() || groups::members(pool).any(|member| member == node))
}
