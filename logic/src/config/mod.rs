//! The logic's part of the config, checked and with its defaults filled in.

pub mod address;
mod cache;
pub mod fleet;
mod groups;
pub mod http;
mod layout;
mod leases;
mod limits;
pub mod metrics;
mod migration;
mod plugins;
mod pools;
mod routing;
mod secret;
mod tenants;

use std::collections::BTreeMap;

use respool_abi::{LoadedPlugin, Settings};
use respool_config::{Source, Spanned};
use serde::Deserialize;
use serde::de::IgnoredAny;

pub use self::cache::{CacheRules, Watched};
use self::fleet::Fleet;
pub use self::groups::GroupConfig;
pub use self::layout::Moving;
pub use self::limits::Limits;
pub use self::pools::{Login, PoolConfig, PoolKind, ReadFrom, Scheme};
pub use self::routing::Routes;
pub use self::secret::Secret;
use self::secret::SecretSource;
use crate::migration::NO_TENANT;
use crate::tenants::Tenant;

pub struct Config {
    pub admin_password: Option<Secret>,
    /// Refuse clients beyond loopback, as none has to log in.
    pub protected_mode: bool,
    /// Present the proxy as a cluster of one node.
    pub cluster_mode: bool,
    pub fleet: Option<Fleet>,
    pub fleet_limits: Option<leases::FleetLimits>,
    pub limits: Limits,
    pub http: http::Http,
    pub metrics: metrics::Metrics,
    pub pools: Vec<PoolConfig>,
    pub has_pool_limits: bool,
    /// For the admin, and for everyone if there are no tenants.
    pub routes: Routes,
    pub routes_stamp: u64,
    /// Only without tenants.
    pub cache: Option<CacheRules>,
    pub watched: Watched,
    pub plugins: BTreeMap<String, plugins::Section>,
    /// In the order of their names.
    pub tenants: Vec<Tenant>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "shell")]
    _shell: Option<IgnoredAny>,
    #[serde(default)]
    listener: Vec<http::ListenerTable>,
    #[serde(default)]
    http: http::HttpTable,
    #[serde(default)]
    server: ServerTable,
    admin: Option<AdminTable>,
    cache: Option<Spanned<cache::CacheTable>>,
    fleet_limits: Option<Spanned<leases::FleetLimitsTable>>,
    #[serde(default)]
    limits: limits::LimitsTable,
    #[serde(default)]
    metrics: metrics::MetricsTable,
    migration: Option<migration::MigrationTable>,
    #[serde(default)]
    pools: BTreeMap<Spanned<String>, pools::PoolTable>,
    #[serde(default)]
    plugins: plugins::Tables,
    #[serde(default)]
    routing: routing::RoutingTable,
    #[serde(default)]
    tenants: BTreeMap<Spanned<String>, tenants::TenantTable>,
}

#[derive(Deserialize)]
struct OwnFile {
    #[serde(default)]
    listener: Vec<http::ListenerTable>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
struct ServerTable {
    protected_mode: Option<bool>,
    #[serde(default)]
    cluster_mode: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct AdminTable {
    password: Spanned<SecretSource>,
}

/// What the tables need while they are checked.
#[derive(Clone, Copy)]
struct Reading<'a> {
    source: Source<'a>,
    settings: &'a Settings,
    plugins: &'a [LoadedPlugin],
}

impl Reading<'_> {
    fn error<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) -> String {
        self.source.error_at(at.span(), message)
    }
}

impl Config {
    /// A proxy of a fleet has none until etcd has given it one.
    pub fn is_missing(&self) -> bool {
        self.fleet.as_ref().is_some_and(|fleet| !fleet.has_config())
    }

    pub fn tenant_index(&self, name: &str) -> Option<usize> {
        self.tenants.binary_search_by(|tenant| tenant.name.as_str().cmp(name)).ok()
    }

    pub fn from_settings(settings: &Settings, loaded: &[LoadedPlugin]) -> Result<Self, String> {
        let source = Source { origin: &settings.origin, text: &settings.text };
        let reading = Reading { source, settings, plugins: loaded };
        let File {
            listener,
            http,
            server,
            admin,
            cache,
            fleet_limits,
            limits,
            metrics,
            migration,
            pools,
            plugins,
            routing,
            tenants,
            ..
        } = source.parse()?;

        let fleet = Fleet::from_flags(settings)?;
        let own_file = fleet::own_file(settings).map(|file| file.parse::<OwnFile>()).transpose()?;
        let listener = own_file.map_or(listener, |file| file.listener);

        let mut checked = Vec::new();
        for (name, table) in &pools {
            checked.push(table.check(name, reading)?);
        }
        for flag in &settings.flags {
            match flag.name.as_str() {
                "backend" => checked.push(PoolConfig::from_flag(&flag.value)?),
                other if fleet::is_its_flag(other) => {}
                other => return Err(format!("this logic has no flag --{other}")),
            }
        }
        match &fleet {
            Some(fleet) if fleet.has_config() => fleet.amend(&mut checked)?,
            // No client is let in yet, but the routes must lead somewhere.
            Some(_) => checked.push(PoolConfig::with_defaults("(none)")),
            None => {}
        }
        if checked.is_empty() {
            let example = "[pools.main] with nodes = [\"127.0.0.1:6379\"]";
            return Err(format!("{}: there is no pool; add {example}", settings.origin));
        }
        let routes = reading.routes(&routing.pool, &routing.routes, &checked)?;
        let mut tenants = tenants::check(&tenants, &checked, routes.as_ref(), reading)?;
        let routes = routes.or((!tenants.is_empty()).then(|| Routes::to_one(0)));
        let mut routes = routes.ok_or_else(|| {
            format!(
                "{}: with several pools, name the default one: pool = \"NAME\" in [routing]",
                settings.origin
            )
        })?;
        if let Some(table) = migration {
            if !tenants.is_empty() {
                return Err(table.error(reading, "with tenants, write [tenants.NAME.migration]"));
            }
            routes.migration = Some(table.check((NO_TENANT, &[]), &routes, &checked, reading)?);
        }
        if let Some(cache) = cache.as_ref().filter(|_| !tenants.is_empty()) {
            return Err(
                reading.error(cache, "with tenants, give each its own: cache = { keys = [...] }")
            );
        }
        let mut cache =
            cache.map(|table| table.get_ref().check("default", &[], reading)).transpose()?;
        let caches = tenants.iter_mut().filter_map(|it| Some((it.cache.as_mut()?, &it.routes)));
        Ok(Self {
            watched: Watched::of(caches.chain(cache.as_mut().map(|cache| (cache, &routes)))),
            cache,
            routes_stamp: routes.stamp(&checked),
            plugins: plugins::check(&plugins, reading)?,
            routes,
            admin_password: admin.map(|admin| reading.secret(&admin.password)).transpose()?,
            protected_mode: server.protected_mode.unwrap_or(true) && tenants.is_empty(),
            fleet_limits: leases::check(fleet_limits, &tenants, &checked, reading)?,
            has_pool_limits: checked.iter().any(|pool| pool.rate.is_some()),
            tenants,
            cluster_mode: server.cluster_mode,
            fleet,
            limits: limits.check(reading)?,
            http: http.check(&listener, reading)?,
            metrics: metrics.check(reading)?,
            pools: checked,
        })
    }
}
