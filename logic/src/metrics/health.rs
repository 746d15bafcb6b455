//! Whether the proxy can serve.

use crate::backends::link::{Link, Profile};
use crate::backends::pool::Pool;
use crate::backends::{Place, PoolId};
use crate::context::Context;

/// Ready means that no pool is still being reached, and that some primary answers. A dead shard is
/// dead for every proxy, so failing on it would make a load balancer take them all away.
pub fn readiness(cx: &mut Context) -> Result<(), String> {
    if cx.config.is_missing() {
        return Err("it is waiting for its first config from etcd".into());
    }
    let pools = || cx.backends.configured.iter().map(|&pool| cx.backends.pool(pool));
    if let Some(pool) = pools().find(|pool| pool.is_starting(cx.now_us)) {
        return Err(pool.trouble());
    }
    if cx.backends.configured.iter().any(|&pool| has_live_primary(cx, pool)) {
        return Ok(());
    }
    Err(pools().map(Pool::trouble).collect::<Vec<_>>().join("; "))
}

fn has_live_primary(cx: &Context, pool: PoolId) -> bool {
    cx.backends.pool(pool).shards().iter().any(|shard| {
        let place = Place { pool, node: shard.node };
        let link = cx.backends.shared_link(place, Profile::default());
        !cx.backends.node(place).health.is_down()
            && link.and_then(|conn| cx.backends.links.get(conn)).is_some_and(Link::is_ready)
    })
}

/// Whether every slot has a primary that is up.
pub fn is_whole(pool: &Pool) -> bool {
    let is_up = |node| !pool.node(node).health.is_down();
    !pool.shards().is_empty() && pool.slots.ranges().all(|(_, _, owner)| owner.is_some_and(is_up))
}
