//! A worker's sockets: opening, reading, sending and closing. What the logic must hear of is
//! queued as a [`Notice`], so nothing here calls it.

mod dialing;
mod sending;

use std::collections::VecDeque;
use std::io::{self, ErrorKind};
use std::net::Shutdown;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use mio::unix::SourceFd;
use mio::{Interest, Registry, Token};
use respool_abi::ConnId;
use rustix::io::Errno;
use rustix::net::{RecvFlags, recv};
use socket2::Socket;

use self::sending::{send_directly, send_output};
use super::buffers::Pool;
use super::conn::{Conn, Conns, Phase};
use super::process::{Accepted, Process, WorkerHandle};
use super::tls;
use crate::config::Tls;
use crate::control::Request;
use crate::shared::lock;

/// One connection's share of a turn. A dialed one carries the answers for many others.
const ACCEPTED_READ_BYTES: usize = 64 << 10;
pub const READ_BYTES: usize = 256 << 10;
/// Output that expects more waits this long at most, and only while it is small.
const DELAY_US: u64 = 5000;
const DELAY_BYTES: usize = 32 << 10;
/// From this size on, copying output costs more than a second send in the turn might.
const DIRECT_BYTES: usize = 8 << 10;
/// A closed connection is dropped if its peer takes none of the output for this long.
const FLUSH_PATIENCE_US: u64 = 30_000_000;
const LINGER_US: u64 = 1_000_000;
/// The most unconsumed input that is still worked through after its connection has broken.
const ORPHANED_INPUT_BYTES: usize = 256 << 10;
const HANDSHAKE_US: u64 = 10_000_000;

pub enum Notice {
    Connected(ConnId),
    Redeliver(ConnId),
    Drained(ConnId),
    InputEnded(ConnId),
    Closed(ConnId, String),
}

pub struct Sockets {
    pub conns: Conns,
    pub pool: Pool,
    pub notices: VecDeque<Notice>,
    pub read_list: Vec<ConnId>,
    pub now_us: u64,
    write_list: Vec<ConnId>,
    /// Connections whose output is waiting for more, by deadline.
    delayed: VecDeque<(u64, ConnId)>,
    closing: Vec<ConnId>,
    /// Accepted TLS connections, by the deadline of their handshake.
    handshakes: VecDeque<(u64, ConnId)>,
    registry: Registry,
    process: Arc<Process>,
    worker: usize,
}

impl Sockets {
    pub fn new(registry: Registry, process: Arc<Process>, worker: usize) -> Self {
        Self {
            conns: Conns::default(),
            pool: Pool::default(),
            notices: VecDeque::new(),
            read_list: Vec::new(),
            now_us: process.now_us(),
            write_list: Vec::new(),
            delayed: VecDeque::new(),
            closing: Vec::new(),
            handshakes: VecDeque::new(),
            registry,
            process,
            worker,
        }
    }

    pub fn handle(&self) -> &WorkerHandle {
        &self.process.workers[self.worker]
    }

    pub fn adopt(&mut self, accepted: Accepted, settings: &Tls) -> io::Result<ConnId> {
        let descriptor = accepted.socket.as_raw_fd();
        let id = self.conns.insert(Conn {
            phase: Phase::Open,
            socket: Some(accepted.socket),
            serial: accepted.serial,
            listener: accepted.listener,
            peer: accepted.peer.into(),
            local: accepted.local.into(),
            opened_us: self.now_us,
            last_input_us: self.now_us,
            ..Conn::default()
        });
        // Writability is polled only once a send has not fit: it would wake the loop for nothing.
        let polled =
            self.registry.register(&mut SourceFd(&descriptor), token(id), Interest::READABLE);
        let tls = polled.and_then(|()| {
            settings.accept(accepted.listener).transpose().map_err(io::Error::other)
        });
        if let (Some(tls), Some(conn)) =
            (tls.inspect_err(|_| self.remove(id))?, self.conns.get_mut(id))
        {
            conn.tls = Some(Box::new(tls));
            self.handshakes.push_back((self.now_us + HANDSHAKE_US, id));
        }
        Ok(id)
    }

    pub fn handle_readiness(&mut self, event: &mio::event::Event) {
        let id = ConnId(event.token().0 as u64);
        if self.conns.get(id).is_some_and(|conn| conn.phase == Phase::Dialing) {
            self.finish_dialing(id);
        }
        let Some(conn) = self.conns.get_mut(id) else { return };
        if matches!(conn.phase, Phase::Dialing | Phase::Failed) {
            return;
        }
        if conn.input_ended && event.is_error() {
            return self.fail(id, ErrorKind::ConnectionReset.into());
        }
        let hung_up = event.is_read_closed() || event.is_error();
        conn.hung_up |= hung_up;
        conn.readable |= hung_up || event.is_readable();
        if conn.write_blocked && (hung_up || event.is_writable()) {
            conn.write_blocked = false;
            self.want_write(id);
        }
        self.want_read(id);
    }

