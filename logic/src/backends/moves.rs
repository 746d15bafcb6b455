//! Follows a fleet's layout in place, so that a move disturbs no link, watch or transaction.

use respool_abi::{Host, Level, Shell};

use super::link::Errand;
use super::pool::Pool;
use super::{Backends, PoolId, groups};

impl Pool {
    /// Whether the slot's keys may be on either of two groups.
    #[inline]
    pub fn is_moving(&self, slot: u16) -> bool {
        self.config.moving().is_some_and(|moving| moving.slots.contains(slot))
    }

    /// Whether a request for the slot can go straight to its owner, behind any others.
    #[inline]
    pub fn is_settled(&self, slot: u16) -> bool {
        self.slots.is_proven(slot) && !self.is_moving(slot)
    }
}

impl Backends {
    /// For the start of an instance, when its config may have changed the pools' groups.
    pub fn follow_layouts(&mut self, shell: &mut Shell) {
        for id in 0..self.pools.len() as PoolId {
            let pool = self.pool_mut(id);
            let Some(old) = pool.outdated_groups.take() else { continue };
            let regrouped = old != pool.config.groups;
            if groups::rearrange(pool, &old, shell.now_us()) {
                self.drop_group_errands(id);
            }
            self.pool_mut(id).discovery.refresh_soon();
            self.routes_changed();
            self.regrouped |= regrouped;
        }
        self.try_new_passwords(shell);
        self.refresh_logins(shell);
    }

    /// The source has said that the move has begun, before etcd has.
    pub(super) fn begin_move(&mut self, shell: &mut Shell, id: PoolId) {
        let pool = self.pool_mut(id);
        let old = pool.config.groups.clone();
        if pool.config.begin_move() {
            shell.log(Level::Debug, &format!("pool {}: the move has begun", pool.config.name));
            pool.outdated_groups = Some(old);
            self.follow_layouts(shell);
        }
    }

    /// They name a group by a place that is now another's.
    fn drop_group_errands(&mut self, pool: PoolId) {
        for conn in self.links.conns_where(|link| link.place.pool == pool) {
            for ticket in self.links.get_mut(conn).into_iter().flat_map(|link| &mut link.tickets) {
                if let Errand::FailoverEpoch(_)
                | Errand::PrimaryAddress(_)
                | Errand::OtherSentinels(_) = ticket.errand
                {
                    ticket.errand = Errand::Ignore;
                }
            }
        }
    }
}
