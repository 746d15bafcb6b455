//! `[pools.NAME]`

use respool_config::{Period, Spanned};
use serde::{Deserialize, Serialize};

use super::secret::SecretSource;
use super::{Reading, Secret, address};

const DEFAULT_TIMEOUT_US: u64 = 1_000_000;
const DEFAULT_RETRIES: u8 = 2;

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum PoolKind {
    Standalone,
    Cluster,
}

/// It is parked with its pool, so that the next instance can tell what a reload changed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PoolConfig {
    pub name: String,
    /// `None` means that the proxy asks the nodes.
    pub kind: Option<PoolKind>,
    pub nodes: Vec<String>,
    pub timeout_us: u64,
    /// How often a read is sent again after its link broke.
    pub retries: u8,
    pub username: Option<String>,
    pub password: Option<Secret>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct PoolTable {
    kind: Option<PoolKind>,
    nodes: Spanned<Vec<Spanned<String>>>,
    timeout: Option<Period>,
    retries: Option<Spanned<i64>>,
    username: Option<Spanned<String>>,
    password: Option<Spanned<SecretSource>>,
}

impl PoolTable {
    pub(super) fn check(
        &self,
        name: &Spanned<String>,
        reading: Reading,
    ) -> Result<PoolConfig, String> {
        let parse = |node: &Spanned<String>| {
            address::parse(node.get_ref()).map_err(|cause| reading.error(node, cause))
        };
        let nodes: Vec<_> = self.nodes.get_ref().iter().map(parse).collect::<Result<_, _>>()?;
        if nodes.is_empty() {
            return Err(reading.error(&self.nodes, "a pool needs at least one node"));
        }
        if nodes.len() > 1 && self.kind == Some(PoolKind::Standalone) {
            return Err(reading.error(&self.nodes, "a standalone pool has exactly one node"));
        }
        if let (Some(username), None) = (&self.username, &self.password) {
            return Err(reading.error(username, "a username needs a password"));
        }
        Ok(PoolConfig {
            name: name.get_ref().clone(),
            kind: self.kind,
            nodes,
            timeout_us: self.timeout.map_or(DEFAULT_TIMEOUT_US, Period::as_us),
            retries: reading.count(&self.retries, 0..=10, DEFAULT_RETRIES.into())? as u8,
            username: self.username.as_ref().map(|username| username.get_ref().clone()),
            password: self.password.as_ref().map(|source| reading.secret(source)).transpose()?,
        })
    }
}

impl PoolConfig {
    /// `--backend HOST:PORT[,...]`
    pub(super) fn from_flag(value: &str) -> Result<Self, String> {
        let nodes: Result<_, _> = value.split(',').map(address::parse).collect();
        Ok(Self {
            name: "main".into(),
            nodes: nodes.map_err(|cause| format!("bad --backend: {cause}"))?,
            timeout_us: DEFAULT_TIMEOUT_US,
            retries: DEFAULT_RETRIES,
            ..Self::default()
        })
    }
}