    pub fn want_read(&mut self, id: ConnId) {
        if let Some(conn) = self.conns.get_mut(id)
            && conn.readable
            && !(conn.paused || conn.input_ended || conn.in_read_list)
        {
            conn.in_read_list = true;
            self.read_list.push(id);
        }
    }

    /// Reads once, and returns the bytes that are for the logic.
    pub fn receive<'a>(
        &mut self,
        id: ConnId,
        scratch: &'a mut [u8],
        plain: &'a mut Vec<u8>,
    ) -> &'a [u8] {
        let count = self.read(id, scratch);
        let Some(conn) = self.conns.get_mut(id).filter(|_| count > 0) else { return &[] };
        let Some(session) = &mut conn.tls else { return &scratch[..count] };
        plain.clear();
        match tls::decrypt(session, &scratch[..count], plain) {
            Ok(ended) => {
                if ended {
                    conn.input_ended = true;
                    self.notices.push_back(Notice::InputEnded(id));
                }
                // The handshake may have an answer, or have let the output go.
                if conn.has_unsent() {
                    self.want_write(id);
                }
            }
            Err(error) => {
                // The peer gets the alert that says why.
                conn.output.clear(&mut self.pool);
                let _ = send_output(conn, &mut self.pool, &self.registry, self.now_us);
                self.fail(id, error);
            }
        }
        plain
    }

    fn read(&mut self, id: ConnId, scratch: &mut [u8]) -> usize {
        let Some(conn) = self.conns.get_mut(id) else { return 0 };
        conn.in_read_list = false;
        let Some(socket) = conn.socket.as_ref().filter(|_| !conn.paused && !conn.input_ended)
        else {
            return 0;
        };
        let most = if conn.is_accepted() { ACCEPTED_READ_BYTES } else { READ_BYTES };
        match recv(socket, &mut scratch[..most], RecvFlags::empty()).map(|(count, _)| count) {
            Ok(0) => {
                conn.input_ended = true;
                match conn.phase {
                    Phase::Open => self.notices.push_back(Notice::InputEnded(id)),
                    Phase::Lingering => self.remove(id),
                    _ => {}
                }
            }
            Ok(count) => {
                conn.last_input_us = self.now_us;
                conn.received_bytes += count as u64;
                // A short read emptied the socket, which saves the read that would say so.
                conn.readable = count == most || conn.hung_up;
                // A closed connection may still have to finish its handshake to get its last words out.
                let handshaking = conn.tls.as_ref().is_some_and(|tls| tls.is_handshaking());
                let for_logic = if conn.phase == Phase::Open || handshaking { count } else { 0 };
                self.want_read(id);
                return for_logic;
            }
            Err(Errno::AGAIN) => conn.readable = false,
            Err(Errno::INTR) => self.want_read(id),
            Err(error) => self.fail(id, error.into()),
        }
        0
    }

    #[inline]
    pub fn write(&mut self, id: ConnId, bytes: &[u8]) -> usize {
        let now_us = self.now_us;
        self.write_with(id, |conn, pool| {
            let sent =
                if bytes.len() >= DIRECT_BYTES { send_directly(conn, bytes, now_us) } else { 0 };
            conn.output.push(pool, &bytes[sent..]);
        })
    }

    /// Lets `add` extend the output of a connection. Returns the output's new length.
    #[inline]
    pub fn write_with(&mut self, id: ConnId, add: impl FnOnce(&mut Conn, &mut Pool)) -> usize {
        let Some(conn) = self.conns.visible(id) else { return 0 };
        add(conn, &mut self.pool);
        if !std::mem::replace(&mut conn.in_write_list, true) {
            self.write_list.push(id);
        }
        conn.output.len()
    }

    fn want_write(&mut self, id: ConnId) {
        if let Some(conn) = self.conns.get_mut(id)
            && !std::mem::replace(&mut conn.in_write_list, true)
        {
            self.write_list.push(id);
        }
    }

    /// Ends a turn with at most one send per connection.
    pub fn flush(&mut self) {
        let mut list = std::mem::take(&mut self.write_list);
        for id in list.drain(..) {
            let Some(conn) = self.conns.get_mut(id) else { continue };
            conn.in_write_list = false;
            let expects_more = std::mem::take(&mut conn.expects_more);
            if !expects_more || conn.output.len() >= DELAY_BYTES || conn.phase != Phase::Open {
                self.send(id);
            } else if conn.deadline_us == 0 {
                conn.deadline_us = self.now_us + DELAY_US;
                self.delayed.push_back((conn.deadline_us, id));
            }
        }
        self.write_list = list;

        while let Some(&(deadline_us, id)) = self.delayed.front() {
            let waiting = self.conns.get(id).is_some_and(|conn| conn.deadline_us == deadline_us);
            if waiting && deadline_us > self.now_us {
                break;
            }
            self.delayed.pop_front();
            if waiting {
                self.send(id);
            }
        }
    }

    fn send(&mut self, id: ConnId) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        match conn.phase {
            Phase::Open => conn.deadline_us = 0,
            Phase::Flushing => {}
            _ => return,
        }
        if let Err(error) = send_output(conn, &mut self.pool, &self.registry, self.now_us) {
            return self.fail(id, error);
        }
        if !conn.has_unsent() && conn.phase == Phase::Flushing {
            self.linger(id);
        } else if !conn.has_unsent() && std::mem::take(&mut conn.wants_drained) {
            self.notices.push_back(Notice::Drained(id));
        }
    }

    /// Closes the connection once its output is sent.
    pub fn close(&mut self, id: ConnId) {
        let Some(conn) = self.conns.visible(id) else { return };
        if conn.phase != Phase::Open {
            return self.remove(id);
        }
        (conn.phase, conn.paused) = (Phase::Flushing, false);
        conn.deadline_us = self.now_us + FLUSH_PATIENCE_US;
        conn.input.clear(&mut self.pool);
        self.closing.push(id);
        self.set_record(id, &[], 0);
        self.want_read(id);
        self.want_write(id);
    }

    fn linger(&mut self, id: ConnId) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        if let Some(session) = &mut conn.tls {
            session.send_close_notify();
            let _ = send_output(conn, &mut self.pool, &self.registry, self.now_us);
        }
        let may_send_more = conn.readable || self.now_us - conn.last_input_us < LINGER_US;
        let half_closed = |socket: &Socket| socket.shutdown(Shutdown::Write).is_ok();
        if !conn.input_ended && may_send_more && conn.socket.as_ref().is_some_and(half_closed) {
            (conn.phase, conn.deadline_us) = (Phase::Lingering, self.now_us + LINGER_US);
        } else {
            self.remove(id);
        }
    }

    /// The slot stays taken until the logic has heard, so that no new connection gets its index.
    fn fail(&mut self, id: ConnId, error: io::Error) {
        match self.conns.visible(id) {
            Some(conn) if conn.phase == Phase::Failed => {}
            // A peer may send its last requests and close without reading. The first reply then
            // breaks the connection, but what has been read is still to be done.
            Some(conn)
                if conn.is_accepted() && conn.busy && conn.input.len() <= ORPHANED_INPUT_BYTES =>
            {
                (conn.socket, conn.tls, conn.write_blocked, conn.input_ended) =
                    (None, None, false, true);
                self.notices.push_back(Notice::InputEnded(id));
                self.want_write(id);
            }
            Some(conn) => {
                (conn.phase, conn.socket) = (Phase::Failed, None);
                self.notices.push_back(Notice::Closed(id, error.to_string()));
            }
            None => self.remove(id),
        }
    }

    pub fn remove(&mut self, id: ConnId) {
        self.set_record(id, &[], 0);
        let Some(mut conn) = self.conns.remove(id) else { return };
        conn.input.clear(&mut self.pool);
        conn.output.clear(&mut self.pool);
        let handle = self.handle();
        if conn.is_accepted() { &handle.accepted } else { &handle.dialed }.fetch_sub(1, Relaxed);
    }

    pub fn set_record(&mut self, id: ConnId, bytes: &[u8], state_version: u32) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        let old = (!conn.record.is_empty()).then_some(conn.record_version);
        let new = (!bytes.is_empty()).then_some(state_version);
        (conn.record, conn.record_version) = (bytes.into(), state_version);
        if old != new {
            let mut counts = lock(&self.handle().record_versions);
            old.into_iter().for_each(|version| *counts.entry(version).or_insert(1) -= 1);
            new.into_iter().for_each(|version| *counts.entry(version).or_insert(0) += 1);
        }
    }

    /// Gives up on closing connections that are past their deadline, and frees spare buffers.
    pub fn tidy(&mut self) {
        let mut closing = std::mem::take(&mut self.closing);
        closing.retain(|&id| {
            let keep = self.conns.get(id).is_some_and(|conn| conn.deadline_us > self.now_us);
            if !keep {
                self.remove(id);
            }
            keep
        });
        self.closing = closing;
        while let Some((_, id)) =
            self.handshakes.pop_front_if(|(deadline_us, _)| *deadline_us <= self.now_us)
        {
            if self
                .conns
                .get(id)
                .and_then(|conn| conn.tls.as_ref())
                .is_some_and(|tls| tls.is_handshaking())
            {
                self.fail(id, io::Error::other("TLS: no handshake within 10 seconds"));
            }
        }
        if self.pool.trim() {
            self.process.tell_control(Request::ReturnMemory);
        }
    }

    pub fn needs_tidying(&self) -> bool {
        !self.closing.is_empty() || !self.handshakes.is_empty() || !self.pool.is_empty()
    }

    /// When the next turn must start at the latest, even if no socket is ready.
    pub fn next_turn_us(&self) -> Option<u64> {
        if self.read_list.is_empty() && self.notices.is_empty() && self.write_list.is_empty() {
            return self.delayed.front().map(|&(deadline_us, _)| deadline_us);
        }
        Some(0)
    }
}

fn token(id: ConnId) -> Token {
    Token(id.0 as usize)
}
