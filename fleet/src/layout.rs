//! Which group of a sharded pool has which slots, once the manager has changed that.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::Slots;

/// It is laid over the pool's groups in the config.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Layout {
    /// Links log in for this epoch, and the manager shuts earlier ones out.
    pub epoch: u64,
    /// Epochs below this one are shut out on every server.
    pub fenced: u64,
    /// By group. Empty until the first move, and from then on the config's `slots` do not count.
    /// Slots that are moving are still their source's.
    pub slots: BTreeMap<String, Slots>,
    /// The servers of groups that the config need not have.
    pub added: BTreeMap<String, Vec<String>>,
    pub removed: BTreeSet<String>,
    pub moving: Option<Move>,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Move {
    pub slots: Slots,
    pub from: String,
    pub to: String,
    /// Keys may have left. That is decided at the source, so a proxy can know it earlier.
    pub begun: bool,
}

/// A group as the config and the layout make it together.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Group {
    pub name: String,
    pub nodes: Vec<String>,
    pub slots: Slots,
}

impl Group {
    /// The name of a group that is given none. As in twemproxy, memcached's port is left out.
    pub fn name_after(address: &str) -> String {
        match address.strip_prefix("unix:") {
            Some(path) => format!("{path}:"),
            None => address.strip_suffix(":11211").unwrap_or(address).replace(['[', ']'], ""),
        }
    }
}

impl Layout {
    pub const KIND: &str = "layout";

    pub fn key(pool: &str) -> String {
        format!("{}{}/{pool}", crate::keys::ROUTING, Self::KIND)
    }

    /// It never falls, unless etcd loses data.
    pub fn progress(&self) -> (u64, u64, bool) {
        (self.epoch, self.fenced, self.moving.as_ref().is_some_and(|it| it.begun))
    }

    /// Whether `stored` is from before this one, or missing.
    pub fn is_ahead_of(&self, stored: Option<&Self>) -> bool {
        stored.is_none_or(|stored| stored.progress() < self.progress())
    }

    /// `configured` have all the pool's slots among them.
    pub fn lay_over(&self, mut configured: Vec<Group>) -> Result<Vec<Group>, String> {
        let all: Slots = configured.iter().flat_map(|group| group.slots.iter()).collect();
        for (name, nodes) in &self.added {
            if configured.iter().all(|group| group.name != *name) {
                configured.push(Group {
                    name: name.clone(),
                    nodes: nodes.clone(),
                    slots: Slots::default(),
                });
            }
        }
        let mut groups = configured;
        groups.retain(|group| !self.removed.contains(&group.name));
        if !self.slots.is_empty() {
            groups
                .iter_mut()
                .for_each(|it| it.slots = self.slots.get(&it.name).cloned().unwrap_or_default());
        }
        let owners = self.slots.iter().filter(|(_, slots)| !slots.is_empty()).map(|(name, _)| name);
        let mut needed = owners.chain(self.moving.iter().flat_map(|it| [&it.from, &it.to]));
        if let Some(name) = needed.find(|name| groups.iter().all(|group| group.name != **name)) {
            return Err(format!(
                "group {name:?} has slots in this fleet; move them away before it goes"
            ));
        }
        let given: Vec<_> = groups.iter().flat_map(|group| group.slots.iter()).collect();
        if given.len() != all.len() || Slots::from_iter(given) != all {
            return Err("its slots have been moved, so its scheme cannot change".into());
        }
        Ok(groups)
    }
}
