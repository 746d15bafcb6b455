//! MGET across shards, at the cost of one queue entry per node and not one per slot.
//!
//! All that a node is asked goes out as a *bundle*, and its replies come back as one piece. A bundle
//! is never redirected or sent again: if anything goes wrong, `split` does the whole command anew.
//! That is sound only with nothing queued behind it, so it is for a request that came by itself.

use respool_abi::Host;

use super::errors::{Error, Outcome};
use super::{forward, split};
use crate::backends::Place;
use crate::backends::link::Ticket;
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, mark};
use crate::commands::{Command, SplitMerge, flags};
use crate::config::ReadFrom;
use crate::context::Context;
use crate::flow::dispatch;
use crate::metrics::keys;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;
use crate::protocol::reply::Strings;
use crate::protocol::request::Request;

/// Larger requests need the client's window, which bounds what a backend has to buffer.
const MAX_KEYS: usize = 1024;

/// A key's pool, node, slot and place in the request, which sort in that order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Key(u64);

impl Key {
    fn place(self) -> Place {
        Place { pool: (self.0 >> 48) as u16, node: (self.0 >> 32) as u16 }
    }

    fn slot(self) -> u16 {
        (self.0 >> 16) as u16
    }

    fn index(self) -> u16 {
        self.0 as u16
    }

    fn entry(self) -> Entry {
        Entry::to_slot(self.place().pool, self.slot(), mark::PART | mark::BUNDLE)
    }
}

/// Returns false, having done nothing, if the request has to go the ordinary way.
#[inline]
pub fn try_send(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> bool {
    let is_plain = client.input_ends_here
        && client.queue.is_empty()
        && client.session.tracking.is_none()
        && !command.has(flags::FROM_PLUGIN)
        && request.len() <= MAX_KEYS;
    if !is_plain {
        return false;
    }
    let mut keys = std::mem::take(&mut cx.scratch.bundled);
    let is_open = locate(cx, request, &mut keys).is_some()
        && keys[0].0 >> 16 != keys[keys.len() - 1].0 >> 16
        && by_node(&keys).count() <= cx.config.limits.client_requests
        && by_node(&keys).all(|keys| dispatch::open_link(cx, client, &keys[0].entry()).is_some());
    if is_open {
        cx.with_buffer(|cx, buffer| {
            by_node(&keys).for_each(|keys| send(cx, client, request, keys, buffer));
            buffer.extend(keys.iter().flat_map(|key| key.index().to_le_bytes()));
            buffer.extend_from_slice(request.bytes);
            forward::gather(cx, client, Gather::Bundle { keys: keys.len() as u16 }, buffer);
        });
        client.alone = true;
    }
    keys.clear();
    cx.scratch.bundled = keys;
    is_open
}

fn by_node(keys: &[Key]) -> impl Iterator<Item = &[Key]> {
    keys.chunk_by(|a, b| a.place() == b.place())
}

fn locate(cx: &Context, request: &Request, keys: &mut Vec<Key>) -> Option<()> {
    for index in 1..request.len() {
        let (pool_id, slot) = cx.target_of(request.arg(index));
        let pool = cx.backends.pool(pool_id);
        let is_settled = pool.is_settled(slot) && pool.config.read_from == ReadFrom::Primary;
        let node = pool.slots.owner(slot).filter(|_| is_settled)?;
        let fields = [pool_id, node, slot, index as u16];
        keys.push(Key(fields.into_iter().fold(0, |key, field| key << 16 | u64::from(field))));
    }
    keys.sort_unstable();
    Some(())
}

/// A cluster's node wants a request for each slot. A plain server takes all its keys in one.
fn send(
    cx: &mut Context,
    client: &mut Client,
    request: &Request,
    keys: &[Key],
    buffer: &mut Vec<u8>,
) {
    let entry = keys[0].entry();
    let (is_cluster, mut requests) = (cx.backends.pool(entry.pool).is_cluster(), 0);
    for group in keys.chunk_by(|a, b| !is_cluster || a.slot() == b.slot()) {
        match group.len() {
            1 => buffer.extend_from_slice(b"*2\r\n$4\r\nmget\r\n"),
            count => _ = buffer.array(1 + count).bulk("mget"),
        }
        group
            .iter()
            .for_each(|key| buffer.extend_from_slice(request.encoded(key.index().into(), 1)));
        requests += 1;
    }
    let conn = dispatch::open_link(cx, client, &entry).unwrap_or_default();
    let ticket = Ticket { more_replies: requests - 1, ..Ticket::default() };
    dispatch::send_now(cx, client, entry, ticket, conn, buffer);
    buffer.clear();
}

/// Leaves `out` empty if the command has been queued anew.
pub fn merge(
    cx: &mut Context,
    client: &mut Client,
    gather: &Entry,
    keys: u16,
    parts: &[Entry],
    out: &mut Vec<u8>,
) -> Outcome {
    let order = &cx.shell.buffer(gather.request)[..2 * usize::from(keys)];
    let mut order = order.as_chunks().0.iter().map(|&index| usize::from(u16::from_le_bytes(index)));
    let mut spans = std::mem::take(&mut cx.scratch.spans);
    spans.resize(usize::from(keys) + 1, Default::default());
    let mut strings = Strings::default();
    let is_whole = parts.iter().all(|part| {
        let bytes = cx.shell.buffer(part.reply);
        let mut rest = bytes;
        while let Some((count, values)) = Frame::array_start(rest) {
            rest = values;
            for _ in 0..count {
                let length = strings.whole_at(rest).or_else(|| Some(Frame::first(rest)?.0.len()));
                let Some((length, index)) = length.zip(order.next()) else { return false };
                let start = bytes.len() - rest.len();
                (spans[index], rest) = ((part.reply, start..start + length), &rest[length..]);
            }
        }
        rest.is_empty()
    }) && order.next().is_none();
    if is_whole {
        out.array(keys.into());
        spans[1..].iter().for_each(|(reply, span)| {
            out.extend_from_slice(&cx.shell.buffer(*reply)[span.clone()])
        });
        let request = (gather.request, 2 * usize::from(keys));
        keys::note_values(cx, client, request, spans[1..].iter().map(|(_, span)| span.len()));
    }
    spans.clear();
    cx.scratch.spans = spans;
    if is_whole {
        return Ok(());
    }
    // It has had its timeout, or its retries, and must not get them twice.
    let mut errors = parts.iter().filter_map(|part| Frame(cx.shell.buffer(part.reply)).error());
    if let Some(error) = errors.find(|error| error.starts_with(b"UNAVAILABLE")) {
        return Err(Error(error.into()));
    }
    let request = cx.shell.buffer(gather.request)[2 * usize::from(keys)..].to_vec();
    start_anew(cx, client, gather, &request)
}

#[cold]
fn start_anew(cx: &mut Context, client: &mut Client, gather: &Entry, request: &[u8]) -> Outcome {
    let mut scanner = crate::protocol::request::RequestScanner::default();
    let request = scanner.scan_trusted(request);
    let (request, command) = request
        .and_then(|it| Some((it, cx.commands.find(&it)?)))
        .ok_or("ERR the request is lost")?;
    split::by_slot(cx, client, &command, &request, SplitMerge::Values)?;
    client.queue.entries.back_mut().into_iter().for_each(|last| last.filter = gather.filter);
    Ok(())
}
