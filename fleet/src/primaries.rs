//! Which server of each group is the primary, once the manager looks after that.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Primaries {
    /// By the group's name, an address from its `nodes`.
    pub groups: BTreeMap<String, String>,
}

impl Primaries {
    pub const KIND: &str = "primaries";

    pub fn key(pool: &str) -> String {
        format!("{}{}/{pool}", crate::keys::ROUTING, Self::KIND)
    }
}
