//! Clients without a connection: one that left before its write was mirrored, or one that the
//! proxy made for a repair. They are few, and each is gone within a few timeouts.

use std::collections::BTreeMap;

use respool_abi::ConnId;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::Client;
use crate::conn_table::Freeze;

#[derive(Default)]
pub struct Orphans {
    by_id: BTreeMap<u64, Box<Client>>,
    made: u32,
}

impl Orphans {
    /// It has an index that no connection has.
    pub fn new_id(&mut self) -> ConnId {
        self.made = self.made.wrapping_add(1);
        ConnId(u64::from(self.made) << 32 | u64::from(u32::MAX))
    }

    pub fn get(&self, conn: ConnId) -> Option<&Client> {
        self.by_id.get(&conn.0).map(Box::as_ref)
    }

    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut Client> {
        self.by_id.get_mut(&conn.0).map(Box::as_mut)
    }

    pub fn insert(&mut self, orphan: Box<Client>) {
        self.by_id.insert(orphan.conn().0, orphan);
    }

    pub fn remove(&mut self, conn: ConnId) -> Option<Box<Client>> {
        self.by_id.remove(&conn.0)
    }

    /// With their sessions, as the shell has no records of them.
    pub fn park(&self) -> Parked {
        Parked { made: self.made, all: self.by_id.values().map(|it| it.freeze().into()).collect() }
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Parked {
    made: u32,
    all: Vec<ByteBuf>,
}

impl Parked {
    pub fn resume(self) -> Result<Orphans, String> {
        let mut orphans = Orphans { made: self.made, ..Orphans::default() };
        self.all.iter().try_for_each(|bytes| Client::thaw(bytes).map(|it| orphans.insert(it)))?;
        Ok(orphans)
    }
}
