//! TLS over a connection's socket. The queues hold plain text, so the logic never sees it.

use std::io::{self, BufRead, ErrorKind, Write};

use rustls::Connection;
use socket2::Socket;

use super::buffers::{Pool, Queue};

/// Decrypts what was read from the socket onto the end of `plain`. Returns whether the peer has
/// said that it will send no more.
pub fn decrypt(tls: &mut Connection, mut received: &[u8], plain: &mut Vec<u8>) -> io::Result<bool> {
    let mut ended = false;
    while !received.is_empty() && !ended {
        tls.read_tls(&mut received)?;
        let state =
            tls.process_new_packets().map_err(|error| io::Error::other(format!("TLS: {error}")))?;
        ended = state.peer_has_closed();
        let mut reader = tls.reader();
        while let Ok(piece @ [_, ..]) = reader.fill_buf() {
            let count = piece.len();
            plain.extend_from_slice(piece);
            reader.consume(count);
        }
    }
    Ok(ended)
}

/// Encrypts and sends until the output is gone or the socket is full. Returns how many bytes
/// the socket took. Until the handshake is done, only that is sent.
pub fn send(
    tls: &mut Connection,
    mut socket: &Socket,
    output: &mut Queue,
    pool: &mut Pool,
) -> io::Result<usize> {
    let mut sent = 0;
    loop {
        if !tls.is_handshaking() && !output.is_empty() {
            let taken = tls.writer().write(output.as_slice())?;
            output.consume(pool, taken);
        }
        if !tls.wants_write() {
            return Ok(sent);
        }
        match tls.write_tls(&mut socket) {
            Err(error) if error.kind() == ErrorKind::WouldBlock => return Ok(sent),
            written => sent += written?,
        }
    }
}
