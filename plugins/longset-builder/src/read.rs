//! Reading a blob, and checking it.

use crate::layout::*;

/// Why some bytes are not a longset.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Malformed {
    #[error("it does not start with a longset's header")]
    Header,
    #[error("its format is version {0}, and only version {VERSION} is known")]
    Version(u32),
    #[error("its length, {0}, is not a prime from 2 to {MAX_LENGTH}")]
    Length(u32),
    #[error("it has {found} bytes, but its length calls for {expected}")]
    Size { found: usize, expected: usize },
    #[error("it has {members} members, but its fill limit is {limit}")]
    Overfull { members: usize, limit: usize },
    #[error("it has {found} members, but its header says {stated}")]
    Count { found: usize, stated: usize },
    #[error("{0} is there twice")]
    Repeated(i64),
    #[error("{0} is not in a slot that its probes reach")]
    Misplaced(i64),
    #[error("slot {0} is free, but its id is not zero")]
    Leftover(usize),
    #[error("slot {0} has a wrong count of passes")]
    Passes(usize),
}

/// A view of a blob.
#[derive(Clone, Copy)]
pub struct Longset<'a> {
    slots: &'a [Slot],
    members: usize,
}

impl<'a> Longset<'a> {
    /// Checks the header and the size. [`Self::check`] does the rest.
    pub fn open(blob: &'a [u8]) -> Result<Self, Malformed> {
        let (header, body) = blob.split_at_checked(HEADER_BYTES).ok_or(Malformed::Header)?;
        let Some((&[version, length, members], _)) =
            header.strip_prefix(MAGIC).map(<[u8]>::as_chunks)
        else {
            return Err(Malformed::Header);
        };
        let [version, length, members] = [version, length, members].map(u32::from_le_bytes);
        if version != VERSION {
            return Err(Malformed::Version(version));
        }
        if length > MAX_LENGTH || !is_prime(length) {
            return Err(Malformed::Length(length));
        }
        let expected = HEADER_BYTES + length as usize * SLOT_BYTES;
        if blob.len() != expected {
            return Err(Malformed::Size { found: blob.len(), expected });
        }
        let (members, limit) = (members as usize, capacity(length));
        if members > limit {
            return Err(Malformed::Overfull { members, limit });
        }
        Ok(Self { slots: body.as_chunks().0, members })
    }

    /// Checks every slot, as `LSSET` does.
    pub fn check(&self) -> Result<(), Malformed> {
        let mut passes = vec![0_u8; self.slots.len()];
        let mut found = 0;
        for (index, slot) in self.slots.iter().enumerate() {
            if is_occupied(slot) {
                found += 1;
                self.count_passes(id_in(slot), index, &mut passes)?;
            } else if id_in(slot) != 0 {
                return Err(Malformed::Leftover(index));
            }
        }
        if found != self.members {
            return Err(Malformed::Count { found, stated: self.members });
        }
        let wrong = self.slots.iter().zip(passes).position(|(slot, n)| slot[0] / ONE_PASS != n);
        wrong.map_or(Ok(()), |index| Err(Malformed::Passes(index)))
    }

    fn count_passes(&self, id: i64, home: usize, passes: &mut [u8]) -> Result<(), Malformed> {
        for at in probes(id, self.length()) {
            if at == home {
                return Ok(());
            }
            let slot = &self.slots[at];
            if id_in(slot) == id && is_occupied(slot) {
                return Err(Malformed::Repeated(id));
            }
            if slot[0] < ONE_PASS {
                break;
            }
            passes[at] = passes[at].saturating_add(1);
        }
        Err(Malformed::Misplaced(id))
    }

    /// The number of slots.
    pub fn length(&self) -> u32 {
        self.slots.len() as u32
    }

    /// The most members that fit.
    pub fn capacity(&self) -> usize {
        capacity(self.length())
    }

    /// In the order of their slots.
    pub fn members(&self) -> impl Iterator<Item = i64> + use<'a> {
        self.slots.iter().filter(|slot| is_occupied(slot)).map(id_in)
    }

    pub fn contains(&self, id: i64) -> bool {
        for slot in probes(id, self.length()).map(|at| &self.slots[at]) {
            if is_occupied(slot) && id_in(slot) == id {
                return true;
            }
            if slot[0] < ONE_PASS {
                break;
            }
        }
        false
    }
}
