//! `[pools.NAME]`

use std::sync::Arc;

use respool_config::{Period, Spanned};
use respool_fleet::Primaries;
use serde::{Deserialize, Serialize};

use super::groups::{self, GroupConfig, GroupTable};
use super::layout::Epoch;
use super::leases::Scope;
use super::secret::SecretSource;
use super::{Reading, Secret, address};
use crate::backends::placement::twemproxy::{self, Distribution, Hash, Ring};
use crate::leases::Allowance;
use crate::tenants::meters::{Meters, Rate};

const DEFAULT_TIMEOUT_US: u64 = 1_000_000;
const DEFAULT_RETRIES: u8 = 2;
const DEFAULT_BACKOFF_US: u64 = 5_000;
const DEFAULT_LAG_US: u64 = 2_000_000;
const DEFAULT_REFRESH_US: u64 = 5_000_000;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolKind {
    Standalone,
    Sentinel,
    Cluster,
    Sharded,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Scheme {
    Slots,
    Codis,
    Twemproxy,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum ReadFrom {
    #[default]
    Primary,
    Replica,
    Nearest,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Login {
    pub username: Option<String>,
    pub password: Option<Secret>,
    /// The shell's name for the TLS settings. Empty for none.
    pub tls: String,
}

/// It is parked with its pool, so that the next instance can tell what a reload changed.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolConfig {
    pub name: String,
    /// `None` means that the proxy asks the nodes.
    pub kind: Option<PoolKind>,
    /// The server, or the seeds of a cluster.
    pub nodes: Vec<String>,
    /// Of a sharded pool. A sentinel pool has one.
    pub groups: Vec<GroupConfig>,
    pub epoch: Option<Epoch>,
    pub scheme: Option<Scheme>,
    pub twemproxy: twemproxy::Options,
    #[serde(skip)]
    pub ring: Option<Arc<Ring>>,
    pub read_from: ReadFrom,
    pub login: Login,
    pub sentinel_login: Login,
    pub timeout_us: u64,
    /// How often a read is sent again after its link broke.
    pub retries: u8,
    pub retry_backoff_us: u64,
    pub max_replica_lag_us: u64,
    pub refresh_us: u64,
    /// Whether a fleet's manager may replace its dead primaries.
    #[serde(skip)]
    pub failover: bool,
    /// What that manager has recorded, and at which revision of etcd.
    #[serde(skip)]
    pub primaries: Primaries,
    #[serde(skip)]
    pub primaries_revision: i64,
    #[serde(skip)]
    pub rate: Option<Rate>,
    #[serde(skip)]
    pub meters: Meters,
    /// It takes the place of the rate's own bucket.
    #[serde(skip)]
    pub allowance: Option<Allowance>,
}

impl PoolConfig {
    /// Whether links that were made for one also serve the other.
    pub fn same_servers(&self, other: &Self) -> bool {
        let same_login = |a: &Login, b: &Login| (&a.username, &a.tls) == (&b.username, &b.tls);
        // A fleet's groups change while it serves, and the pool follows them in place.
        let is_followed = self.epoch.is_some() && other.epoch.is_some();
        (&self.name, self.kind, &self.nodes) == (&other.name, other.kind, &other.nodes)
            && (is_followed || self.groups == other.groups)
            && (self.scheme, self.twemproxy, self.read_from)
                == (other.scheme, other.twemproxy, other.read_from)
            && same_login(&self.login, &other.login)
            && same_login(&self.sentinel_login, &other.sentinel_login)
    }

    /// Every address in the config.
    pub fn addresses(&self) -> impl Iterator<Item = &String> {
        self.nodes.iter().chain(self.groups.iter().flat_map(|group| &group.nodes))
    }

    pub(super) fn with_defaults(name: &str) -> Self {
        Self {
            name: name.into(),
            timeout_us: DEFAULT_TIMEOUT_US,
            retries: DEFAULT_RETRIES,
            retry_backoff_us: DEFAULT_BACKOFF_US,
            max_replica_lag_us: DEFAULT_LAG_US,
            refresh_us: DEFAULT_REFRESH_US,
            ..Self::default()
        }
    }

    /// `--backend HOST:PORT[,...]`
    pub(super) fn from_flag(value: &str) -> Result<Self, String> {
        let nodes: Result<_, _> =
            value.split(',').map(|node| address::parse(node, false)).collect();
        let nodes = nodes.map_err(|cause| format!("bad --backend: {cause}"))?;
        Ok(Self { nodes, ..Self::with_defaults("main") })
    }
}

pub(super) type Nodes = Spanned<Vec<Spanned<String>>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PoolTable {
    kind: Option<PoolKind>,
    nodes: Option<Nodes>,
    primary_name: Option<Spanned<String>>,
    groups: Option<Spanned<Vec<Spanned<GroupTable>>>>,
    scheme: Option<Spanned<Scheme>>,
    hash: Option<Spanned<Hash>>,
    distribution: Option<Spanned<Distribution>>,
    hash_tag: Option<Spanned<String>>,
    signed_chars: Option<Spanned<bool>>,
    read_from: Option<ReadFrom>,
    max_replica_lag: Option<Period>,
    timeout: Option<Period>,
    retries: Option<Spanned<i64>>,
    retry_backoff: Option<Period>,
    refresh: Option<Period>,
    failover: Option<Spanned<bool>>,
    rate_limit: Option<Spanned<i64>>,
    rate_burst: Option<Spanned<i64>>,
    rate_scope: Option<Spanned<Scope>>,
    username: Option<Spanned<String>>,
    password: Option<Spanned<SecretSource>>,
    tls: Option<Spanned<TlsKey>>,
    sentinel_username: Option<Spanned<String>>,
    sentinel_password: Option<Spanned<SecretSource>>,
    sentinel_tls: Option<Spanned<TlsKey>>,
}

/// The shell reads what is in the table.
#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, false or a table such as { ca = \"PATH\" }")]
pub(super) enum TlsKey {
    Switch(bool),
    Table {},
}

impl PoolTable {
    pub(super) fn check(
        &self,
        name: &Spanned<String>,
        reading: Reading,
    ) -> Result<PoolConfig, String> {
        let tls_name = |key: &str, value: &Spanned<TlsKey>| match value.get_ref() {
            TlsKey::Switch(false) => String::new(),
            _ => format!("pools.{}.{key}", name.get_ref()),
        };
        let tls = self.tls.as_ref().map(|value| tls_name("tls", value)).unwrap_or_default();
        let sentinel_tls =
            self.sentinel_tls.as_ref().map_or(tls.clone(), |value| tls_name("sentinel_tls", value));
        let defaults = PoolConfig::with_defaults(name.get_ref());
        let mut config = PoolConfig {
            read_from: self.read_from.unwrap_or_default(),
            login: reading.login(&self.username, &self.password, tls)?,
            sentinel_login: reading.login(
                &self.sentinel_username,
                &self.sentinel_password,
                sentinel_tls,
            )?,
            timeout_us: self.timeout.map_or(defaults.timeout_us, Period::as_us),
            retries: reading.count(&self.retries, 0..=10, defaults.retries.into())? as u8,
            retry_backoff_us: self.retry_backoff.map_or(defaults.retry_backoff_us, Period::as_us),
            max_replica_lag_us: self
                .max_replica_lag
                .map_or(defaults.max_replica_lag_us, Period::as_us),
            refresh_us: self.refresh.map_or(defaults.refresh_us, Period::as_us),
            rate: reading.rate(&self.rate_limit, &self.rate_burst)?,
            ..defaults
        };
        config.allowance =
            reading.allowance(&self.rate_scope, config.rate, format!("pool/{}", config.name))?;
        let implied = self.groups.as_ref().map(|_| PoolKind::Sharded);
        config.kind =
            self.kind.or(implied).or(self.primary_name.as_ref().map(|_| PoolKind::Sentinel));
        self.check_keys_fit(config.kind, reading)?;
        let by_default = config.kind == Some(PoolKind::Sharded) && reading.is_in_fleet();
        config.failover = self.failover.as_ref().map_or(by_default, |it| *it.get_ref());
        if config.kind == Some(PoolKind::Sharded) {
            self.check_sharded(name, reading, &mut config)?;
        } else {
            self.check_nodes(name, reading, &mut config)?;
        }
        Ok(config)
    }

    /// A key that would do nothing is a mistake.
    fn check_keys_fit(&self, kind: Option<PoolKind>, reading: Reading) -> Result<(), String> {
        fn span<T>(key: &Option<Spanned<T>>) -> Option<std::ops::Range<usize>> {
            key.as_ref().map(Spanned::span)
        }
        let sharded = kind == Some(PoolKind::Sharded);
        let twemproxy = self.scheme.as_ref().is_some_and(|it| *it.get_ref() == Scheme::Twemproxy);
        let twemproxy_key = span(&self.hash)
            .or(span(&self.distribution))
            .or(span(&self.hash_tag))
            .or(span(&self.signed_chars));
        let rules = [
            (span(&self.nodes), !sharded, "in a sharded pool, nodes belong in the groups"),
            (
                span(&self.primary_name),
                kind == Some(PoolKind::Sentinel),
                "this key is for kind = \"sentinel\"",
            ),
            (
                span(&self.groups).or(span(&self.scheme)),
                sharded,
                "this key is for kind = \"sharded\"",
            ),
            (twemproxy_key, twemproxy, "this key is for scheme = \"twemproxy\""),
            (span(&self.failover), reading.is_in_fleet(), "this key is for proxies of a fleet"),
            (
                span(&self.failover),
                sharded || kind == Some(PoolKind::Cluster),
                "this key is for kind = \"sharded\" or \"cluster\"",
            ),
        ];
        let broken = rules
            .into_iter()
            .find_map(|(span, fits, message)| Some((span.filter(|_| !fits)?, message)));
        broken.map_or(Ok(()), |(span, message)| Err(reading.source.error_at(span, message)))
    }

    fn check_nodes(
        &self,
        name: &Spanned<String>,
        reading: Reading,
        config: &mut PoolConfig,
    ) -> Result<(), String> {
        let listed =
            self.nodes.as_ref().ok_or_else(|| reading.error(name, "the pool needs nodes"))?;
        let nodes = reading.addresses(listed, !config.login.tls.is_empty())?;
        match (config.kind, &self.primary_name) {
            (Some(PoolKind::Standalone), _) if nodes.len() > 1 => {
                return Err(reading.error(listed, "a standalone pool has exactly one node"));
            }
            (Some(PoolKind::Sentinel), None) => {
                return Err(reading.error(name, "a sentinel pool needs primary_name"));
            }
            (_, Some(primary_name)) => {
                config.groups = vec![GroupConfig::of_sentinels(primary_name.get_ref(), nodes)]
            }
            _ => config.nodes = nodes,
        }
        Ok(())
    }

    fn check_sharded(
        &self,
        name: &Spanned<String>,
        reading: Reading,
        config: &mut PoolConfig,
    ) -> Result<(), String> {
        let tables = self
            .groups
            .as_ref()
            .ok_or_else(|| reading.error(name, "a sharded pool needs groups"))?;
        let scheme = self.scheme.as_ref().map_or(Scheme::Slots, |scheme| *scheme.get_ref());
        (config.scheme, config.groups) =
            (Some(scheme), groups::check(tables, scheme, !config.login.tls.is_empty(), reading)?);
        if scheme == Scheme::Twemproxy {
            let tag = |tag: &Spanned<String>| {
                let two = <[u8; 2]>::try_from(tag.get_ref().as_bytes());
                two.map_err(|_| reading.error(tag, "a hash tag is two characters, such as \"{}\""))
            };
            config.twemproxy = twemproxy::Options {
                hash: self.hash.as_ref().map(|it| *it.get_ref()).unwrap_or_default(),
                distribution: self
                    .distribution
                    .as_ref()
                    .map(|it| *it.get_ref())
                    .unwrap_or_default(),
                hash_tag: self.hash_tag.as_ref().map(tag).transpose()?,
                signed_chars: self.signed_chars.as_ref().is_none_or(|it| *it.get_ref()),
            };
            let weighted: Vec<_> =
                config.groups.iter().map(|group| (group.name.as_str(), group.weight)).collect();
            config.ring = Some(Arc::new(Ring::new(config.twemproxy, &weighted)));
        }
        Ok(())
    }
}

impl Reading<'_> {
    pub(super) fn addresses(&self, nodes: &Nodes, tls: bool) -> Result<Vec<String>, String> {
        if nodes.get_ref().is_empty() {
            return Err(self.error(nodes, "the list of nodes is empty"));
        }
        let parse = |node: &Spanned<String>| {
            address::parse(node.get_ref(), tls).map_err(|cause| self.error(node, cause))
        };
        nodes.get_ref().iter().map(parse).collect()
    }

    fn login(
        &self,
        username: &Option<Spanned<String>>,
        password: &Option<Spanned<SecretSource>>,
        tls: String,
    ) -> Result<Login, String> {
        if let (Some(username), None) = (username, password) {
            return Err(self.error(username, "a username needs a password"));
        }
        Ok(Login {
            username: username.as_ref().map(|username| username.get_ref().clone()),
            password: password.as_ref().map(|source| self.secret(source)).transpose()?,
            tls,
        })
    }
}
