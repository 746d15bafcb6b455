//! What a worker knows of migrations between pools. `handlers::migration` applies it to requests.
//!
//! | module | holds |
//! |---|---|
//! | `stage` | how far a migration has come, and which steps are safe |
//! | `verified` | how far authority may move |
//! | `backlog` | the keys that wait for a repair or a comparison |
//! | `counts` | the metrics |
//! | `stored` | the side keys, and the scripts that work on them |

pub mod backlog;
pub mod counts;
mod stage;
pub mod stored;
mod verified;

use std::collections::BTreeMap;

use respool_abi::Shell;
use serde::{Deserialize, Serialize};

use self::backlog::Backlog;
pub use self::stage::{Stage, band};
pub use self::verified::Verified;
use crate::config::{Config, Routes};
use crate::tenants;

/// By tenant.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Migrations {
    /// Those of the config that this instance runs.
    stages: BTreeMap<String, Stage>,
    /// A stamp of the servers and keys that each is about.
    servers: BTreeMap<String, u64>,
    /// False while a proxy of a fleet waits for its first config.
    has_config: bool,
    /// Of a fleet's config. Zero with a file.
    revision: u64,
    verified: BTreeMap<String, Verified>,
    /// What a reload has changed, for the next `Started` to see to.
    pub changes: BTreeMap<String, Change>,
    pub backlogs: BTreeMap<String, Backlog>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Change {
    Begun,
    HandoverBegun,
    AuthorityMoved,
    /// The new pool has become the tenant's own.
    Finished,
}

impl Migrations {
    pub fn of(config: &Config) -> Self {
        let migrations = config.migrating().filter_map(|routes| routes.migration.as_ref());
        let servers = |routes: &Routes| {
            let migration = routes.migration.as_ref()?;
            let addresses = [routes.pools[0], migration.to]
                .map(|pool| config.pools[pool].addresses().collect::<Vec<_>>());
            let stamp =
                tenants::stamp(&(addresses, &migration.prefix, routes.stamp(&config.pools)));
            Some((migration.tenant.clone(), stamp))
        };
        Self {
            servers: config.migrating().filter_map(servers).collect(),
            stages: migrations.map(|it| (it.tenant.clone(), it.stage.clone())).collect(),
            has_config: !config.is_missing(),
            revision: config.fleet.as_ref().map_or(0, |fleet| fleet.applied.revision),
            ..Self::default()
        }
    }

    /// Finds the cells that workers share. A check counts only for the handover that it ran in.
    pub fn attach(&mut self, shell: &mut Shell, now_us: u64) {
        for name in std::mem::take(&mut self.verified).keys() {
            if !self.stages.contains_key(name) {
                Verified::of(shell, name).follow(&Stage::default(), 0, now_us);
            }
        }
        for (name, stage) in &self.stages {
            let verified = Verified::of(shell, name);
            verified.follow(stage, self.servers.get(name).copied().unwrap_or(0), now_us);
            self.verified.insert(name.clone(), verified);
        }
    }

    pub fn handover_age_us(&self, tenant: &str, now_us: u64) -> u64 {
        self.verified.get(tenant).map_or(0, |it| it.handover_age_us(now_us))
    }

    /// Takes on a config's stages, unless one is out of step with proxies that have yet to.
    pub fn follow(&mut self, next: Self, config: &Config) -> Result<(), String> {
        // One that has missed revisions does the most harm by staying behind.
        let is_checked = self.has_config && next.revision <= self.revision + 1;
        for name in self.stages.keys().chain(next.stages.keys()) {
            let Some(routes) = config.routes_of(name) else { continue };
            let (before, after) = (self.stages.get(name), next.stages.get(name));
            let pool = &config.pools[routes.pools[0]].name;
            // A tenant may join others that share its keys.
            let joins = before.is_none() && self.stages.values().any(|it| Some(it) == after);
            if is_checked && !joins {
                let verified = self.verified.get(name).copied().unwrap_or_default();
                let is_same = self.servers.get(name) == next.servers.get(name);
                let bands = if is_same { verified.bands() } else { 0 };
                stage::check_step(before, after, pool)
                    .and_then(|()| {
                        stage::check_verified(before, after, bands, verified.has_moved())
                    })
                    .map_err(|cause| format!("the migration of {name} skips a step: {cause}"))?;
            }
            let change = match (before, after) {
                (None, _) => Change::Begun,
                (Some(before), _) if before.from != *pool => Change::Finished,
                (Some(before), _) if before.authority != after.map_or(0, |it| it.authority) => {
                    Change::AuthorityMoved
                }
                (Some(before), Some(after)) if after.handover && !before.handover => {
                    Change::HandoverBegun
                }
                _ => continue,
            };
            self.changes.insert(name.clone(), change);
        }
        (self.stages, self.servers) = (next.stages, next.servers);
        (self.has_config, self.revision) = (next.has_config, next.revision);
        Ok(())
    }
}

impl Config {
    /// The routes that have a migration.
    pub fn migrating(&self) -> impl Iterator<Item = &Routes> {
        let all = self.tenants.iter().map(|tenant| &tenant.routes).chain([&self.routes]);
        all.filter(|routes| routes.migration.is_some())
    }

    pub fn routes_of(&self, tenant: &str) -> Option<&Routes> {
        if self.tenants.is_empty() {
            return (tenant == NO_TENANT).then_some(&self.routes);
        }
        self.tenant_index(tenant).map(|index| &self.tenants[index].routes)
    }
}

/// The name of the migration of a proxy without tenants.
pub const NO_TENANT: &str = "default";
