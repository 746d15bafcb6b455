//! Which server of each group is the primary, once the manager looks after that.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Primaries {
    /// By the group's name, an address from its `nodes`.
    pub groups: BTreeMap<String, String>,
    /// By the group's name, its former primaries that have not been demoted yet. Those of a
    /// Redis Cluster are under `CLUSTER`.
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub fenced: BTreeMap<String, BTreeSet<String>>,
}

impl Primaries {
    pub const KIND: &str = "primaries";
    pub const CLUSTER: &str = "";

    pub fn key(pool: &str) -> String {
        format!("{}{}/{pool}", crate::keys::ROUTING, Self::KIND)
    }
}
