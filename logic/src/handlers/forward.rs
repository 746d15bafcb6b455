//! Sending a request on as it is: to the slot of its keys, or to every shard.

use respool_abi::Host;

use super::errors::{CROSS_SLOT, Error, Outcome};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, State, mark};
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::flow::dispatch;
use crate::protocol::request::Request;

#[inline]
pub fn to_its_slot(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    let slot = slot_of(cx, command, request)?.unwrap_or(0);
    let blocking = if command.blocks(request) { mark::BLOCKS | mark::PRIVATE } else { 0 };
    send(cx, client, slot, marks_for(client, command) | blocking, request.bytes);
    Ok(())
}

#[inline]
pub fn check_pool(cx: &Context) -> Outcome {
    match cx.pool().kind {
        Some(_) => Ok(()),
        None => Err(format!("UNAVAILABLE {}", cx.pool().trouble()).into()),
    }
}

/// The one slot that has all the request's keys. `None` if it has no keys, or all slots are one.
#[inline]
pub fn slot_of(cx: &Context, command: &Command, request: &Request) -> Result<Option<u16>, Error> {
    check_pool(cx)?;
    let pool = cx.pool();
    if !pool.is_sharded() {
        return Ok(None);
    }
    let mut slots = command.keys.positions(request).map(|index| pool.slot_of(request.arg(index)));
    let first = slots.next();
    if slots.all(|slot| Some(slot) == first) { Ok(first) } else { Err(CROSS_SLOT.into()) }
}

#[inline]
pub fn marks_for(client: &Client, command: &Command) -> u16 {
    let tracking = client.session.tracking.as_ref();
    // Writes take the tracked link too, or NOLOOP could not tell that they are the client's own.
    let tracked = tracking.is_some_and(|it| command.may_write() || it.tracks_next_read());
    let when = |condition, marks| if condition { marks } else { 0 };
    when(command.may_write(), mark::WRITES)
        | when(command.has(flags::BY_HASH), mark::BY_HASH)
        | when(command.has(flags::SCRIPTING), mark::SCRIPTED)
        | when(tracked || command.has(flags::URGENT), mark::PRIVATE)
}

#[inline]
pub fn send(cx: &mut Context, client: &mut Client, slot: u16, marks: u16, request: &[u8]) {
    dispatch::submit(cx, client, Entry::to_slot(cx.pool_id(), slot, marks), request);
}

/// Sends a part to each shard.
pub fn to_every_shard(cx: &mut Context, client: &mut Client, marks: u16, request: &[u8]) {
    for shard in cx.pool().shards().to_vec() {
        send(cx, client, shard.slot, marks | mark::PART, request);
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
