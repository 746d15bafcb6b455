//! A table with one optional value per connection.
//!
//! A value that is not going to change for a while can be *frozen*: encoded ahead of time. A swap
//! then copies its bytes, and the next instance decodes them when it first looks. So thousands of
//! blocked clients add little to the pause.

use std::cell::OnceCell;

use respool_abi::ConnId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::state;

/// Pages are made on first use, so a new generation pays only for the connections that it meets.
const PAGE: usize = 128;
const MAX_FROZEN_BYTES: usize = 64 << 20;

pub trait Freeze {
    fn freeze(&self) -> Vec<u8>;
    fn thaw(bytes: &[u8]) -> Result<Box<Self>, String>;
}

struct Slot<T> {
    conn: ConnId,
    /// Empty only while it is frozen.
    value: OnceCell<Box<T>>,
    /// Where its bytes start in `Frozen::records`. Zero if it has none.
    frozen_at: u32,
}

type Page<T> = [Option<Slot<T>>; PAGE];

pub struct ConnTable<T> {
    pages: Vec<Option<Box<Page<T>>>>,
    frozen: Frozen,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Frozen {
    /// Each is a connection's id in eight bytes, a length in four, and that many bytes. The id
    /// becomes zero when the value changes.
    records: ByteBuf,
    outdated_bytes: usize,
    state_version: u32,
}

const HEAD: usize = 12;

impl Frozen {
    fn record_at(&self, at: usize) -> Option<(ConnId, &[u8])> {
        let (conn, rest) = self.records.get(at - HEAD..)?.split_first_chunk()?;
        let (length, rest) = rest.split_first_chunk()?;
        Some((ConnId(u64::from_le_bytes(*conn)), rest.get(..u32::from_le_bytes(*length) as usize)?))
    }

    /// Each current record, after where it starts.
    fn iter(&self) -> impl Iterator<Item = (u32, ConnId, &[u8])> {
        let mut next = HEAD;
        let all = std::iter::from_fn(move || {
            let (at, (conn, bytes)) = (next, self.record_at(next)?);
            next += bytes.len() + HEAD;
            Some((at as u32, conn, bytes))
        });
        all.filter(|(_, conn, _)| conn.0 != 0)
    }

    fn push(&mut self, conn: ConnId, bytes: &[u8]) -> u32 {
        self.state_version = state::VERSION;
        self.records
            .extend(conn.0.to_le_bytes().into_iter().chain((bytes.len() as u32).to_le_bytes()));
        self.records.extend_from_slice(bytes);
        (self.records.len() - bytes.len()) as u32
    }

    #[cold]
    fn thaw<T: Freeze>(&self, at: u32) -> Box<T> {
        let bytes = self.record_at(at as usize).map_or(&[][..], |(_, bytes)| bytes);
        T::thaw(bytes).expect("it was frozen in this version of the state")
    }

    #[cold]
    fn outdate<T: Freeze>(&mut self, slot: &mut Slot<T>) {
        slot.value.get_or_init(|| self.thaw(slot.frozen_at));
        let at = std::mem::take(&mut slot.frozen_at) as usize;
        self.outdated_bytes += HEAD + self.record_at(at).map_or(0, |(_, bytes)| bytes.len());
        self.records[at - HEAD..][..8].fill(0);
        if self.outdated_bytes == self.records.len() {
            *self = Self::default();
        }
    }
}

impl<T> Default for ConnTable<T> {
    fn default() -> Self {
        Self { pages: Vec::new(), frozen: Frozen::default() }
    }
}

impl<T: Freeze> ConnTable<T> {
    /// Calls `found` with each connection that was frozen.
    pub fn resume(frozen: Frozen, mut found: impl FnMut(ConnId)) -> Result<Self, String> {
        let mut table = Self::default();
        // The shell knows only which version parked, so bytes of an older one must not be passed on.
        let stays_frozen = frozen.state_version == state::VERSION;
        for (frozen_at, conn, bytes) in frozen.iter() {
            if stays_frozen {
                *table.place_for(conn) = Some(Slot { conn, value: OnceCell::new(), frozen_at });
            } else {
                table.insert(conn, T::thaw(bytes)?);
            }
            found(conn);
        }
        table.frozen = if stays_frozen { frozen } else { Frozen::default() };
        Ok(table)
    }

    /// To be parked beside the values that are not frozen.
    pub fn frozen(&self) -> &Frozen {
        &self.frozen
    }

    /// The connection that has this index.
    #[inline]
    pub fn conn_at(&self, index: usize) -> Option<ConnId> {
        self.slot_at(index).map(|slot| slot.conn)
    }

