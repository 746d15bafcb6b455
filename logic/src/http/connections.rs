//! What a listener speaks, and an HTTP connection's start, time limits and end.
//!
//! Each connection has one timer, which is always set to the limit that it is under.

use respool_abi::{ConnId, Host};

use super::response::{Failure, Response, Status};
use super::run;
use crate::clients::exchange::{Manner, Stage};
use crate::clients::session::Session;
use crate::clients::{Client, Clients};
use crate::config::http::Protocol;
use crate::context::Context;
use crate::handlers::tenancy::login;
use crate::intake::Refusal;
use crate::settle::{self, Ending};
use crate::state;
use crate::tenants::meters::Connections;

const BOUND_RECORD: &str = "~listener protocols";
/// No tenant has a colon in its name.
const MONITORS: &str = ":metrics";

/// For an instance that has nothing to resume: the first, or one that follows a panic.
pub fn start_afresh(cx: &mut Context) {
    // Listeners are bound once, whatever a later config says. So the first writer wins.
    cx.shell.put_shared(BOUND_RECORD, &state::encode(&cx.config.http.protocols), Some(0));
    count_monitors(cx, |_| 0);
    for conn in cx.shell.accepted() {
        match Session::load(cx.shell, conn).unwrap_or_default().protocol {
            Protocol::Resp => continue,
            Protocol::Http => {}
            Protocol::Metrics => count_monitors(cx, |count| count + 1),
        }
        await_next(cx, conn);
    }
}

/// What the listener that accepted `conn` speaks.
pub fn protocol_of(cx: &mut Context, conn: ConnId) -> Protocol {
    let read = || state::decode(&cx.shell.get_shared(BOUND_RECORD).bytes).unwrap_or_default();
    let bound = cx.config.http.bound.get_or_init(read);
    if bound.iter().all(|&protocol| protocol == Protocol::Resp) {
        return Protocol::Resp;
    }
    let listener = cx.shell.conn_info(conn).unwrap_or_default().listener;
    bound.get(listener as usize).copied().unwrap_or_default()
}

/// How many of the process's accepted connections are to metrics listeners, and so no clients.
pub fn monitors(cx: &mut Context) -> u64 {
    Connections::of(cx.shell, MONITORS, cx.placement.workers).total()
}

fn count_monitors(cx: &mut Context, change: impl Fn(u64) -> u64) {
    Connections::of(cx.shell, MONITORS, cx.placement.workers).change(cx.placement.worker, change);
}

pub fn open(cx: &mut Context, conn: ConnId, protocol: Protocol) {
    Session { protocol, ..Session::default() }.save(cx.shell, conn);
    let mut patience_us = cx.config.http.request_us;
    if protocol == Protocol::Metrics {
        count_monitors(cx, |count| count + 1);
    } else if !cx.config.tenants.is_empty() {
        patience_us = patience_us.min(cx.config.limits.login_us);
    }
    cx.shell.set_timer(conn.0, cx.now_us + patience_us);
}

/// Answers before anything is asked.
pub fn refuse(cx: &mut Context, conn: ConnId, refusal: Refusal) {
    let status = match refusal {
        Refusal::Full | Refusal::NoConfig => Status::UNAVAILABLE,
        Refusal::Protected => Status::FORBIDDEN,
    };
    let last = Manner { last: true, ..Manner::default() };
    Response::from(Failure::new(status, refusal.text())).send(cx.shell, conn, last);
}

pub(super) fn await_rest(cx: &mut Context, client: &Client) {
    // The time for logging in runs from the connection's start.
    let logging_in =
        client.session.protocol == Protocol::Http && login::is_stranger(cx, &client.session);
    if let Some(exchange) = client.exchange.as_ref().filter(|_| !logging_in) {
        cx.shell.set_timer(client.conn().0, exchange.started_us + cx.config.http.request_us);
    }
}

pub(super) fn await_next(cx: &mut Context, conn: ConnId) {
    cx.shell.set_timer(conn.0, cx.now_us + cx.config.http.idle_us);
}

pub fn time_is_up(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    let Some(client) = clients.touch(cx.shell, conn) else { return };
    cx.enter(client);
    match client.exchange.as_ref().map(|exchange| exchange.stage) {
        // Commands have their pool's timeout, and the response sets the timer again.
        Some(Stage::Commands { .. }) => return,
        Some(_) => {
            let cause = "ERR the request did not arrive within http.request_time, or, before \
                login, limits.login_time";
            super::give_up(cx, client, Failure::new(Status::TIMEOUT, cause));
        }
        None => {
            let info = cx.shell.conn_info(conn).unwrap_or_default();
            let due_us = info.last_output_us + cx.config.http.idle_us;
            if info.output_bytes > 0 && cx.now_us < due_us {
                return cx.shell.set_timer(conn.0, due_us);
            }
        }
    }
    settle::end(cx, clients, conn, Ending::Close);
}

/// A request under way is answered if it can be. Clients send one again that gets no response,
/// and its commands would run twice.
pub fn close(cx: &mut Context, client: &mut Client, ending: &Ending) {
    client.closing = true;
    if let Some(exchange) = client.exchange.as_ref().filter(|_| *ending == Ending::Close) {
        let cut_short = |status, cause| Failure::new(status, cause).into();
        let response = match exchange.stage {
            Stage::Commands { next }
                if client.queue.is_empty() && next == cx.shell.buffer(exchange.content).len() =>
            {
                run::response(cx, client)
            }
            Stage::Commands { .. } => cut_short(
                Status::BAD_GATEWAY,
                "UNCERTAIN the proxy ended the connection while the commands were running",
            ),
            _ if client.input_ended => {
                cut_short(Status::BAD_REQUEST, "ERR the input ends in the middle of a request")
            }
            _ => cut_short(
                Status::UNAVAILABLE,
                "UNAVAILABLE the proxy ended the connection before the request had arrived",
            ),
        };
        super::finish(cx, client, response);
    }
    super::release(cx, client);
    if client.session.protocol == Protocol::Metrics {
        count_monitors(cx, |count| count.saturating_sub(1));
    }
    // A timer cannot be taken back, and those of short connections would pile up.
    cx.shell.set_timer(client.conn().0, cx.now_us);
}
