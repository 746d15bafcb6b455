//! Hands a connection's bytes to the kernel. rustix calls it directly, without the C library's
//! bookkeeping for cancelled threads.

use std::io;
use std::os::fd::AsRawFd;

use mio::unix::SourceFd;
use mio::{Interest, Registry};
use rustix::io::Errno;
use rustix::net::{SendFlags, send};

use super::{FLUSH_PATIENCE_US, token};
use crate::worker::buffers::Pool;
use crate::worker::conn::{Conn, Phase};
use crate::worker::tls;

/// Saves copying a large piece, if it is the first output of the turn. Returns how much was sent.
/// An error is left for the send of the rest to find.
pub fn send_directly(conn: &mut Conn, bytes: &[u8], now_us: u64) -> usize {
    let is_first = conn.output.is_empty() && !conn.in_write_list;
    let is_plain = conn.is_accepted() && conn.phase == Phase::Open && conn.tls.is_none();
    let Some(socket) = conn.socket.as_ref().filter(|_| is_first && is_plain) else { return 0 };
    let count = send(socket, bytes, SendFlags::NOSIGNAL).unwrap_or(0);
    (conn.sent_bytes, conn.last_output_us) = (conn.sent_bytes + count as u64, now_us);
    count
}

pub fn send_output(
    conn: &mut Conn,
    pool: &mut Pool,
    registry: &Registry,
    now_us: u64,
) -> io::Result<()> {
    if conn.socket.is_none() {
        conn.output.clear(pool);
    }
    let ready = !conn.write_blocked && conn.has_unsent();
    let Some(socket) = conn.socket.as_ref().filter(|_| ready) else { return Ok(()) };
    let (count, blocked) = match &mut conn.tls {
        Some(session) => {
            (tls::send(session, socket, &mut conn.output, pool)?, session.wants_write())
        }
        None => {
            let count = match send(socket, conn.output.as_slice(), SendFlags::NOSIGNAL) {
                Err(Errno::AGAIN) => 0,
                sent => sent?,
            };
            conn.output.consume(pool, count);
            (count, !conn.output.is_empty())
        }
    };
    conn.sent_bytes += count as u64;
    conn.last_output_us = now_us;
    if count > 0 && conn.phase == Phase::Flushing {
        conn.deadline_us = now_us + FLUSH_PATIENCE_US;
    }
    conn.write_blocked = blocked;
    if conn.write_blocked {
        // Registering again also re-arms the edge, in case the socket has room by now.
        let both = Interest::READABLE | Interest::WRITABLE;
        registry.reregister(&mut SourceFd(&socket.as_raw_fd()), token(conn.id), both)?;
    }
    Ok(())
}
