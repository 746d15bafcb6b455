//! A worker's clients. One with nothing in flight is only a cache of its record.

pub mod client;
pub mod entry;
pub mod exchange;
mod orphans;
pub mod queue;
pub mod session;

use std::collections::VecDeque;

use respool_abi::{ConnId, Host, Level, Shell};
use serde::{Deserialize, Serialize};

pub use self::client::Client;
use self::entry::Entry;
use self::orphans::Orphans;
use self::session::Session;
use crate::backends::link::Links;
use crate::conn_table::{ConnTable, Frozen};

/// Queues go round among the clients that are active, so an idle client has none.
const MAX_SPARE_QUEUES: usize = 1024;
const MAX_SPARE_CAPACITY: usize = 512;
/// Encoding more at once would hold up the worker.
const MOST_FROZEN_AT_ONCE: usize = 256;

#[derive(Default)]
pub struct Clients {
    table: ConnTable<Client>,
    /// One bit per connection index, so that parking does not visit idle clients.
    to_park: Vec<u64>,
    /// To be settled at the end of this turn.
    pub touched: Vec<ConnId>,
    /// To be settled when the backends change or the clock ticks.
    pub waiting: Vec<ConnId>,
    pub orphans: Orphans,
    spare_queues: Vec<VecDeque<Entry>>,
}

impl Clients {
    /// The client, if it is in memory. One with work in flight always is.
    pub fn peek(&self, conn: ConnId) -> Option<&Client> {
        self.table.get(conn).or_else(|| self.orphans.get(conn))
    }

    /// The client, which will be settled at the end of the turn. `None` if it has gone.
    #[inline]
    pub fn touch(&mut self, shell: &mut Shell, conn: ConnId) -> Option<&mut Client> {
        if !self.table.get(conn).is_some_and(|client| client.touched) {
            if self.orphans.get(conn).is_some() {
                return self.touch_orphan(conn);
            }
            self.first_touch(shell, conn)?;
        }
        self.table.get_mut(conn)
    }

    #[cold]
    fn touch_orphan(&mut self, conn: ConnId) -> Option<&mut Client> {
        let orphan = self.orphans.get_mut(conn)?;
        if !std::mem::replace(&mut orphan.touched, true) {
            self.touched.push(conn);
        }
        Some(orphan)
    }

    pub fn adopt(&mut self, mut orphan: Client) {
        let conn = orphan.conn();
        orphan.is_orphan = true;
        self.orphans.insert(Box::new(orphan));
        self.touch_orphan(conn);
    }

    /// Puts back an orphan that has been settled.
    pub fn keep_orphan(&mut self, mut orphan: Box<Client>, must_wait: bool) {
        orphan.touched = false;
        if must_wait && !std::mem::replace(&mut orphan.waiting, true) {
            self.waiting.push(orphan.conn());
        }
        self.orphans.insert(orphan);
    }

    fn first_touch(&mut self, shell: &mut Shell, conn: ConnId) -> Option<()> {
        if self.table.get(conn).is_none() {
            shell.conn_info(conn).filter(|info| info.serial != 0)?;
            let session = load_session(shell, conn)?;
            self.table.insert(conn, Box::new(Client::new(conn, session)));
        }
        let client = self.table.get_mut(conn)?;
        (client.touched, client.resting) = (true, false);
        if client.queue.entries.capacity() == 0 {
            client.queue.entries = self.spare_queues.pop().unwrap_or_default();
        }
        self.touched.push(conn);
        self.set_to_park(conn, true);
        Some(())
    }

    /// For the end of the turn, when touching would put it back on the list.
    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut Client> {
        self.table.get_mut(conn)
    }

    /// Notes the state in which settling left a client.
    pub fn settled(&mut self, conn: ConnId, must_wait: bool) {
        let Some(client) = self.table.get_mut(conn) else { return };
        client.touched = false;
        if must_wait && !std::mem::replace(&mut client.waiting, true) {
            self.waiting.push(conn);
        }
        if client.queue.is_empty() {
            let spare = std::mem::take(&mut client.queue.entries);
            let worth_keeping = (1..=MAX_SPARE_CAPACITY).contains(&spare.capacity());
            if worth_keeping && self.spare_queues.len() < MAX_SPARE_QUEUES {
                self.spare_queues.push(spare);
            }
        }
        let needs_parking = client.needs_parking();
        self.set_to_park(conn, needs_parking);
    }

    pub fn touch_waiting(&mut self, shell: &mut Shell) {
        for conn in std::mem::take(&mut self.waiting) {
            if let Some(client) = self.touch(shell, conn) {
                client.waiting = false;
            }
        }
    }

