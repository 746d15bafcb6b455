//! Choosing a length, and placing members.

use crate::layout::*;

const SMALLEST_ALLOCATION: usize = 256;
/// Redis keeps its own header and a line end in a string's allocation.
const STRING_OVERHEAD: usize = 16;
/// Ids that crowd one length by design are scattered by the next.
const LENGTHS_TRIED: usize = 4;

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BuildError {
    #[error("a longset holds at most {MAX_MEMBERS} members")]
    TooMany,
    #[error("too many of these ids probe the same slots")]
    Crowded,
}

/// The blob of a set with these ids, in any order and with any repeats.
pub fn build(ids: &[i64]) -> Result<Vec<u8>, BuildError> {
    build_with_room(ids, 0)
}

/// The same, with room for at least `members` in all. That is cut to [`MAX_MEMBERS`].
pub fn build_with_room(ids: &[i64], members: usize) -> Result<Vec<u8>, BuildError> {
    // Sorted, so that a set has one blob whatever the order of its ids.
    let mut ids = ids.to_vec();
    ids.sort_unstable();
    ids.dedup();
    if ids.len() > MAX_MEMBERS {
        return Err(BuildError::TooMany);
    }
    let lengths = (length_for(members.max(ids.len()))..=MAX_LENGTH).filter(|&it| is_prime(it));
    lengths.take(LENGTHS_TRIED).find_map(|length| place(&ids, length)).ok_or(BuildError::Crowded)
}

/// A length that these members fill to at most 70%, and that uses up one of jemalloc's size
/// classes, of which there are four to a doubling.
pub fn length_for(members: usize) -> u32 {
    let mut allocation = SMALLEST_ALLOCATION;
    loop {
        let slots = ((allocation - STRING_OVERHEAD - HEADER_BYTES) / SLOT_BYTES) as u32;
        if slots >= MAX_LENGTH {
            return MAX_LENGTH;
        }
        let fits = |length: u32| members <= length as usize * 7 / 10;
        let mut lengths = (0..=slots).rev().take_while(|&length| length > 1 && fits(length));
        if let Some(length) = lengths.find(|&length| is_prime(length)) {
            return length;
        }
        allocation += (1 << allocation.ilog2()) / 4;
    }
}

/// The ids are distinct. Fails if one needs too many probes, or a slot too many passes.
pub(crate) fn place(ids: &[i64], length: u32) -> Option<Vec<u8>> {
    let fields = [VERSION, length, ids.len() as u32].map(u32::to_le_bytes);
    let mut blob = [MAGIC, fields.as_flattened()].concat();
    blob.resize(HEADER_BYTES + length as usize * SLOT_BYTES, 0);
    let (slots, _) = blob[HEADER_BYTES..].as_chunks_mut::<SLOT_BYTES>();
    for &id in ids {
        let mut probes = probes(id, length);
        let mut at = probes.next()?;
        while is_occupied(&slots[at]) {
            slots[at][0] = slots[at][0].checked_add(ONE_PASS)?;
            at = probes.next()?;
        }
        slots[at][0] |= OCCUPIED;
        slots[at][1..].copy_from_slice(&id.to_le_bytes());
    }
    Some(blob)
}
