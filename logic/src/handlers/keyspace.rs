//! Commands about the whole keyspace or the whole server, on a pool that has several shards.

use std::collections::BTreeSet;

use super::errors::Outcome;
use super::forward;
use crate::clients::Client;
use crate::clients::entry::{Gather, mark};
use crate::commands::{Command, ShardMerge};
use crate::context::Context;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

pub fn everywhere(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    merge: ShardMerge,
) -> Outcome {
    if !cx.is_sharded() {
        return forward::to_its_slot(cx, client, command, request);
    }
    forward::check_all_pools(cx)?;
    forward::check_no_escape(cx, command)?;
    forward::to_every_shard(cx, client, forward::marks_for(cx, client, command), request.bytes);
    forward::gather(cx, client, Gather::Shards(merge), &[]);
    Ok(())
}

/// Failing a success, the error that says the most: a shard with nothing to kill says the least.
pub fn any_success<'a>(replies: &[Frame<'a>]) -> Frame<'a> {
    let rank = |reply: &Frame| {
        reply.error().map_or(0, |error| 1 + u8::from(error.starts_with(b"NOTBUSY")))
    };
    replies.iter().copied().min_by_key(rank).unwrap_or_default()
}

/// None of the replies is an error.
pub fn merge(merge: ShardMerge, replies: &[Frame], chance: u64, out: &mut Vec<u8>) {
    let integers = || replies.iter().filter_map(|reply| reply.integer());
    let items = || replies.iter().flat_map(|reply| reply.items()).map(|item| item.0);
    let first = replies.first().copied().unwrap_or_default();
    let mut list = |items: Vec<&[u8]>| out.array(items.len()).extend(items.concat());
    match merge {
        ShardMerge::Concat => list(items().collect()),
        ShardMerge::Union => list(items().collect::<BTreeSet<_>>().into_iter().collect()),
        ShardMerge::AllAgree | ShardMerge::AnySuccess => out.extend_from_slice(first.0),
        ShardMerge::Total => _ = out.integer(integers().fold(0, i64::saturating_add)),
        ShardMerge::Largest => _ = out.integer(integers().max().unwrap_or(0)),
        ShardMerge::Smallest if first.integer().is_some() => {
            _ = out.integer(integers().min().unwrap_or(0))
        }
        ShardMerge::Smallest => {
            let mut least = vec![i64::MAX; first.items().count()];
            for reply in replies {
                least
                    .iter_mut()
                    .zip(reply.items())
                    .for_each(|(n, item)| *n = item.integer().unwrap_or(0).min(*n));
            }
            out.array(least.len());
            least.into_iter().for_each(|number| _ = out.integer(number));
        }
        ShardMerge::Random => {
            let found: Vec<_> = replies.iter().filter(|reply| reply.bytes().is_some()).collect();
            out.extend_from_slice(
                found.get(chance as usize % found.len().max(1)).map_or(first.0, |it| it.0),
            );
        }
    }
}

/// The cursor is `backend's cursor * shards + shard`, so any proxy can carry a scan on, and the
/// numbers stay about as small as Redis's own.
pub fn scan(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    forward::check_all_pools(cx)?;
    let targets = cx.shards();
    let shards = targets.len() as u64;
    if shards <= 1 {
        return forward::to_its_slot(cx, client, command, request);
    }
    let cursor = str::from_utf8(request.arg(1)).ok().and_then(|text| text.parse::<u64>().ok());
    // Servers differ in what else they take for a number, so the first shard judges that.
    let within = cursor.map_or(request.arg(1).to_vec(), |it| (it / shards).to_string().into());
    let mut part = encoded(|out| out.array(request.len()).bulk("SCAN").bulk(within));
    part.extend_from_slice(request.encoded(2, request.len() - 2));
    let shard = (cursor.unwrap_or(0) % shards) as u32;
    forward::send(cx, client, targets[shard as usize], mark::PART, &part);
    forward::gather(cx, client, Gather::Scan { shard, shards: shards as u32 }, &[]);
    Ok(())
}

pub fn scanned(reply: Frame, shard: u32, shards: u32, out: &mut Vec<u8>) {
    let (shard, shards) = (u64::from(shard), u64::from(shards));
    let cursor = match reply.item(0).text().and_then(|text| text.parse::<u64>().ok()) {
        Some(0) => Some((shard + 1) % shards),
        within => within.and_then(|cursor| cursor.checked_mul(shards)?.checked_add(shard)),
    };
    match cursor {
        Some(cursor) => out.array(2).bulk(cursor.to_string()).extend_from_slice(reply.item(1).0),
        None => _ = out.error("ERR invalid cursor"),
    }
}
