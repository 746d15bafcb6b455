//! A fleet's layout, laid over a pool's groups.

use respool_fleet::fence::Names;
use respool_fleet::{Group, Layout, Slots};
use serde::{Deserialize, Serialize};

use super::groups::{self, GroupConfig};
use super::{PoolConfig, Scheme, address};

/// Only a pool of a fleet that is sharded by slots has one.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Epoch {
    pub names: Names,
    pub number: u64,
    pub moving: Option<Moving>,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Moving {
    pub slots: Slots,
    /// The places of two groups.
    pub from: usize,
    pub to: usize,
    /// The groups then have their slots as they will be at its end.
    pub begun: bool,
}

impl PoolConfig {
    pub(super) fn join(&mut self, fleet: &str) {
        if matches!(self.scheme, Some(Scheme::Slots | Scheme::Codis)) {
            self.epoch = Some(Epoch { names: Names::new(fleet, &self.name), ..Epoch::default() });
        }
    }

    pub(super) fn lay_out(&mut self, layout: &Layout) -> Result<(), String> {
        let Some(epoch) = &mut self.epoch else {
            let is_unused = layout.slots.is_empty() && layout.moving.is_none();
            return is_unused
                .then_some(())
                .ok_or("its slots have been moved, so it must stay sharded by slots".into());
        };
        let plain = |it: &GroupConfig| Group {
            name: it.name.clone(),
            nodes: it.nodes.clone(),
            slots: it.slots.clone(),
        };
        let mut laid = Vec::new();
        for Group { name, nodes, slots } in
            layout.lay_over(self.groups.iter().map(plain).collect())?
        {
            let nodes = nodes.iter().map(|node| address::parse(node, !self.login.tls.is_empty()));
            let nodes = nodes
                .collect::<Result<_, _>>()
                .map_err(|cause| format!("group {name:?}: {cause}"))?;
            let known = self.groups.iter().find(|group| group.name == name).cloned();
            let group = GroupConfig { name, nodes, slots, weight: 1, ..known.unwrap_or_default() };
            if let Some(other) = laid.iter().find(|other| groups::clashes(other, &group)) {
                return Err(format!(
                    "groups {:?} and {:?} have a server in common",
                    other.name, group.name
                ));
            }
            laid.push(group);
        }
        if laid.len() > groups::MAX_GROUPS {
            return Err(format!("it would have more than {} groups", groups::MAX_GROUPS));
        }
        let place =
            |name: &String| laid.iter().position(|group| group.name == *name).unwrap_or_default();
        epoch.number = layout.epoch;
        epoch.moving = layout.moving.as_ref().map(|it| Moving {
            slots: it.slots.within(&laid[place(&it.from)].slots),
            from: place(&it.from),
            to: place(&it.to),
            begun: false,
        });
        self.groups = laid;
        if layout.moving.as_ref().is_some_and(|it| it.begun) {
            self.begin_move();
        }
        Ok(())
    }

    #[inline]
    pub fn moving(&self) -> Option<&Moving> {
        self.epoch.as_ref()?.moving.as_ref()
    }

    /// Returns whether it had yet to begin.
    pub fn begin_move(&mut self) -> bool {
        let moving = self.epoch.as_mut().and_then(|epoch| epoch.moving.as_mut());
        let Some(moving) = moving.filter(|moving| !moving.begun) else { return false };
        moving.begun = true;
        let (from, to) = (moving.from, moving.to);
        self.groups[from].slots = self.groups[from].slots.without(&moving.slots);
        self.groups[to].slots = self.groups[to].slots.with(&moving.slots);
        true
    }
}
