//! Which slot a key is in, and which node has each slot.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::Bytes;

use super::NodeId;
use super::placement::between;

pub const CLUSTER_SLOTS: usize = 16_384;

const UNPROVEN: u16 = 1 << 15;
const NOBODY: u16 = UNPROVEN - 1;

/// Redis Cluster's rule: only what stands in the first `{...}` counts, unless that is empty.
#[inline]
pub fn cluster_slot(key: &[u8]) -> u16 {
    let tag = between(key, *b"{}").filter(|tag| !tag.is_empty());
    crc16::State::<crc16::XMODEM>::calculate(tag.unwrap_or(key)) % CLUSTER_SLOTS as u16
}

/// A slot is *unproven* from a change of owner until that owner has run a command for it. A node
/// that is about to own a slot can refuse one command of a pipeline and run the next, so each
/// client sends one command at a time to an unproven slot.
#[derive(Default)]
pub struct SlotMap {
    owners: Vec<u16>,
}

impl SlotMap {
    pub fn new(slots: usize) -> Self {
        Self { owners: vec![NOBODY; slots] }
    }

    pub fn len(&self) -> usize {
        self.owners.len()
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeId> {
        self.owners.get(usize::from(slot)).map(|entry| entry & !UNPROVEN).filter(|&n| n != NOBODY)
    }

    #[inline]
    pub fn is_proven(&self, slot: u16) -> bool {
        self.owners.get(usize::from(slot)).is_some_and(|entry| entry & UNPROVEN == 0)
    }

    /// Returns whether that changed the owner.
    pub fn assign(&mut self, slot: u16, node: NodeId) -> bool {
        let old = self.owner(slot);
        let entry = self.owners.get_mut(usize::from(slot)).filter(|_| old != Some(node));
        entry.map(|entry| *entry = if old.is_some() { node | UNPROVEN } else { node }).is_some()
    }

    pub fn set_proven(&mut self, slot: u16, proven: bool) {
        if let Some(entry) = self.owners.get_mut(usize::from(slot)) {
            *entry = if proven { *entry & !UNPROVEN } else { *entry | UNPROVEN };
        }
    }

    /// Each run of slots with one owner: its first slot, its length and the owner.
    pub fn ranges(&self) -> impl Iterator<Item = (u16, usize, Option<NodeId>)> {
        let mut first = 0;
        self.owners.chunk_by(|a, b| (a ^ b) & !UNPROVEN == 0).map(move |run| {
            let start = first as u16;
            first += run.len();
            (start, run.len(), self.owner(start))
        })
    }
}

/// As plain bytes, so that parking takes the same few microseconds however fragmented the map is.
impl Serialize for SlotMap {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let pairs: Vec<_> = self.owners.iter().map(|entry| entry.to_le_bytes()).collect();
        serializer.serialize_bytes(pairs.as_flattened())
    }
}

impl<'de> Deserialize<'de> for SlotMap {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        match <&Bytes>::deserialize(deserializer)?.as_chunks() {
            (pairs, []) => {
                Ok(Self { owners: pairs.iter().copied().map(u16::from_le_bytes).collect() })
            }
            _ => Err(D::Error::custom("a slot map of odd length")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::cluster_slot;

    #[test]
    fn hash_tags() {
        assert_eq!(cluster_slot(b"123456789"), 0x31c3);
        assert_eq!(cluster_slot(b"a{user}b{c}"), cluster_slot(b"user"));
        assert_eq!(cluster_slot(b"a{{b}}"), cluster_slot(b"{b"));
        assert_ne!(cluster_slot(b"a{}{b}"), cluster_slot(b"b"));
    }
}