    /// When routes change, these may need a link to a new primary.
    pub fn tracking(&self) -> Vec<ConnId> {
        self.with_work()
            .filter(|client| client.session.tracking.is_some())
            .map(Client::conn)
            .collect()
    }

    pub fn remove(&mut self, conn: ConnId) -> Option<Box<Client>> {
        let client = self.table.remove(conn)?;
        self.set_to_park(conn, false);
        Some(client)
    }

    #[inline]
    fn set_to_park(&mut self, conn: ConnId, wanted: bool) {
        let (word, bit) = (conn.index() / 64, 1 << (conn.index() % 64));
        if self.to_park.len() <= word {
            self.to_park.resize(word + 1, 0);
        }
        self.to_park[word] =
            if wanted { self.to_park[word] | bit } else { self.to_park[word] & !bit };
    }

    pub fn with_work(&self) -> impl Iterator<Item = &Client> {
        self.conns_with_work().filter_map(|conn| self.table.get(conn))
    }

    fn awake_with_work(&self) -> Vec<ConnId> {
        self.conns_with_work().filter(|&conn| !self.table.is_frozen(conn)).collect()
    }

    /// Freezes the clients that have work, but to which nothing has happened since the last call.
    pub fn freeze_resting(&mut self, links: &mut Links) {
        let mut left = MOST_FROZEN_AT_ONCE;
        for conn in self.awake_with_work() {
            let Some(client) = self.table.get_mut(conn).filter(|client| !client.touched) else {
                continue;
            };
            if std::mem::replace(&mut client.resting, true) && left > 0 {
                client.borrowed.iter().for_each(|&(_, link)| links.freeze_if_silent(link));
                self.table.freeze(conn);
                left -= 1;
            }
        }
    }

    fn conns_with_work(&self) -> impl Iterator<Item = ConnId> {
        let words = self.to_park.iter().enumerate().filter(|(_, bits)| **bits != 0);
        let indexes = words.flat_map(|(word, bits)| {
            (0..64).filter(move |bit| bits & 1 << bit != 0).map(move |bit| word * 64 + bit)
        });
        indexes.filter_map(|index| self.table.conn_at(index))
    }

    /// Resuming has no shell, so the resumed clients get their sessions here.
    pub fn load_sessions(&mut self, shell: &mut Shell) {
        for conn in self.awake_with_work() {
            let (session, Some(client)) = (load_session(shell, conn), self.table.get_mut(conn))
            else {
                continue;
            };
            client.closing |= session.is_none();
            client.revive(session.unwrap_or_default());
        }
    }
}

/// A client whose record is unreadable is closed: with a default session it could write to the
/// wrong database.
fn load_session(shell: &mut Shell, conn: ConnId) -> Option<Session> {
    let loaded = Session::load(shell, conn);
    if let Err(cause) = &loaded {
        shell.log(Level::Error, &format!("closing a client: {cause}"));
        shell.abort(conn);
    }
    loaded.ok()
}

#[derive(Serialize, Deserialize)]
struct Parked<C, F, L> {
    clients: Vec<C>,
    frozen: F,
    touched: L,
    waiting: L,
    #[serde(default)]
    orphans: orphans::Parked,
}

impl Serialize for Clients {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let clients =
            self.awake_with_work().into_iter().filter_map(|it| self.table.get(it)).collect();
        let (frozen, touched, waiting) = (self.table.frozen(), &self.touched, &self.waiting);
        Parked { clients, frozen, touched, waiting, orphans: self.orphans.park() }
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Clients {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Parked::<Box<Client>, Frozen, _> { clients, frozen, touched, waiting, orphans } =
            Parked::deserialize(deserializer)?;
        let orphans = orphans.resume().map_err(serde::de::Error::custom)?;
        let mut resumed = Self { touched, waiting, orphans, ..Self::default() };
        let table = ConnTable::resume(frozen, |conn| resumed.set_to_park(conn, true));
        resumed.table = table.map_err(serde::de::Error::custom)?;
        for client in clients {
            resumed.set_to_park(client.conn(), true);
            resumed.table.insert(client.conn(), client);
        }
        Ok(resumed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::state;

    #[test]
    fn a_client_that_has_rested_is_not_decoded_at_a_swap() {
        let (mut clients, conn) = (Clients::default(), ConnId(1 << 32 | 5));
        clients
            .table
            .insert(conn, Box::new(Client::new(conn, Session::default())))
            .queue
            .push(Entry::default());
        clients.set_to_park(conn, true);
        let frozen = [(); 2].map(|()| {
            clients.freeze_resting(&mut Links::default());
            clients = state::decode(&state::encode(&clients)).unwrap();
            clients.table.is_frozen(conn)
        });
        assert_eq!((frozen, clients.peek(conn).unwrap().queue.entries.len()), ([false, true], 1));
    }
}
