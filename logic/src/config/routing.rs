//! `[routing]`: which pool has which keys.

use std::collections::BTreeMap;

use respool_config::Spanned;
use serde::Deserialize;

use super::migration::Migration;
use super::{PoolConfig, Reading};
use crate::migration::band;

/// Pools are given by their place in the config.
#[derive(Clone, Default, PartialEq)]
pub struct Routes {
    /// Longest first.
    prefixes: Vec<(Box<[u8]>, usize)>,
    /// Each pool once. The first has the keys that no prefix matches, and all that has no key.
    pub pools: Vec<usize>,
    /// Its new pool is not among `pools`.
    pub migration: Option<Box<Migration>>,
}

impl Routes {
    pub fn to_one(pool: usize) -> Self {
        Self { prefixes: Vec::new(), pools: vec![pool], migration: None }
    }

    /// The same routes for keys that have a tenant's prefix before them.
    pub fn under(mut self, tenant_prefix: &[u8]) -> Self {
        self.prefixes
            .iter_mut()
            .for_each(|(prefix, _)| *prefix = [tenant_prefix, prefix].concat().into());
        self
    }

    /// Changes when any key's pool does.
    pub fn stamp(&self, pools: &[PoolConfig]) -> u64 {
        let routes: Vec<_> =
            self.prefixes.iter().map(|(prefix, pool)| (prefix, &pools[*pool].name)).collect();
        crate::tenants::stamp(&(&pools[self.pools[0]].name, routes))
    }

    /// What `stamp` will be once the migration is finished. Zero without one.
    pub fn next_stamp(&self, pools: &[PoolConfig]) -> u64 {
        self.migration.as_ref().map_or(0, |migration| {
            Self { prefixes: self.prefixes.clone(), ..Self::to_one(migration.to) }.stamp(pools)
        })
    }

    /// The pool that has authority over the key.
    #[inline]
    pub fn pool_of(&self, key: &[u8]) -> usize {
        let pool = self.route_of(key);
        match &self.migration {
            Some(it) if pool == self.pools[0] && band(key) < it.stage.authority => it.to,
            _ => pool,
        }
    }

    #[inline]
    pub fn route_of(&self, key: &[u8]) -> usize {
        let route = self.prefixes.iter().find(|(prefix, _)| key.starts_with(prefix));
        route.map_or(self.pools[0], |&(_, pool)| pool)
    }
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct RoutingTable {
    pub pool: Option<Spanned<String>>,
    #[serde(default)]
    pub routes: BTreeMap<String, Spanned<String>>,
}

impl Reading<'_> {
    pub(super) fn pool_named(
        &self,
        name: &Spanned<String>,
        pools: &[PoolConfig],
    ) -> Result<usize, String> {
        pools.iter().position(|pool| pool.name == name.get_ref().trim()).ok_or_else(|| {
            let known: Vec<_> = pools.iter().map(|pool| pool.name.as_str()).collect();
            self.error(
                name,
                format!("there is no pool {:?}; there is: {}", name.get_ref(), known.join(", ")),
            )
        })
    }

    /// `Ok(None)` if there are several pools and none is named.
    pub(super) fn routes(
        &self,
        default: &Option<Spanned<String>>,
        by_prefix: &BTreeMap<String, Spanned<String>>,
        pools: &[PoolConfig],
    ) -> Result<Option<Routes>, String> {
        let find = |name| self.pool_named(name, pools);
        let Some(default) =
            default.as_ref().map(find).transpose()?.or((pools.len() == 1).then_some(0))
        else {
            return Ok(None);
        };
        let mut routes = Routes::to_one(default);
        for (prefix, name) in by_prefix {
            let pool = find(name)?;
            routes.prefixes.push((prefix.as_bytes().into(), pool));
            routes.pools.extend(Some(pool).filter(|pool| !routes.pools.contains(pool)));
        }
        routes.prefixes.sort_by_key(|(prefix, _)| std::cmp::Reverse(prefix.len()));
        Ok(Some(routes))
    }
}
