//! Takes connections and their requests in.

use std::net::SocketAddr;

use respool_abi::{ConnId, Host, Level};

use crate::clients::client::Stall;
use crate::clients::entry::mark;
use crate::clients::{Client, Clients};
use crate::context::Context;
use crate::handlers;
use crate::handlers::tenancy::login;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::request::RequestScanner;
use crate::settle::{self, Ending};

/// One client's share of a turn.
const REQUESTS_PER_TURN: usize = 1024;
/// With this much waiting behind a full window, the rest is left to TCP's flow control.
const READ_AHEAD_BYTES: usize = 128 << 10;
/// The most input and output that a client may have waiting before it has logged in.
const STRANGER_BYTES: usize = 1 << 20;
/// Of the process's connections, one in eight, up to this many, is kept for links.
const MOST_RESERVED_LINKS: u64 = 1024;

const PROTECTED: &str = "DENIED respool is in protected mode: clients need no login, so only \
    those on loopback are served. Set protected_mode = false in [server] if this network is trusted.";

pub fn max_clients(cx: &Context) -> u64 {
    let connections = cx.placement.max_connections;
    cx.config.limits.clients.min(connections - (connections / 8).min(MOST_RESERVED_LINKS))
}

pub fn is_local(cx: &mut Context, conn: ConnId) -> bool {
    cx.shell.conn_info(conn).is_some_and(|info| {
        info.peer.starts_with("unix:")
            || info.peer.parse().is_ok_and(|at: SocketAddr| at.ip().is_loopback())
    })
}

/// A connection that is let in gets no state until it speaks.
pub fn admit(cx: &mut Context, conn: ConnId, open: u64) {
    let error = if open > max_clients(cx) {
        "ERR max number of clients reached"
    } else if cx.config.protected_mode && !is_local(cx, conn) {
        PROTECTED
    } else {
        return login::start_clock(cx, conn);
    };
    cx.shell.write(conn, &encoded(|out| out.error(error)));
    cx.shell.close(conn);
}

/// Returns how much of `input` is consumed. The rest stays with the shell, so neither half a
/// request nor a long pipeline has to be parked.
pub fn handle_data(
    cx: &mut Context,
    clients: &mut Clients,
    scanner: &mut RequestScanner,
    conn: ConnId,
    input: &[u8],
) -> usize {
    let Some(client) = clients.touch(cx.shell, conn) else { return input.len() };
    cx.enter(client);
    let consumed = take_requests(cx, client, scanner, input);
    let left = input.len() - consumed;
    if login::is_stranger(cx, &client.session) && left + client.queue.output_bytes > STRANGER_BYTES
    {
        settle::end(cx, clients, conn, Ending::Abort);
        return input.len();
    }
    if left > cx.config.limits.client_input {
        settle::log_drop(
            cx,
            conn,
            "it has sent more than limits.client_input ahead of its replies",
        );
        settle::end(cx, clients, conn, Ending::Abort);
        return input.len();
    }
    if let Some(last) = client.queue.entries.back_mut().filter(|_| consumed > 0) {
        last.marks |= mark::ENDS_BATCH;
    }
    // A client that is not reading may be unable to until it has finished writing, and one that
    // is blocked may hang up. Those have to be read on.
    let pause = left > READ_AHEAD_BYTES
        && !matches!(client.stall, Stall::None | Stall::Output)
        && !client.is_blocked();
    if std::mem::replace(&mut client.reading_paused, pause) != pause {
        cx.shell.set_reading(conn, !pause);
    }
    client.checkpoint(cx.shell);
    consumed
}

fn take_requests(
    cx: &mut Context,
    client: &mut Client,
    scanner: &mut RequestScanner,
    input: &[u8],
) -> usize {
    let mut at = 0;
    for _ in 0..REQUESTS_PER_TURN {
        if client.closing || at == input.len() {
            client.stall = Stall::None;
            return input.len();
        }
        client.stall = obstacle(cx, client);
        if client.stall != Stall::None {
            return at;
        }
        let limits = &cx.config.limits;
        let limits = if login::is_stranger(cx, &client.session) {
            limits.login_request
        } else {
            limits.request
        };
        match scanner.scan(&input[at..], &mut client.progress, limits) {
            Ok(Some((request, length))) => match handlers::handle(cx, client, &request) {
                Ok(()) => at += length,
                Err(stall) => {
                    client.stall = stall;
                    return at;
                }
            },
            Ok(None) => return at,
            Err(error) => {
                cx.shell.log(Level::Debug, &format!("closing a client: {error}"));
                client.queue.append(cx.shell, &encoded(|out| out.error(error.to_string())));
                client.closing = true;
            }
        }
    }
    client.stall = Stall::Turn;
    at
}

/// What keeps the client from having any further request taken in.
#[inline]
pub fn obstacle(cx: &mut Context, client: &mut Client) -> Stall {
    let (limits, queue) = (&cx.config.limits, &mut client.queue);
    client.alone &= !queue.is_empty();
    // The other three quarters are for the replies to what is in flight.
    let full = limits.client_output / 4;
    if queue.output_bytes > full {
        queue.send_now(cx.shell, &[]);
    }
    if queue.output_bytes > full {
        Stall::Output
    } else if client.alone {
        Stall::Alone
    } else if queue.entries.len() >= limits.client_requests {
        Stall::Window
    } else {
        Stall::None
    }
}
