//! Connections that the logic opens: looking a name up, and trying each of its addresses.

use std::io;
use std::os::fd::AsRawFd;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use mio::unix::SourceFd;
use mio::{Interest, Registry};
use respool_abi::ConnId;
use socket2::{SockAddr, Socket, TcpKeepalive, Type};

use super::{Notice, Sockets, token};
use crate::address;
use crate::control::Request;
use crate::worker::FULL;
use crate::worker::conn::{Conn, Phase};

const DIALED_KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(15)).with_interval(Duration::from_secs(5));

impl Sockets {
    pub fn dial(&mut self, name: &str, tls: anyhow::Result<Option<rustls::Connection>>) -> ConnId {
        let (tls, unusable) = match tls {
            Ok(_) if self.process.is_full() => (None, Some(Err(io::Error::other(FULL)))),
            Ok(tls) => (tls.map(Box::new), None),
            Err(cause) => (None, Some(Err(io::Error::other(cause)))),
        };
        let id = self.conns.insert(Conn {
            tls,
            peer: name.into(),
            opened_us: self.now_us,
            ..Conn::default()
        });
        self.handle().dialed.fetch_add(1, Relaxed);
        match unusable.or_else(|| address::parse_literal(name)) {
            Some(literal) => self.resolved(id, literal.map(|address| vec![address])),
            None => {
                let (worker, name) = (self.worker, name.into());
                self.process.tell_control(Request::Resolve { worker, conn: id, name });
            }
        }
        id
    }

    pub fn resolved(&mut self, id: ConnId, addresses: io::Result<Vec<SockAddr>>) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        match addresses {
            Ok(addresses) => {
                conn.fallbacks = addresses.into_iter().rev().collect();
                self.dial_next(id, io::Error::other("the name has no address"));
            }
            Err(error) => self.fail(id, error),
        }
    }

    fn dial_next(&mut self, id: ConnId, mut last_error: io::Error) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        while let Some(address) = conn.fallbacks.pop() {
            match start_connecting(&self.registry, id, &address) {
                Ok(socket) => {
                    (conn.socket, conn.peer) = (Some(socket), address::display(&address).into());
                    return;
                }
                Err(error) => last_error = error,
            }
        }
        self.fail(id, last_error);
    }

    pub(super) fn finish_dialing(&mut self, id: ConnId) {
        let Some(conn) = self.conns.get_mut(id) else { return };
        let Some(socket) = &conn.socket else { return };
        if let Some(error) = socket.take_error().unwrap_or_else(Some) {
            return self.dial_next(id, error);
        }
        if socket.peer_addr().is_ok() {
            (conn.phase, conn.fallbacks) = (Phase::Open, Vec::new());
            self.notices.push_back(Notice::Connected(id));
            self.want_write(id);
        }
    }
}

fn start_connecting(registry: &Registry, id: ConnId, address: &SockAddr) -> io::Result<Socket> {
    let socket = Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
    if !address.is_unix() {
        socket.set_tcp_nodelay(true)?;
        socket.set_tcp_keepalive(&DIALED_KEEPALIVE)?;
    }
    match socket.connect(address) {
        Err(error) if error.raw_os_error() != Some(libc::EINPROGRESS) => return Err(error),
        _ => {}
    }
    let both = Interest::READABLE | Interest::WRITABLE;
    registry.register(&mut SourceFd(&socket.as_raw_fd()), token(id), both)?;
    Ok(socket)
}
