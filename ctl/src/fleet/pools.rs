//! A fleet's pools as its proxies see them: the config, with the manager's changes laid over it.

use anyhow::{Context, Result, anyhow};
use respool_fleet::{Group, Layout, Primaries};

use super::State;
use crate::config_file::{ConfigFile, Reach};

pub struct Pools {
    /// It also knows how to log in to each server.
    pub config: ConfigFile,
    pub all: Vec<Pool>,
}

pub struct Pool {
    pub name: String,
    /// Empty unless it is sharded. The nodes of a group with sentinels are those sentinels.
    pub groups: Vec<Group>,
    pub layout: Option<Layout>,
    pub primaries: Primaries,
}

impl Pools {
    /// Secrets are read only when a server is dialed, and only from within `reach`.
    pub fn of(state: &State, reach: Reach) -> Result<Self> {
        let revision = state.config()?.context("the fleet has no config yet")?;
        let config =
            ConfigFile::parse(&format!("revision {}", revision.number), &revision.text, reach)?;
        let pool = |(name, table): (&String, &crate::config_file::Pool)| {
            let (layout, groups) = (state.get::<Layout>(&Layout::key(name))?, table.groups());
            let groups = match layout.as_ref().filter(|_| table.has_slots()) {
                Some(layout) => {
                    layout.lay_over(groups).map_err(|cause| anyhow!("pool {name}: {cause}"))?
                }
                None => groups,
            };
            let primaries = state.get(&Primaries::key(name))?.unwrap_or_default();
            Ok(Pool { name: name.clone(), groups, layout, primaries })
        };
        Ok(Self { all: config.pools.iter().map(pool).collect::<Result<_>>()?, config })
    }

    pub fn named(&self, name: &str) -> Result<&Pool> {
        self.all.iter().find(|pool| pool.name == name).with_context(|| {
            let known: Vec<_> = self.all.iter().map(|pool| pool.name.as_str()).collect();
            format!("there is no pool {name:?}; the fleet has {}", known.join(", "))
        })
    }
}
