//! `[fleet_limits]`, and `rate_scope`.

use respool_config::Spanned;
use serde::Deserialize;

use super::{PoolConfig, Reading};
use crate::leases::Allowance;
use crate::tenants::Tenant;
use crate::tenants::meters::Rate;

pub struct FleetLimits {
    /// The place in the config of the pool that keeps the buckets.
    pub pool: usize,
    /// How many proxies to assume until that pool has told.
    pub proxies: u64,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct FleetLimitsTable {
    pool: Spanned<String>,
    proxies: Option<Spanned<i64>>,
}

#[derive(Clone, Copy, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(super) enum Scope {
    Proxy,
    Fleet,
}

impl Reading<'_> {
    /// `None` if the rate is this proxy's alone.
    pub(super) fn allowance(
        &self,
        scope: &Option<Spanned<Scope>>,
        rate: Option<Rate>,
        name: String,
    ) -> Result<Option<Allowance>, String> {
        match (scope, rate) {
            (Some(scope), None) => Err(self.error(scope, "rate_scope needs rate_limit")),
            (Some(scope), Some(rate)) if *scope.get_ref() == Scope::Fleet => {
                Ok(Some(Allowance::new(name, rate)))
            }
            _ => Ok(None),
        }
    }
}

pub(super) fn check(
    table: Option<Spanned<FleetLimitsTable>>,
    tenants: &[Tenant],
    pools: &[PoolConfig],
    reading: Reading,
) -> Result<Option<FleetLimits>, String> {
    let mut allowances = tenants
        .iter()
        .map(|it| &it.allowance)
        .chain(pools.iter().map(|it| &it.allowance))
        .flatten();
    let table = match (table, allowances.next()) {
        (None, None) => return Ok(None),
        (Some(table), None) => {
            return Err(reading.error(&table, "no rate limit has rate_scope = \"fleet\""));
        }
        (None, Some(first)) => {
            let cure = "name the pool that keeps the count: pool = \"NAME\" in [fleet_limits]";
            return Err(format!(
                "{}: {} has rate_scope = \"fleet\"; {cure}",
                reading.source.origin, first.name
            ));
        }
        (Some(table), Some(_)) => table.into_inner(),
    };
    let pool = pools.iter().position(|pool| pool.name == *table.pool.get_ref());
    Ok(Some(FleetLimits {
        pool: pool.ok_or_else(|| reading.error(&table.pool, "there is no pool of this name"))?,
        proxies: reading.count(&table.proxies, 1..=10_000, 1)? as u64,
    }))
}