    #[inline]
    fn slot_at(&self, index: usize) -> Option<&Slot<T>> {
        self.pages.get(index / PAGE)?.as_ref()?[index % PAGE].as_ref()
    }

    pub fn is_frozen(&self, conn: ConnId) -> bool {
        self.slot_at(conn.index()).is_some_and(|slot| slot.conn == conn && slot.frozen_at != 0)
    }

    #[inline]
    pub fn get(&self, conn: ConnId) -> Option<&T> {
        let slot = self.slot_at(conn.index()).filter(|slot| slot.conn == conn)?;
        Some(slot.value.get_or_init(|| self.frozen.thaw(slot.frozen_at)))
    }

    #[inline]
    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut T> {
        let slot = slot_of(&mut self.pages, conn)?;
        if slot.frozen_at != 0 {
            self.frozen.outdate(slot);
        }
        slot.value.get_mut().map(Box::as_mut)
    }

    fn place_for(&mut self, conn: ConnId) -> &mut Option<Slot<T>> {
        let page = conn.index() / PAGE;
        if self.pages.len() <= page {
            self.pages.resize_with(page + 1, || None);
        }
        let page = self.pages[page].get_or_insert_with(|| Box::new([const { None }; PAGE]));
        &mut page[conn.index() % PAGE]
    }

    pub fn insert(&mut self, conn: ConnId, value: Box<T>) -> &mut T {
        self.conn_at(conn.index()).and_then(|earlier| self.remove(earlier));
        let slot = self.place_for(conn).insert(Slot { conn, value: value.into(), frozen_at: 0 });
        slot.value.get_mut().expect("it was just set")
    }

    pub fn remove(&mut self, conn: ConnId) -> Option<Box<T>> {
        self.get_mut(conn)?;
        self.place_for(conn).take()?.value.into_inner()
    }

    pub fn freeze(&mut self, conn: ConnId) {
        if self.frozen.outdated_bytes > self.frozen.records.len() / 2 {
            for (_, conn, bytes) in std::mem::take(&mut self.frozen).iter() {
                let frozen_at = self.frozen.push(conn, bytes);
                slot_of(&mut self.pages, conn)
                    .into_iter()
                    .for_each(|slot| slot.frozen_at = frozen_at);
            }
        }
        if let Some(slot) = slot_of(&mut self.pages, conn).filter(|slot| slot.frozen_at == 0)
            && let Some(value) = slot.value.get()
            && self.frozen.records.len() < MAX_FROZEN_BYTES
        {
            slot.frozen_at = self.frozen.push(conn, &value.freeze());
        }
    }
}

#[inline]
fn slot_of<T>(pages: &mut [Option<Box<Page<T>>>], conn: ConnId) -> Option<&mut Slot<T>> {
    let page = pages.get_mut(conn.index() / PAGE)?.as_mut()?;
    page[conn.index() % PAGE].as_mut().filter(|slot| slot.conn == conn)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    impl Freeze for String {
        fn freeze(&self) -> Vec<u8> {
            state::encode(self)
        }

        fn thaw(bytes: &[u8]) -> Result<Box<Self>, String> {
            state::decode(bytes)
        }
    }

    #[test]
    fn it_is_a_map_whatever_is_frozen_and_swapped() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut table, mut model) = (ConnTable::<String>::default(), BTreeMap::new());
        for step in 0..20_000 {
            let conn = ConnId(1 << 32 | random.u64(..300));
            match random.u8(..200) {
                0..30 => {
                    table.insert(conn, Box::new(step.to_string()));
                    model.insert(conn, step.to_string());
                }
                30..50 => assert_eq!(table.remove(conn).map(|it| *it), model.remove(&conn)),
                50..80 => [table.get_mut(conn), model.get_mut(&conn)]
                    .into_iter()
                    .flatten()
                    .for_each(|it| it.push('x')),
                80..170 => table.freeze(conn),
                170..199 => assert_eq!(table.get(conn), model.get(&conn)),
                _ => {
                    let mut frozen: Frozen = state::decode(&state::encode(table.frozen())).unwrap();
                    frozen.state_version -=
                        u32::from(frozen.state_version > 0 && random.u8(..4) == 0);
                    let mut missing = model.clone();
                    let mut next =
                        ConnTable::resume(frozen, |conn| _ = missing.remove(&conn).unwrap())
                            .unwrap();
                    for (conn, value) in missing {
                        assert!(!table.is_frozen(conn));
                        next.insert(conn, Box::new(value));
                    }
                    table = next;
                }
            }
            assert!(table.frozen.records.len() < 20_000, "outdated records pile up");
        }
        assert!(model.iter().all(|(&conn, value)| table.get(conn) == Some(value)));
    }
}
