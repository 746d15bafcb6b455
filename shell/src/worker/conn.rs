//! A connection, and a worker's table of them.

use respool_abi::{ConnId, ConnInfo};
use socket2::{SockAddr, Socket};

use super::buffers::Queue;

#[derive(Clone, Copy, Default, PartialEq)]
pub enum Phase {
    /// Its name is being looked up, or its socket is connecting.
    #[default]
    Dialing,
    Open,
    /// It broke, and the logic has yet to be told.
    Failed,
    /// The logic closed it, and output remains to be sent.
    Flushing,
    /// Everything is sent. Closing with unread input would make the kernel reset the
    /// connection and destroy the last replies, so input is discarded until the peer closes.
    Lingering,
}

#[derive(Default)]
pub struct Conn {
    pub id: ConnId,
    pub phase: Phase,
    pub socket: Option<Socket>,
    pub tls: Option<Box<rustls::Connection>>,
    pub input: Queue,
    pub output: Queue,
    pub record: Box<[u8]>,
    pub record_version: u32,

    /// Zero if the logic dialed it.
    pub serial: u64,
    pub listener: u32,
    pub peer: Box<str>,
    pub local: Box<str>,
    /// The addresses still to try, last first.
    pub fallbacks: Vec<SockAddr>,

    pub opened_us: u64,
    pub last_input_us: u64,
    pub last_output_us: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// When delayed output must go, or a closing connection is given up. Zero for neither.
    pub deadline_us: u64,

    /// The socket may have input, or its end, to read.
    pub readable: bool,
    /// The kernel has seen the end of the input, so a short read does not mean "no more".
    pub hung_up: bool,
    pub input_ended: bool,
    pub paused: bool,
    pub in_read_list: bool,
    pub in_write_list: bool,
    /// The last send did not fit.
    pub write_blocked: bool,
    pub expects_more: bool,
    pub wants_drained: bool,
    pub wants_redelivery: bool,
    pub busy: bool,
}

impl Conn {
    pub fn is_accepted(&self) -> bool {
        self.serial != 0
    }

    /// Whether the logic still knows of it.
    pub fn is_visible(&self) -> bool {
        matches!(self.phase, Phase::Dialing | Phase::Open | Phase::Failed)
    }

    pub fn has_unsent(&self) -> bool {
        !self.output.is_empty() || self.tls.as_ref().is_some_and(|tls| tls.wants_write())
    }

    pub fn info(&self) -> ConnInfo {
        let certificate = self.tls.as_ref().and_then(|tls| tls.peer_certificates()?.first());
        ConnInfo {
            serial: self.serial,
            listener: self.listener,
            peer: (*self.peer).into(),
            local: (*self.local).into(),
            opened_us: self.opened_us,
            last_input_us: self.last_input_us,
            last_output_us: self.last_output_us,
            input_bytes: self.input.len() as u64,
            output_bytes: self.output.len() as u64,
            received_bytes: self.received_bytes,
            sent_bytes: self.sent_bytes,
            certificate: certificate.map(|der| der.as_ref().into()).unwrap_or_default(),
        }
    }
}

/// An id is a slot's index, under a count of the connections that have used that slot.
#[derive(Default)]
pub struct Conns {
    slots: Vec<Option<Box<Conn>>>,
    /// The last id of each free slot.
    free: Vec<ConnId>,
}

impl Conns {
    pub fn insert(&mut self, mut conn: Conn) -> ConnId {
        let last = self.free.pop().unwrap_or_else(|| {
            self.slots.push(None);
            ConnId(self.slots.len() as u64 - 1)
        });
        let uses = ((last.0 >> 32) as u32).wrapping_add(1).max(1);
        let id = ConnId(u64::from(uses) << 32 | last.index() as u64);
        conn.id = id;
        self.slots[id.index()] = Some(Box::new(conn));
        id
    }

    pub fn remove(&mut self, id: ConnId) -> Option<Box<Conn>> {
        let conn = self.slots.get_mut(id.index())?.take_if(|conn| conn.id == id)?;
        self.free.push(id);
        Some(conn)
    }

    #[inline]
    pub fn get(&self, id: ConnId) -> Option<&Conn> {
        self.slots.get(id.index())?.as_deref().filter(|conn| conn.id == id)
    }

    #[inline]
    pub fn get_mut(&mut self, id: ConnId) -> Option<&mut Conn> {
        self.slots.get_mut(id.index())?.as_deref_mut().filter(|conn| conn.id == id)
    }

    /// The connection, if the logic may still act on it.
    #[inline]
    pub fn visible(&mut self, id: ConnId) -> Option<&mut Conn> {
        self.get_mut(id).filter(|conn| conn.is_visible())
    }

    pub fn iter(&self) -> impl Iterator<Item = &Conn> {
        self.slots.iter().flatten().map(Box::as_ref)
    }

    pub fn ids_where(&self, wanted: impl Fn(&Conn) -> bool) -> Vec<ConnId> {
        self.iter().filter(|conn| wanted(conn)).map(|conn| conn.id).collect()
    }
}
