//! Limits that no single request can break: the process's memory, and how long a client may sit.

use respool_abi::{ConnId, Host};

use crate::clients::Clients;
use crate::clients::session::Session;
use crate::context::Context;
use crate::settle::{self, Ending};

/// Over `limits.memory`, drops this worker's largest holders until it is within its share. The
/// other workers are not even looked at until this one is past that share.
#[inline]
pub fn enforce_memory(cx: &mut Context, clients: &mut Clients) {
    let limit = cx.config.limits.memory as u64;
    let share = limit / u64::from(cx.placement.workers);
    if cx.shell.buffered_bytes(false) > share && cx.shell.buffered_bytes(true) > limit {
        drop_largest(cx, clients, share);
    }
}

#[cold]
fn drop_largest(cx: &mut Context, clients: &mut Clients, share: u64) {
    let accepted = cx.shell.accepted();
    let holding = |conn: ConnId| {
        let in_shell =
            cx.shell.conn_info(conn).map_or(0, |info| info.input_bytes + info.output_bytes);
        (in_shell + clients.peek(conn).map_or(0, |client| client.held_bytes(cx.shell)) as u64, conn)
    };
    let mut holders: Vec<_> = accepted.into_iter().map(holding).collect();
    holders.sort_unstable();
    let mut held: u64 = holders.iter().map(|&(bytes, _)| bytes).sum();
    // The rest of the memory is with links, which time out, and dropping clients would not free it.
    while cx.shell.buffered_bytes(false) > share
        && held > share / 4
        && let Some((bytes, conn)) = holders.pop()
    {
        settle::log_drop(
            cx,
            conn,
            &format!("limits.memory is reached, and it holds the most, {bytes} bytes"),
        );
        settle::end(cx, clients, conn, Ending::Abort);
        held -= bytes;
    }
}

/// Closes the clients that have been idle for `limits.idle_time`. As in Redis, one that is
/// blocked or subscribed is not idle.
pub fn close_idle(cx: &mut Context, clients: &mut Clients) {
    let Some(idle_us) = cx.config.limits.idle_us else { return };
    for conn in cx.shell.accepted() {
        let silent = cx.shell.conn_info(conn).is_some_and(|info| {
            info.output_bytes == 0
                && cx.now_us > info.last_input_us.max(info.last_output_us) + idle_us
        });
        if silent
            && clients.peek(conn).is_none_or(|client| client.queue.is_empty())
            && Session::load(cx.shell, conn).is_ok_and(|session| !session.is_subscribed())
        {
            settle::end(cx, clients, conn, Ending::Close);
        }
    }
}
