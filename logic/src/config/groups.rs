//! The `groups` of a sharded pool.

use respool_config::Spanned;
use serde::{Deserialize, Serialize};

use super::Reading;
use super::pools::{Nodes, Scheme};
use crate::backends::placement::CODIS_SLOTS;
use crate::backends::slots::CLUSTER_SLOTS;

pub(super) const MAX_GROUPS: usize = 1024;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct GroupConfig {
    pub name: String,
    /// A primary and its replicas, or, with `primary_name`, the sentinels that know them.
    pub nodes: Vec<String>,
    pub primary_name: Option<String>,
    /// First and last of each range.
    pub slots: Vec<(u16, u16)>,
    pub weight: u32,
}

impl GroupConfig {
    /// The one group of a sentinel pool.
    pub(super) fn of_sentinels(primary_name: &str, nodes: Vec<String>) -> Self {
        Self {
            name: primary_name.into(),
            nodes,
            primary_name: Some(primary_name.into()),
            slots: vec![(0, 0)],
            weight: 1,
        }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct GroupTable {
    name: Option<String>,
    nodes: Nodes,
    primary_name: Option<String>,
    slots: Option<Spanned<String>>,
    weight: Option<Spanned<i64>>,
}

pub(super) fn check(
    tables: &Spanned<Vec<Spanned<GroupTable>>>,
    scheme: Scheme,
    tls: bool,
    reading: Reading,
) -> Result<Vec<GroupConfig>, String> {
    if !(1..=MAX_GROUPS).contains(&tables.get_ref().len()) {
        return Err(reading.error(tables, format!("a sharded pool has 1 to {MAX_GROUPS} groups")));
    }
    let mut taken = vec![false; if scheme == Scheme::Codis { CODIS_SLOTS } else { CLUSTER_SLOTS }];
    let mut groups: Vec<GroupConfig> = Vec::new();
    for spanned in tables.get_ref() {
        let table = spanned.get_ref();
        let nodes = reading.addresses(&table.nodes, tls)?;
        let slots = match (scheme, &table.slots, &table.weight) {
            (Scheme::Twemproxy, None, _) => Ok(vec![(groups.len() as u16, groups.len() as u16)]),
            (Scheme::Twemproxy, Some(_), _) => {
                Err("with scheme = \"twemproxy\" a group has a weight, not slots".into())
            }
            (_, Some(slots), None) => parse_slots(slots.get_ref(), &mut taken),
            _ => Err("a group needs slots, such as \"0-511\", and no weight".into()),
        };
        let group = GroupConfig {
            name: table
                .name
                .clone()
                .or(table.primary_name.clone())
                .unwrap_or_else(|| respool_fleet::Group::name_after(&nodes[0])),
            primary_name: table.primary_name.clone(),
            slots: slots.map_err(|cause| reading.error(spanned, cause))?,
            weight: reading.count(&table.weight, 1..=1_000_000, 1)? as u32,
            nodes,
        };
        if let Some(other) = groups.iter().find(|other| clashes(other, &group)) {
            return Err(reading
                .error(spanned, format!("it has the name or a server of group {:?}", other.name)));
        }
        groups.push(group);
    }
    match taken.iter().position(|&taken| !taken).filter(|_| scheme != Scheme::Twemproxy) {
        Some(slot) => Err(reading.error(tables, format!("no group has slot {slot}"))),
        None => Ok(groups),
    }
}

/// Groups may share sentinels, but not servers.
pub(super) fn clashes(a: &GroupConfig, b: &GroupConfig) -> bool {
    a.name == b.name
        || (a.primary_name == b.primary_name && a.nodes.iter().any(|node| b.nodes.contains(node)))
}

/// `0-99, 200, 300-399`, or nothing for a group that is waiting for its first slots.
fn parse_slots(text: &str, taken: &mut [bool]) -> Result<Vec<(u16, u16)>, String> {
    let mut ranges = Vec::new();
    for range in text.split(',').map(str::trim).filter(|range| !range.is_empty()) {
        let (first, last) = range.split_once('-').unwrap_or((range, range));
        let slot = |text: &str| {
            text.trim().parse::<u16>().ok().filter(|&slot| usize::from(slot) < taken.len())
        };
        let Some((first, last)) = slot(first).zip(slot(last)).filter(|(first, last)| first <= last)
        else {
            return Err(format!("{range:?} is not a range of slots within 0-{}", taken.len() - 1));
        };
        if let Some(slot) =
            (first..=last).find(|&slot| std::mem::replace(&mut taken[usize::from(slot)], true))
        {
            return Err(format!("slot {slot} is given twice"));
        }
        ranges.push((first, last));
    }
    Ok(ranges)
}
