//! MGET, MSET, DEL and their kind, when the keys are in several slots: one part per slot.

use respool_abi::Host;

use super::errors::{self, Outcome};
use super::{bundle, forward};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, mark};
use crate::commands::{Command, SplitMerge};
use crate::context::{Context, Target};
use crate::protocol::encode::{Encode, OK};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

pub fn run(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    merge: SplitMerge,
) -> Outcome {
    if !cx.is_sharded() || request.len() == 1 + words_per_key(merge) {
        return forward::to_its_slot(cx, client, command, request);
    }
    if merge == SplitMerge::Values && bundle::try_send(cx, client, command, request) {
        return Ok(());
    }
    by_slot(cx, client, command, request, merge)
}

fn words_per_key(merge: SplitMerge) -> usize {
    if merge == SplitMerge::AllOk { 2 } else { 1 }
}

pub fn by_slot(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    merge: SplitMerge,
) -> Outcome {
    let words_per_key = words_per_key(merge);
    if !(request.len() - 1).is_multiple_of(words_per_key) {
        return Err(errors::wrong_arity(command.name));
    }
    if cx.routes.pools.len() > 1 || cx.gaining_pool().is_some() {
        let pool_of = |index| cx.target_of(request.arg(index)).0;
        command
            .keys
            .positions(request)
            .try_for_each(|index| forward::check_reachable(cx, pool_of(index)))?;
    } else {
        forward::check_pool(cx)?;
    }
    let mut keys = std::mem::take(&mut cx.scratch.keys);
    let positions = command.keys.positions(request);
    keys.extend(positions.map(|index| (cx.target_of(request.arg(index)), index as u32)));
    // Within a slot the keys keep their order, which matters for repeated ones.
    keys.sort_unstable();

    let marks = forward::marks_for(cx, client, command);
    let marks_at = |cx: &Context, client: &Client, target| {
        marks | forward::copy_mark(cx, client, command, target)
    };
    if keys[0].0 == keys[keys.len() - 1].0 {
        // A write within one slot is atomic, and stays so even while the slot moves.
        let divisible = if command.may_write() { 0 } else { mark::DIVISIBLE };
        forward::send(
            cx,
            client,
            keys[0].0,
            marks_at(cx, client, keys[0].0) | divisible,
            request.bytes,
        );
    } else {
        cx.with_buffer(|cx, buffer| {
            for group in keys.chunk_by(|a, b| a.0 == b.0) {
                buffer.clear();
                buffer.array(1 + group.len() * words_per_key).bulk(command.name);
                for &(_, index) in group {
                    buffer.extend_from_slice(request.encoded(index as usize, words_per_key));
                }
                let marks = marks_at(cx, client, group[0].0) | mark::PART | mark::DIVISIBLE;
                forward::send(cx, client, group[0].0, marks, buffer);
            }
            buffer.clear();
            if merge == SplitMerge::Values {
                note_parts(&keys, buffer);
            }
            forward::gather(cx, client, Gather::Split(merge), buffer);
        });
    }
    keys.clear();
    cx.scratch.keys = keys;
    Ok(())
}

/// For each key in the client's order, the number of its part.
fn note_parts(keys: &[(Target, u32)], out: &mut Vec<u8>) {
    out.resize(keys.len() * 4, 0);
    let (numbers, _) = out.as_chunks_mut();
    for (part, group) in keys.chunk_by(|a, b| a.0 == b.0).enumerate() {
        for &(_, index) in group {
            numbers[index as usize - 1] = (part as u32).to_le_bytes();
        }
    }
}

/// None of the parts is an error.
pub fn merge(
    cx: &mut Context,
    merge: SplitMerge,
    gather: &Entry,
    parts: &[Entry],
    out: &mut Vec<u8>,
) {
    let reply = |part: &Entry| Frame(cx.shell.buffer(part.reply));
    match merge {
        SplitMerge::AllOk => out.extend_from_slice(OK),
        SplitMerge::Sum => {
            out.integer(
                parts.iter().filter_map(|part| reply(part).integer()).fold(0, i64::saturating_add),
            );
        }
        SplitMerge::Values => {
            // How many bytes of each part's reply are still to be taken.
            let left = &mut cx.scratch.offsets;
            left.extend(parts.iter().map(|part| reply(part).items().0.len()));
            let (numbers, _) = cx.shell.buffer(gather.request).as_chunks();
            out.array(numbers.len());
            for part in numbers.iter().map(|&number| u32::from_le_bytes(number) as usize) {
                let bytes = reply(&parts[part]).0;
                match Frame::first(&bytes[bytes.len() - left[part]..]) {
                    Some(value) => {
                        out.extend_from_slice(value.0);
                        left[part] -= value.0.len();
                    }
                    None => _ = out.error("ERR a backend sent too few values"),
                }
            }
            left.clear();
        }
    }
}
