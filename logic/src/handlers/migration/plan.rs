//! The migration of the client at hand, as the config has it at this moment.

use crate::backends::PoolId;
use crate::config::Routes;
use crate::context::{Context, Target};
use crate::metrics::Family;
use crate::migration::backlog::Backlog;
use crate::migration::{Stage, band, counts};

const LEAST_LEASE_US: u64 = 10_000_000;

#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub tenant: &'a str,
    pub prefix: &'a [u8],
    pub stage: &'a Stage,
    pub old: PoolId,
    pub new: PoolId,
    routes: &'a Routes,
}

impl<'a> Plan<'a> {
    #[inline]
    pub fn of(cx: &Context<'a, '_>) -> Option<Self> {
        let migration = cx.routes.migration.as_deref()?;
        Some(Self {
            tenant: &migration.tenant,
            prefix: &migration.prefix,
            stage: &migration.stage,
            old: cx.pool_id(),
            new: cx.backends.configured[migration.to],
            routes: cx.routes,
        })
    }

    fn is_below(self, percent: u8, key: &[u8]) -> bool {
        band(key) < percent && self.routes.route_of(key) == self.routes.pools[0]
    }

    pub fn mirrors(self, key: &[u8]) -> bool {
        self.is_below(self.stage.dual_writes, key)
    }

    /// Whether the key is read from a copy.
    pub fn switches(self, key: &[u8]) -> bool {
        self.is_below(self.stage.switched_reads, key) && band(key) >= self.stage.authority
    }

    pub fn authority(self, key: &[u8]) -> PoolId {
        if band(key) < self.stage.authority { self.new } else { self.old }
    }

    pub fn other(self, pool: PoolId) -> PoolId {
        if pool == self.old { self.new } else { self.old }
    }

    /// A pool's name in a lock.
    pub fn side(self, pool: PoolId) -> &'static str {
        if pool == self.old { "old" } else { "new" }
    }

    pub fn timeout_us(self, cx: &Context) -> u64 {
        let of = |pool| cx.backends.pool(pool).config.timeout_us;
        of(self.old).max(of(self.new))
    }

    /// How long a lock or a ticket is good for.
    pub fn lease_us(self, cx: &Context) -> u64 {
        LEAST_LEASE_US.max(10 * self.timeout_us(cx))
    }

    pub fn count(self, cx: &mut Context, family: &Family, amount: usize) {
        family.with(cx, &[self.tenant]).add(amount as u64);
    }

    pub fn backlog<'c>(self, cx: &'c mut Context) -> &'c mut Backlog {
        cx.migrations.backlogs.entry(self.tenant.into()).or_default()
    }

    pub fn is_owed(self, cx: &Context, key: &[u8]) -> bool {
        cx.migrations.backlogs.get(self.tenant).is_some_and(|backlog| backlog.has(key))
    }

    /// Has the key repaired in the background, by a copy that begins after this delay.
    pub fn owe(self, cx: &mut Context, key: &[u8], delay_us: u64) {
        let from_us = cx.now_us + delay_us + 1;
        if !self.backlog(cx).add(key, from_us) {
            self.count(cx, &counts::DROPPED, 1);
        }
        self.publish_pending(cx);
    }

    pub fn settle(self, cx: &mut Context, key: &[u8], began_us: u64) {
        let backlog = cx.migrations.backlogs.get_mut(self.tenant);
        if backlog.is_some_and(|backlog| backlog.settle(key, began_us)) {
            self.count(cx, &counts::REPAIRED, 1);
            self.publish_pending(cx);
        }
    }

    fn publish_pending(self, cx: &mut Context) {
        let pending = self.backlog(cx).len();
        counts::PENDING.with(cx, &[self.tenant]).set(pending as u64);
    }
}

pub fn target_in(cx: &Context, pool: PoolId, key: &[u8]) -> Target {
    (pool, cx.backends.pool(pool).slot_of(key))
}

/// Whether the key's primary in this pool is thought to be there. Nothing waits for one that is not.
pub fn is_up(cx: &Context, pool: PoolId, key: &[u8]) -> bool {
    cx.backends.pool(pool).kind.is_some()
        && cx
            .backends
            .owner(pool, target_in(cx, pool, key).1)
            .is_some_and(|place| !cx.backends.node(place).health.is_down())
}
