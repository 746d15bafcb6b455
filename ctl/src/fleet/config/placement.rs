//! What a new config would do to the keys that sharded pools hold. It reads only the keys that
//! place them, so it also works on a config for newer proxies.

use std::collections::BTreeMap;

use anyhow::{Result, anyhow, ensure};
use respool_config::Source;
use respool_fleet::{Group, Layout};
use serde::Deserialize;

use crate::fleet::State;

#[derive(Default)]
pub struct Effects {
    /// Each a way in which existing keys would be looked for elsewhere.
    pub moves: Vec<String>,
    pub notes: Vec<String>,
    /// The sharded pools whose groups change.
    pub regrouped: Vec<String>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
struct File {
    pools: BTreeMap<String, Pool>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default)]
struct Pool {
    groups: Vec<GroupTable>,
    scheme: Option<String>,
    hash: Option<String>,
    distribution: Option<String>,
    hash_tag: Option<String>,
    signed_chars: Option<bool>,
}

#[derive(Default, PartialEq, Deserialize)]
#[serde(default)]
struct GroupTable {
    name: Option<String>,
    nodes: Vec<String>,
    primary_name: Option<String>,
    slots: String,
    weight: Option<i64>,
}

impl Pool {
    fn scheme(&self) -> Option<&str> {
        (!self.groups.is_empty()).then(|| self.scheme.as_deref().unwrap_or("slots"))
    }

    /// All that twemproxy's ring is made from.
    fn ring(&self) -> impl PartialEq {
        let weighted = self.groups.iter().map(|it| (it.group().name, it.weight.unwrap_or(1)));
        (
            self.hash.as_deref().unwrap_or("fnv1a_64"),
            self.distribution.as_deref().unwrap_or("ketama"),
            (self.hash_tag.as_deref(), self.signed_chars.unwrap_or(true)),
            Vec::from_iter(weighted),
        )
    }

    fn groups(&self) -> Vec<Group> {
        self.groups.iter().map(GroupTable::group).collect()
    }
}

impl GroupTable {
    /// Sentinels can serve many groups, so the primary's name stands for the servers.
    fn group(&self) -> Group {
        let mut nodes: Vec<String> = self.nodes.iter().map(|node| node.trim().into()).collect();
        let name = self.name.clone().or(self.primary_name.clone());
        let name = name.unwrap_or_else(|| Group::name_after(nodes.first().map_or("", |it| it)));
        nodes = self.primary_name.clone().map_or(nodes, |primary| vec![primary]);
        Group { name, nodes, slots: self.slots.parse().unwrap_or_default() }
    }
}

fn share_a_server(a: &Group, b: &Group) -> bool {
    a.nodes.iter().any(|node| b.nodes.contains(node))
}

/// It fails for what not even `--force` allows.
pub fn compare(old: &str, new: &str, state: &State) -> Result<Effects> {
    let parse = |text| Source { origin: "the config", text }.parse::<File>();
    let (old, new) = (parse(old).unwrap_or_default(), parse(new).map_err(|it| anyhow!(it))?);
    let mut effects = Effects::default();
    for (name, old) in old.pools.iter().filter(|(_, pool)| pool.scheme().is_some()) {
        let layout: Layout = state.get(&Layout::key(name))?.unwrap_or_default();
        let new = new.pools.get(name);
        effects.regrouped.extend((new != Some(old)).then(|| name.clone()));
        let Some(new) = new else {
            ensure!(layout.moving.is_none(), "pool {name} cannot go while its slots are moving");
            continue;
        };
        let about = |text| format!("pool {name}: {text}");
        effects.notes.extend(ignored_slots(new, &layout).map(about));
        let moved = moved(old, new, &layout).map_err(|cause| anyhow!(about(cause)))?;
        effects.moves.extend(moved.map(about));
    }
    for (name, _) in new.pools.iter().filter(|(_, pool)| pool.scheme().is_some()) {
        if old.pools.get(name).is_some_and(|old| old.scheme().is_none()) {
            effects.moves.push(format!("pool {name}: it becomes sharded"));
        }
    }
    Ok(effects)
}

fn ignored_slots(pool: &Pool, layout: &Layout) -> Option<String> {
    let differs =
        |group: &Group| group.slots != layout.slots.get(&group.name).cloned().unwrap_or_default();
    (!layout.slots.is_empty() && pool.groups().iter().any(differs)).then(|| {
        let owners = layout.slots.iter().map(|(group, slots)| format!("{group} = \"{slots}\""));
        let owners = Vec::from_iter(owners).join(", ");
        format!("its slots have been moved, so those in the config do not count; they are {owners}")
    })
}

fn moved(old: &Pool, new: &Pool, layout: &Layout) -> Result<Option<String>, String> {
    if old.scheme() != new.scheme() {
        return match layout.slots.is_empty() && layout.moving.is_none() {
            true => Ok(Some("its scheme changes".into())),
            false => Err("its slots have been moved, so its scheme cannot change".into()),
        };
    }
    if new.scheme() == Some("twemproxy") {
        if old.ring() != new.ring() {
            return Ok(Some(
                "its hashing changes, or its groups' names, order or weights do".into(),
            ));
        }
        let replaced =
            old.groups().into_iter().zip(new.groups()).find(|(a, b)| !share_a_server(a, b));
        return Ok(replaced.map(|(group, _)| format!("group {} gets other servers", group.name)));
    }
    let new = layout.lay_over(new.groups())?;
    let old = layout.lay_over(old.groups()).unwrap_or_else(|_| old.groups());
    for name in layout.moving.iter().flat_map(|it| [&it.from, &it.to]) {
        let [old, new] = [&old, &new].map(|groups| groups.iter().find(|it| it.name == *name));
        if old.zip(new).is_some_and(|(old, new)| !share_a_server(old, new)) {
            return Err(format!(
                "group {name} cannot get other servers while its slots are moving"
            ));
        }
    }
    Ok(old.iter().find_map(|from| {
        let heirs = new.iter().filter(|to| share_a_server(from, to));
        let lost = heirs.fold(from.slots.clone(), |slots, kept| slots.without(&kept.slots));
        (!lost.is_empty()).then(|| format!("slots {lost} leave the servers of group {}", from.name))
    }))
}
