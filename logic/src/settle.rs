//! Finishes the turn for a client that something has happened to.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{ConnId, Host, Level};

use crate::clients::client::Stall;
use crate::clients::entry::{Entry, State};
use crate::clients::{Client, Clients};
use crate::config::http::Protocol;
use crate::context::Context;
use crate::flow::{borrowing, dispatch};
use crate::handlers::tenancy::login;
use crate::handlers::{client_list, gather, migration, plugin, subscriptions};
use crate::tenants::meters::Meter;
use crate::{http, intake};

/// A client may send BLPOP and hang up its sending side. Redis would answer it if it need not
/// block, so it gets the time for that. Any longer, and one that has left would swallow an element.
const HALF_CLOSED_BLOCK_US: u64 = 5_000;

#[derive(PartialEq)]
pub enum Ending {
    /// After its replies are sent.
    Close,
    Abort,
}

pub fn settle(cx: &mut Context, clients: &mut Clients, conn: ConnId, stopping: bool) {
    let Some(client) = clients.get_mut(conn) else {
        return migration::upkeep::settle_orphan(cx, clients, conn);
    };
    cx.enter(client);
    let mut must_wait = client.alone && client_list::expire(cx, client);
    // A gather may go on with further parts.
    loop {
        must_wait |=
            client.alone && (plugin::is_pausing(cx, client) || migration::is_pausing(cx, client));
        if client.clear_epoch != cx.backends.epoch && !client.queue.is_empty() {
            must_wait |= dispatch::pump(cx, client);
        }
        if !gather::deliver_all(cx, client) {
            break;
        }
    }
    let received_bytes = std::mem::take(&mut client.queue.received_bytes);
    if let Some((tenant, rate)) = cx.tenant.and_then(|tenant| Some((tenant, tenant.bytes_rate?))) {
        tenant.meter(cx.shell, Meter::Bytes).inspect(|cell| {
            tenant.meters.charge_bytes(rate, cell, cx.now_us, cx.placement.workers, received_bytes)
        });
    }
    if client.session.tracking.is_some() {
        must_wait |= borrowing::cover_all_shards(cx, client);
    } else if client.queue.is_empty() && !client.borrowed.is_empty() {
        borrowing::return_unneeded(cx, client);
    }
    if let Some(ending) = ending(cx, client, stopping) {
        return end(cx, clients, conn, ending);
    }
    must_wait |= resume_intake(cx, client) || (client.input_ended && client.is_blocked());

    // One write per batch, not one per backend that answers a part of it.
    if !std::mem::take(&mut client.queue.batch_answered)
        && !client.queue.is_empty()
        && !client.is_blocked()
    {
        cx.shell.expect_more(conn);
    }
    client.checkpoint(cx.shell);
    clients.settled(conn, must_wait);
}

/// Does ahead of time what `settle` would do with the client's finished parts.
pub fn gather(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    if let Some(client) = clients.get_mut(conn) {
        cx.enter(client);
        gather::deliver_all(cx, client);
    }
}

#[inline]
fn ending(cx: &mut Context, client: &mut Client, stopping: bool) -> Option<Ending> {
    let limit = cx.config.limits.client_output;
    if client.queue.unsent_bytes() > limit {
        client.queue.send_now(cx.shell, &[]);
        if client.queue.unsent_bytes() > limit {
            log_drop(cx, client.conn(), "its unsent replies have passed limits.client_output");
            return Some(if http::overflow(cx, client) { Ending::Close } else { Ending::Abort });
        }
    }
    let no_more_input = client.input_ended || stopping;
    if client.queue.is_empty() {
        return (client.closing || (no_more_input && client.stall == Stall::None))
            .then_some(Ending::Close);
    }
    let long_sent = |entry: &Entry| {
        entry.state == State::Sent && cx.now_us >= entry.sent_us + HALF_CLOSED_BLOCK_US
    };
    // With no link borrowed, it is queuing for one.
    let left =
        || stopping || client.borrowed.is_empty() || client.queue.entries.iter().any(long_sent);
    (no_more_input && client.is_blocked() && left()).then_some(Ending::Close)
}

/// Returns whether the client is waiting for the pool.
#[inline]
fn resume_intake(cx: &mut Context, client: &mut Client) -> bool {
    match client.stall {
        Stall::None => {}
        Stall::Pool(pool) if cx.backends.pool(pool).is_starting(cx.now_us) => return true,
        _ => match intake::obstacle(cx, client) {
            Stall::None if client.stall == Stall::Alone && !client.queue.is_empty() => {}
            Stall::None => cx.shell.redeliver(client.conn()),
            Stall::Output => {
                cx.shell.watch_drain(client.conn());
                if client.reading_paused {
                    // Taking in nothing will turn reading back on.
                    cx.shell.redeliver(client.conn());
                }
            }
            _ => {}
        },
    }
    false
}

/// How many clients the process has closed or refused of its own accord. A rollout watches it.
pub fn dropped_clients(cx: &mut Context) -> Option<&'static AtomicU64> {
    cx.shell.cells("dropped clients", 1).first()
}

pub fn count_drop(cx: &mut Context) {
    if let Some(count) = dropped_clients(cx) {
        count.fetch_add(1, Relaxed);
    }
}

pub fn log_drop(cx: &mut Context, conn: ConnId, cause: &str) {
    count_drop(cx);
    let peer = cx.shell.conn_info(conn).unwrap_or_default().peer;
    cx.shell.log(Level::Warn, &format!("dropping client {peer}: {cause}"));
}

/// Replies that are still to come for the client find no owner, and are dropped.
pub fn end(cx: &mut Context, clients: &mut Clients, conn: ConnId, ending: Ending) {
    clients.touch(cx.shell, conn);
    if let Some(mut client) = clients.remove(conn) {
        cx.enter(&mut client);
        if client.session.protocol != Protocol::Resp {
            http::connections::close(cx, &mut client, &ending);
        }
        migration::upkeep::adopt_write(cx, clients, &mut client);
        client.queue.release_all(cx.shell);
        client.walk.take().inspect(|walk| cx.shell.release(walk.names));
        client.transaction.take().inspect(|transaction| cx.shell.release(transaction.commands));
        borrowing::return_all(cx, &mut client);
        subscriptions::leave_all(cx, &mut client);
        login::log_out(cx, &mut client);
    }
    match ending {
        Ending::Close => cx.shell.close(conn),
        Ending::Abort => cx.shell.abort(conn),
    }
}
