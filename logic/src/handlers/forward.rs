//! Sending a request on as it is: to the slot of its keys, or to every shard.

use respool_abi::Host;

use super::errors::{CROSS_SLOT, Error, Outcome};
use crate::backends::PoolId;
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, Marks, State, mark};
use crate::commands::keys::{self, Keys};
use crate::commands::{Command, flags};
use crate::config::ReadFrom;
use crate::context::{Context, Target};
use crate::flow::dispatch;
use crate::protocol::request::Request;

#[inline]
pub fn to_its_slot(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    let target = target_of(cx, command, request)?.unwrap_or(cx.home());
    let way = if command.blocks(request) {
        mark::BLOCKS | mark::PRIVATE
    } else {
        copy_mark(cx, client, command, target)
    };
    send(cx, client, target, marks_for(cx, client, command) | way, request.bytes);
    Ok(())
}

#[inline]
pub fn check_reachable(cx: &Context, pool: PoolId) -> Outcome {
    match cx.backends.pool(pool) {
        pool if pool.kind.is_some() => Ok(()),
        pool => Err(format!("UNAVAILABLE {}", pool.trouble()).into()),
    }
}

/// For a command that goes to the default pool.
#[inline]
pub fn check_pool(cx: &Context) -> Outcome {
    check_reachable(cx, cx.pool_id())
}

pub fn check_all_pools(cx: &Context) -> Outcome {
    cx.pool_ids().try_for_each(|pool| check_reachable(cx, pool))
}

/// A key that is on its way would escape a command that goes through one group after the other.
pub fn check_no_escape(cx: &Context, command: &Command) -> Outcome {
    let is_moving = |pool| cx.backends.pool(pool).config.moving().is_some();
    match matches!(command.name, "flushall" | "flushdb" | "swapdb") && cx.pool_ids().any(is_moving)
    {
        true => Err("UNAVAILABLE slots are being moved; try again when that has ended".into()),
        false => Ok(()),
    }
}

/// The one slot that has all the request's keys. `None` if it has no keys, or all slots are one.
#[inline(always)]
pub fn target_of(
    cx: &Context,
    command: &Command,
    request: &Request,
) -> Result<Option<Target>, Error> {
    if !cx.is_sharded() {
        return check_pool(cx).map(|()| None);
    }
    let mut targets = command.keys.positions(request).map(|index| match request.arg(index) {
        channel if command.has(flags::PUBSUB) => (cx.pool_id(), cx.pool().slot_of(channel)),
        key => cx.target_of(key),
    });
    let first = targets.next();
    check_reachable(cx, first.unwrap_or(cx.home()).0)?;
    if command.keys == Keys::Sort && !keys::sort_options(request).patterns.is_empty() {
        // A cluster refuses this by itself. A plain server would take keys that are elsewhere for missing.
        if first.is_some_and(|(pool, _)| !cx.backends.pool(pool).is_cluster()) {
            return Err("CROSSSLOT BY and GET patterns may name keys on other shards".into());
        }
    }
    if targets.all(|target| Some(target) == first) { Ok(first) } else { Err(CROSS_SLOT.into()) }
}

/// Whether a replica may answer. Not while the client watches, since it is about to write what
/// it has read, and not for a cursor, which only means something to the server that made it.
#[inline]
pub fn copy_mark(cx: &Context, client: &Client, command: &Command, (pool, _): Target) -> Marks {
    let allowed = cx.backends.pool(pool).config.read_from != ReadFrom::Primary
        && command.has(flags::READ)
        && !command.may_write()
        && command.keys != Keys::None
        && client.watch.is_none()
        && !matches!(command.name, "hscan" | "sscan" | "zscan" | "touch");
    if allowed { mark::ANY_COPY } else { 0 }
}

#[inline]
pub fn marks_for(cx: &Context, client: &Client, command: &Command) -> Marks {
    let tracking = client.session.tracking.as_ref();
    // Writes take the tracked link too, or NOLOOP could not tell that they are the client's own.
    let tracked = tracking.is_some_and(|it| command.may_write() || it.tracks_next_read());
    let confined = command.has(flags::SCRIPTING)
        && !command.has(flags::SUBCOMMAND)
        && cx.tenant.is_some_and(|it| it.script_user.is_some());
    // A plugin's calls are the same for every client, and its scripts are trusted as it is.
    let own = !command.has(flags::FROM_PLUGIN);
    let (tracked, confined) = (own && tracked && !confined, own && confined);
    let when = |condition, marks| if condition { marks } else { 0 };
    when(command.may_write(), mark::WRITES)
        | when(!own && client.resp3(), mark::IN_RESP2)
        | when(confined, mark::AS_SCRIPT_USER)
        | when(command.has(flags::BY_HASH), mark::BY_HASH)
        | when(command.has(flags::SCRIPTING), mark::SCRIPTED)
        | when(tracked, mark::PRIVATE)
        | when(command.has(flags::URGENT), mark::PRIVATE | mark::URGENT)
}

#[inline(always)]
pub fn send(
    cx: &mut Context,
    client: &mut Client,
    (pool, slot): Target,
    marks: Marks,
    request: &[u8],
) {
    dispatch::submit(cx, client, Entry::to_slot(pool, slot, marks), request);
}

/// Sends a part to each shard.
pub fn to_every_shard(cx: &mut Context, client: &mut Client, marks: Marks, request: &[u8]) {
    for shard in cx.shards() {
        send(cx, client, shard, marks | mark::PART, request);
    }
}

/// Ends a run of parts. `context` is whatever the gather needs besides their replies.
#[inline]
pub fn gather(cx: &mut Context, client: &mut Client, gather: Gather, context: &[u8]) {
    let request = cx.shell.hold(context);
    client.queue.push(Entry {
        state: State::Done,
        gather: Some(gather),
        request,
        ..Entry::default()
    });
}
