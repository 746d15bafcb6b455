//! The logic's part of the config, checked and with its defaults filled in.

mod address;
mod groups;
mod limits;
mod pools;
mod routing;
mod secret;

use std::collections::BTreeMap;

use respool_abi::Settings;
use respool_config::{Source, Spanned};
use serde::Deserialize;
use serde::de::IgnoredAny;

pub use self::limits::Limits;
pub use self::pools::{PoolConfig, PoolKind, ReadFrom, Scheme};
pub use self::routing::Routes;
pub use self::secret::Secret;
use self::secret::SecretSource;

pub struct Config {
    pub admin_password: Option<Secret>,
    /// Refuse clients beyond loopback, as none has to log in.
    pub protected_mode: bool,
    /// Present the proxy as a cluster of one node.
    pub cluster_mode: bool,
    pub limits: Limits,
    pub pools: Vec<PoolConfig>,
    pub routes: Routes,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(rename = "shell")]
    _shell: Option<IgnoredAny>,
    #[serde(default, rename = "listener")]
    _listeners: Vec<ListenerTable>,
    #[serde(default)]
    server: ServerTable,
    admin: Option<AdminTable>,
    #[serde(default)]
    limits: limits::LimitsTable,
    #[serde(default)]
    pools: BTreeMap<Spanned<String>, pools::PoolTable>,
    #[serde(default)]
    routing: routing::RoutingTable,
}

/// The shell checks the other keys.
#[derive(Deserialize)]
struct ListenerTable {
    #[serde(rename = "protocol")]
    _protocol: Option<Protocol>,
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Protocol {
    Resp,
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
}

impl Reading<'_> {
    fn error<T>(&self, at: &Spanned<T>, message: impl std::fmt::Display) -> String {
        self.source.error_at(at.span(), message)
    }
}

impl Config {
    pub fn from_settings(settings: &Settings) -> Result<Self, String> {
        let source = Source { origin: &settings.origin, text: &settings.text };
        let reading = Reading { source, settings };
        let File { server, admin, limits, pools, routing, .. } = source.parse()?;

        let mut checked = Vec::new();
        for (name, table) in &pools {
            checked.push(table.check(name, reading)?);
        }
        for flag in &settings.flags {
            match flag.name.as_str() {
                "backend" => checked.push(PoolConfig::from_flag(&flag.value)?),
                other => return Err(format!("this logic has no flag --{other}")),
            }
        }
        if checked.is_empty() {
            let example = "[pools.main] with nodes = [\"127.0.0.1:6379\"]";
            return Err(format!("{}: there is no pool; add {example}", settings.origin));
        }
        let routes = reading.routes(&routing.pool, &routing.routes, &checked)?;
        let routes = routes.ok_or_else(|| {
            format!(
                "{}: with several pools, name the default one: pool = \"NAME\" in [routing]",
                settings.origin
            )
        })?;
        Ok(Self {
            routes,
            admin_password: admin.map(|admin| reading.secret(&admin.password)).transpose()?,
            protected_mode: server.protected_mode.unwrap_or(true),
            cluster_mode: server.cluster_mode,
            limits: limits.check(reading)?,
            pools: checked,
        })
    }
}
