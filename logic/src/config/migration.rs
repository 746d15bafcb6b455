//! `[migration]` and `[tenants.NAME.migration]`

use respool_config::Spanned;
use serde::Deserialize;

use super::{PoolConfig, Reading, Routes};
use crate::migration::Stage;
use crate::tenants::Tenant;

/// The move of the keys of a default pool to another pool.
#[derive(Clone, PartialEq)]
pub struct Migration {
    pub tenant: String,
    pub prefix: Vec<u8>,
    /// The new pool's place in the config.
    pub to: usize,
    pub stage: Stage,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct MigrationTable {
    to: Spanned<String>,
    dual_writes: Option<Spanned<i64>>,
    switched_reads: Option<Spanned<i64>>,
    #[serde(default)]
    handover: bool,
    authority: Option<Spanned<i64>>,
}

fn same_data(pools: &[PoolConfig], a: usize, b: usize) -> bool {
    a == b || pools[a].addresses().any(|it| pools[b].addresses().any(|other| it == other))
}

impl MigrationTable {
    pub(super) fn error(&self, reading: Reading, message: &str) -> String {
        reading.error(&self.to, message)
    }

    pub(super) fn check(
        &self,
        (tenant, prefix): (&str, &[u8]),
        routes: &Routes,
        pools: &[PoolConfig],
        reading: Reading,
    ) -> Result<Box<Migration>, String> {
        let to = reading.pool_named(&self.to, pools)?;
        if routes.pools.iter().any(|&pool| same_data(pools, pool, to)) {
            return Err(self.error(reading, "the new pool has servers that the routes use already"));
        }
        let percent = |value| reading.count(value, 0..=100, 0).map(|percent| percent as u8);
        let stage = Stage {
            from: pools[routes.pools[0]].name.clone(),
            to: pools[to].name.clone(),
            dual_writes: percent(&self.dual_writes)?,
            switched_reads: percent(&self.switched_reads)?,
            handover: self.handover,
            authority: percent(&self.authority)?,
        };
        for (value, percent, name) in [
            (&self.switched_reads, stage.switched_reads, "switched_reads"),
            (&self.authority, stage.authority, "authority"),
        ] {
            if let Some(value) = value.as_ref().filter(|_| percent > stage.dual_writes) {
                return Err(reading.error(value, format!("{name} is at most dual_writes")));
            }
        }
        Ok(Box::new(Migration { tenant: tenant.into(), prefix: prefix.into(), to, stage }))
    }
}

/// Another tenant that reaches the same keys would write past the mirror in the old pool, and
/// lose its keys to a repair in the new one.
pub(super) fn check_neighbours(
    tenant: &Tenant,
    tenants: &[Tenant],
    pools: &[PoolConfig],
) -> Result<(), String> {
    let Some(own) = &tenant.routes.migration else { return Ok(()) };
    let clashes = |other: &&Tenant| {
        let theirs = other.routes.migration.as_ref();
        let mut used = other.routes.pools.iter().chain(theirs.map(|it| &it.to));
        (other.prefix.starts_with(&tenant.prefix) || tenant.prefix.starts_with(&other.prefix))
            && theirs.is_none_or(|it| it.stage != own.stage)
            && used.any(|&pool| {
                same_data(pools, pool, own.to) || same_data(pools, pool, tenant.routes.pools[0])
            })
    };
    match tenants.iter().find(clashes) {
        Some(other) => Err(format!(
            "tenant {} can reach the keys that tenant {} migrates, so it needs the same migration",
            other.name, tenant.name
        )),
        None => Ok(()),
    }
}
