//! The `groups` of a sharded pool.

use respool_config::Spanned;
use respool_fleet::Slots;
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
    pub slots: Slots,
    pub weight: u32,
}

impl GroupConfig {
    /// The one group of a sentinel pool.
    pub(super) fn of_sentinels(primary_name: &str, nodes: Vec<String>) -> Self {
        Self {
            name: primary_name.into(),
            nodes,
            primary_name: Some(primary_name.into()),
            slots: Slots::from_iter([0]),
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
            (Scheme::Twemproxy, None, _) => Ok(Slots::from_iter([groups.len() as u16])),
            (Scheme::Twemproxy, Some(_), _) => {
                Err("with scheme = \"twemproxy\" a group has a weight, not slots".into())
            }
            (_, Some(slots), None) => claim(slots.get_ref(), &mut taken),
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
fn claim(text: &str, taken: &mut [bool]) -> Result<Slots, String> {
    let last = taken.len() - 1;
    // Range by range, since a whole list is read with its overlaps joined.
    for range in text.split(',') {
        for slot in range.parse::<Slots>()?.iter() {
            match taken.get_mut(usize::from(slot)) {
                None => return Err(format!("slot {slot} is not within 0-{last}")),
                Some(true) => return Err(format!("slot {slot} is given twice")),
                Some(place) => *place = true,
            }
        }
    }
    text.parse()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slot_is_claimed_once_and_within_the_scheme() {
        let mut taken = [false; CODIS_SLOTS];
        assert_eq!(claim("", &mut taken), Ok(Slots::default()));
        assert_eq!(claim("5-9, 0-4", &mut taken).unwrap().to_string(), "0-9");
        for (text, error) in [
            ("9", "slot 9 is given twice"),
            ("20-25, 23-29", "slot 23 is given twice"),
            ("1024", "slot 1024 is not within 0-1023"),
        ] {
            assert_eq!(claim(text, &mut taken).unwrap_err(), error);
        }
    }
}
