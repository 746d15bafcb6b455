//! Takes connections and their requests in.

use std::net::SocketAddr;

use respool_abi::{ConnId, Host, Level};

use crate::clients::client::Stall;
use crate::clients::entry::mark;
use crate::clients::{Client, Clients};
use crate::config::http::Protocol;
use crate::context::Context;
use crate::handlers::tenancy::login;
use crate::handlers::{self, shortcut};
use crate::http::{self, connections};
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::request::RequestScanner;
use crate::settle::{self, Ending};

/// One client's share of a turn.
pub const REQUESTS_PER_TURN: usize = 1024;
/// With this much waiting behind a full window, the rest is left to TCP's flow control.
const READ_AHEAD_BYTES: usize = 128 << 10;
/// The most input and output that a client may have waiting before it has logged in.
pub const STRANGER_BYTES: usize = 1 << 20;
/// Of the process's connections, one in eight, up to this many, is kept for links.
const MOST_RESERVED_LINKS: u64 = 1024;
/// Metrics listeners have this many connections beyond the clients' limit, as a proxy that is full
/// must still answer its health checks.
const MOST_SPARE_MONITORS: u64 = 32;

const PROTECTED: &str = "DENIED respool is in protected mode: clients need no login, so only \
    those on loopback are served. Set protected_mode = false in [server] if this network is trusted.";

#[derive(Clone, Copy)]
pub enum Refusal {
    Full,
    Protected,
    NoConfig,
}

impl Refusal {
    pub fn text(self) -> &'static str {
        match self {
            Self::Full => "ERR max number of clients reached",
            Self::Protected => PROTECTED,
            Self::NoConfig => "LOADING respool is waiting for its first config from etcd",
        }
    }
}

pub fn max_clients(cx: &Context) -> u64 {
    let connections = cx.placement.max_connections;
    cx.config.limits.clients.min(connections - (connections / 8).min(MOST_RESERVED_LINKS))
}

/// Whether the client may be taken for the operator of a proxy that has no login. One that
/// speaks HTTP never is.
pub fn is_local(cx: &mut Context, conn: ConnId) -> bool {
    is_on_loopback(cx, conn) && connections::protocol_of(cx, conn) == Protocol::Resp
}

fn is_on_loopback(cx: &mut Context, conn: ConnId) -> bool {
    cx.shell.conn_info(conn).is_some_and(|info| {
        info.peer.starts_with("unix:")
            || info.peer.parse().is_ok_and(|at: SocketAddr| at.ip().is_loopback())
    })
}

/// A connection that is let in gets no state until it speaks.
pub fn admit(cx: &mut Context, conn: ConnId, open: u64) {
    let protocol = connections::protocol_of(cx, conn);
    let refusal = refusal(cx, conn, protocol, open);
    if matches!(refusal, Some(Refusal::Full | Refusal::Protected)) {
        settle::count_drop(cx);
    }
    match (protocol, refusal) {
        (Protocol::Resp, None) => login::start_clock(cx, conn),
        (Protocol::Resp, Some(refusal)) => {
            cx.shell.write(conn, &encoded(|out| out.error(refusal.text())));
            cx.shell.close(conn);
        }
        (protocol, None) => connections::open(cx, conn, protocol),
        (_, Some(refusal)) => {
            connections::refuse(cx, conn, refusal);
            cx.shell.close(conn);
        }
    }
}

fn refusal(cx: &mut Context, conn: ConnId, protocol: Protocol, open: u64) -> Option<Refusal> {
    let spare = (cx.placement.max_connections / 32).min(MOST_SPARE_MONITORS);
    let excess = open.saturating_sub(max_clients(cx));
    if protocol == Protocol::Metrics {
        (excess > spare).then_some(Refusal::Full)
    } else if cx.config.is_missing() {
        Some(Refusal::NoConfig)
    } else if excess > 0 && excess > connections::monitors(cx).min(spare) {
        Some(Refusal::Full)
    } else {
        (cx.config.protected_mode && !is_on_loopback(cx, conn)).then_some(Refusal::Protected)
    }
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
    let consumed = match client.session.protocol {
        Protocol::Resp => take_requests(cx, client, scanner, input),
        _ => http::take_requests(cx, client, scanner, input),
    };
    let left = input.len() - consumed;
    // One page of metrics may be larger, and that listener bounds its own output.
    if login::is_stranger(cx, &client.session)
        && left + client.queue.output_bytes > STRANGER_BYTES
        && (client.session.protocol != Protocol::Metrics || left > STRANGER_BYTES)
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
    let (mut at, mut left) = (0, REQUESTS_PER_TURN);
    while left > 0 {
        if client.closing || at == input.len() {
            client.stall = Stall::None;
            return input.len();
        }
        client.stall = obstacle(cx, client);
        if client.stall != Stall::None {
            return at;
        }
        let (count, length) = shortcut::take_requests(cx, client, scanner, &input[at..], left);
        (at, left) = (at + length, left - count.max(1));
        if count > 0 {
            continue;
        }
        let limits = &cx.config.limits;
        let limits = if login::is_stranger(cx, &client.session) {
            limits.login_request
        } else {
            limits.request
        };
        match scanner.scan(&input[at..], &mut client.progress, limits) {
            Ok(Some((request, length))) => {
                client.input_ends_here = at + length == input.len();
                if let Err(stall) = handlers::handle(cx, client, &request) {
                    client.stall = stall;
                    return at;
                }
                at += length;
            }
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
    // An outbox does not drain until all the replies are in it.
    if queue.output_bytes > full && queue.outbox.is_none() {
        Stall::Output
    } else if client.alone {
        Stall::Alone
    } else if queue.entries.len() >= limits.client_requests || queue.held_bytes > full {
        Stall::Window
    } else if cx.cache.has_served_enough() {
        Stall::Turn
    } else {
        Stall::None
    }
}
