//! Which slot a key is in, and which node has each slot.

use serde::de::Error;
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::Bytes;

use super::NodeId;
use super::placement::between;

pub const CLUSTER_SLOTS: usize = 16_384;

const UNPROVEN: u16 = 1 << 15;
const NOBODY: u16 = UNPROVEN - 1;
const MIXED: u16 = NOBODY - 1;
const BLOCK: usize = 128;

/// Redis Cluster's rule: only what stands in the first `{...}` counts, unless that is empty.
#[inline]
pub fn cluster_slot(key: &[u8]) -> u16 {
    let tag = may_have_brace(key).then(|| between(key, *b"{}")).flatten();
    crc(tag.filter(|tag| !tag.is_empty()).unwrap_or(key)) % CLUSTER_SLOTS as u16
}

/// For a key of a usual length, this costs less than calling a search.
#[inline(always)]
fn may_have_brace(key: &[u8]) -> bool {
    let has = |part: &[u8; 16]| part.iter().fold(false, |found, &byte| found | (byte == b'{'));
    match key.first_chunk().zip(key.last_chunk()) {
        Some((start, end)) => key.len() > 32 || has(start) | has(end),
        None => key.contains(&b'{'),
    }
}

/// CRC-16/XMODEM, four bytes at a step. A byte at a step was 4% of the cost of an MGET.
#[inline]
fn crc(bytes: &[u8]) -> u16 {
    /// What each byte adds if none to three bytes follow it.
    static TABLES: [[u16; 256]; 4] = {
        let (mut tables, mut byte) = ([[0; 256]; 4], 0);
        while byte < 256 {
            let (mut crc, mut bit) = ((byte as u16) << 8, 0);
            while bit < 32 {
                crc = crc << 1 ^ if crc & 0x8000 == 0 { 0 } else { 0x1021 };
                tables[bit / 8][byte] = crc;
                bit += 1;
            }
            byte += 1;
        }
        tables
    };
    let term = |following: usize, byte: u8| TABLES[following][usize::from(byte)];
    let (words, rest) = bytes.as_chunks();
    let crc = words.iter().fold(0u16, |crc, &[a, b, c, d]| {
        term(3, a ^ (crc >> 8) as u8) ^ term(2, b ^ crc as u8) ^ term(1, c) ^ term(0, d)
    });
    rest.iter().fold(crc, |crc, &byte| crc << 8 ^ term(0, byte ^ (crc >> 8) as u8))
}

/// A slot is *unproven* from a change of owner until that owner has run a command for it. A node
/// that is about to own a slot can refuse one command of a pipeline and run the next, so each
/// client sends one command at a time to an unproven slot.
#[derive(Default)]
pub struct SlotMap {
    owners: Vec<u16>,
    /// The entry that a whole block of slots has, or `MIXED`. Unlike `owners`, it stays in the
    /// processor's cache.
    blocks: Vec<u16>,
}

impl SlotMap {
    pub fn new(slots: usize) -> Self {
        Self::of(vec![NOBODY; slots])
    }

    fn of(owners: Vec<u16>) -> Self {
        Self { blocks: owners.chunks(BLOCK).map(common_entry).collect(), owners }
    }

    pub fn len(&self) -> usize {
        self.owners.len()
    }

    #[inline]
    fn entry(&self, slot: u16) -> Option<u16> {
        let own = self.owners.get(usize::from(slot))?;
        Some(match self.blocks[usize::from(slot) / BLOCK] {
            MIXED => *own,
            common => common,
        })
    }

    fn change(&mut self, slot: u16, change: impl Fn(u16) -> u16) {
        let Some(entry) = self.owners.get_mut(usize::from(slot)) else { return };
        *entry = change(*entry);
        let block = usize::from(slot) / BLOCK;
        self.blocks[block] = self.owners.chunks(BLOCK).nth(block).map_or(MIXED, common_entry);
    }

    #[inline]
    pub fn owner(&self, slot: u16) -> Option<NodeId> {
        self.entry(slot).map(|entry| entry & !UNPROVEN).filter(|&node| node != NOBODY)
    }

    #[inline]
    pub fn is_proven(&self, slot: u16) -> bool {
        self.entry(slot).is_some_and(|entry| entry & UNPROVEN == 0)
    }

    #[inline]
    pub fn proven_owner(&self, slot: u16) -> Option<NodeId> {
        self.entry(slot).filter(|&entry| entry < NOBODY)
    }

    /// Returns whether that changed the owner.
    pub fn assign(&mut self, slot: u16, node: NodeId) -> bool {
        let old = self.owner(slot);
        let changes = old != Some(node) && usize::from(slot) < self.len();
        if changes {
            self.change(slot, |_| if old.is_some() { node | UNPROVEN } else { node });
        }
        changes
    }

    pub fn set_proven(&mut self, slot: u16, proven: bool) {
        self.change(slot, |entry| if proven { entry & !UNPROVEN } else { entry | UNPROVEN });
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

fn common_entry(block: &[u16]) -> u16 {
    // Without an early exit, so that it becomes a few vector instructions.
    if block.iter().fold(0, |differences, entry| differences | entry ^ block[0]) == 0 {
        block[0]
    } else {
        MIXED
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
            (pairs, []) => Ok(Self::of(pairs.iter().copied().map(u16::from_le_bytes).collect())),
            _ => Err(D::Error::custom("a slot map of odd length")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::cluster_slot;

    #[test]
    fn the_crc_is_right_at_every_length() {
        let mut random = fastrand::Rng::with_seed(1);
        for bytes in (0..2000).map(|n| Vec::from_iter((0..n % 40).map(|_| random.u8(..)))) {
            assert_eq!(super::crc(&bytes), crc16::State::<crc16::XMODEM>::calculate(&bytes));
        }
    }

    #[test]
    fn hash_tags() {
        assert_eq!(cluster_slot(b"123456789"), 0x31c3);
        assert_eq!(cluster_slot(b"a{user}b{c}"), cluster_slot(b"user"));
        assert_eq!(cluster_slot(b"a{{b}}"), cluster_slot(b"{b"));
        assert_ne!(cluster_slot(b"a{}{b}"), cluster_slot(b"b"));
        for (before, after) in (0..40).flat_map(|before| (0..40).map(move |it| (before, it))) {
            let key = format!("{}{{b}}{}", "x".repeat(before), "y".repeat(after));
            assert_eq!(cluster_slot(key.as_bytes()), cluster_slot(b"b"), "{key}");
        }
    }
}
