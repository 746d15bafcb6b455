//! `[routing]`: which pool has which keys.

use std::collections::BTreeMap;

use respool_config::Spanned;
use serde::Deserialize;

use super::{PoolConfig, Reading};

/// Pools are given by their place in the config.
#[derive(Clone, Default, PartialEq)]
pub struct Routes {
    /// Longest first.
    prefixes: Vec<(Box<[u8]>, usize)>,
    /// Each pool once. The first has the keys that no prefix matches, and all that has no key.
    pub pools: Vec<usize>,
}

impl Routes {
    pub fn to_one(pool: usize) -> Self {
        Self { prefixes: Vec::new(), pools: vec![pool] }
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

    #[inline]
    pub fn pool_of(&self, key: &[u8]) -> usize {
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
    /// `Ok(None)` if there are several pools and none is named.
    pub(super) fn routes(
        &self,
        default: &Option<Spanned<String>>,
        by_prefix: &BTreeMap<String, Spanned<String>>,
        pools: &[PoolConfig],
    ) -> Result<Option<Routes>, String> {
        let find = |name: &Spanned<String>| {
            pools.iter().position(|pool| pool.name == name.get_ref().trim()).ok_or_else(|| {
                let known: Vec<_> = pools.iter().map(|pool| pool.name.as_str()).collect();
                self.error(
                    name,
                    format!(
                        "there is no pool {:?}; there is: {}",
                        name.get_ref(),
                        known.join(", ")
                    ),
                )
            })
        };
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
