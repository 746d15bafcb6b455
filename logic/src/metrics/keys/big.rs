//! The keys with the largest requests or replies.

use respool_abi::{BufferId, Host};

use super::board::{Board, Head};
use super::{Named, Sighting, all_boards, board_of};
use crate::clients::Client;
use crate::clients::entry::{Reply, mark};
use crate::commands::{Command, Handler, SplitMerge, flags};
use crate::context::Context;
use crate::metrics::requests::User;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::tenants::Tenant;

pub const LEAST_BIG_BYTES: usize = 1024;
const KIND: &str = "big";
/// A size that has not been seen again for this long is forgotten.
const MEMORY_US: u64 = 600_000_000;

pub struct Big {
    pub named: Named,
    pub bytes: u64,
    pub age_us: u64,
}

fn remembered(head: Head, now_us: u64) -> f64 {
    if head.age_us(now_us) < MEMORY_US { head.score() } else { 0.0 }
}

/// This worker's board, if something of this size is to be looked at.
#[inline]
fn board_if_due(cx: &mut Context, bytes: usize) -> Option<Board<'static>> {
    let sampler = &mut cx.metrics.keys;
    let pace = &mut sampler.sizes[bytes.ilog2() as usize];
    pace.is_due().then(|| pace.sample(1, &mut sampler.random, cx.now_us))?;
    cx.metrics.keys.big = cx.metrics.keys.big.or_else(|| board_of(cx, KIND, cx.placement.worker));
    cx.metrics.keys.big
}

pub fn note_request(cx: &mut Context, user: User, command: &Command, request: &Request) {
    // A script's body is no value.
    if !command.has(flags::WRITE) {
        return;
    }
    let Some(board) = board_if_due(cx, request.bytes.len()) else { return };
    let note = |index, bytes| {
        let (tenant, key) = (user.name(cx), request.arg(index));
        offer(board, &Sighting { tenant, command: request.arg(0), key }, bytes, cx.now_us);
    };
    let mut keys = command.keys.positions(request);
    if matches!(command.name, "mset" | "msetnx") {
        keys.for_each(|index| note(index, request.arg(index + 1).len()));
    } else if let (Some(index), None) = (keys.next(), keys.next()) {
        note(index, request.bytes.len());
    }
}

pub fn note_reply(cx: &mut Context, client: &mut Client, number: u32, reply: Reply, bytes: usize) {
    let index = client.queue.index_of(number);
    if client.queue.entries.get(index).is_some_and(|entry| entry.has(mark::BUNDLE)) {
        return;
    }
    let Some(board) = board_if_due(cx, bytes) else { return };
    let (tenant, mut scanner) =
        (cx.tenant_of(client), cx.scratch.scanners.pop().unwrap_or_default());
    let entry = client.queue.entries.get(index);
    let request = entry.map_or(&[][..], |entry| entry.whole_request(cx.shell));
    if let Some(stored) = scanner.scan_trusted(request)
        && let Some(command) = cx.commands.find(&stored).or_else(|| cx.learned_command(&stored))
    {
        let note = |index, bytes| offer_stored(cx, board, (client, tenant), &stored, index, bytes);
        let mut keys = command.keys.positions(&stored);
        if command.handler == Handler::Split(SplitMerge::Values) {
            let values = Frame(reply.bytes(cx.shell)).items();
            keys.zip(values).for_each(|(index, value)| note(index, value.0.len()));
        } else if let (Some(index), None) = (keys.next(), keys.next()) {
            note(index, bytes);
        }
    }
    cx.scratch.scanners.push(scanner);
}

/// For a bundle, whose request stands in `buffer` from `start` on.
#[inline]
pub fn note_values(
    cx: &mut Context,
    client: &Client,
    (buffer, start): (BufferId, usize),
    sizes: impl Iterator<Item = usize> + Clone,
) {
    let largest = sizes.clone().max().filter(|&bytes| bytes >= LEAST_BIG_BYTES);
    let Some(board) = largest.and_then(|bytes| board_if_due(cx, bytes)) else { return };
    let mut scanner = cx.scratch.scanners.pop().unwrap_or_default();
    if let Some(stored) = scanner.scan_trusted(&cx.shell.buffer(buffer)[start..]) {
        for (index, bytes) in (1..).zip(sizes) {
            offer_stored(cx, board, (client, cx.tenant), &stored, index, bytes);
        }
    }
    cx.scratch.scanners.push(scanner);
}

fn offer_stored(
    cx: &Context,
    board: Board,
    (client, tenant): (&Client, Option<&Tenant>),
    stored: &Request,
    index: usize,
    bytes: usize,
) {
    let key = tenant.map_or(stored.arg(index), |it| it.own_name(stored.arg(index)));
    let tenant = User::of(cx, client).name(cx);
    offer(board, &Sighting { tenant, command: stored.arg(0), key }, bytes, cx.now_us);
}

fn offer(board: Board, sighting: &Sighting, bytes: usize, now_us: u64) {
    if bytes < LEAST_BIG_BYTES {
        return;
    }
    let (hash, score) = (sighting.hash(), |head: Head| remembered(head, now_us));
    let (Ok(place) | Err(place)) = board.find(hash, score);
    if bytes as f64 >= score(place.head) {
        sighting.write(place, hash);
        place.head.set(bytes as f64, now_us);
    }
}

pub fn biggest(cx: &mut Context, count: usize) -> Vec<Big> {
    let (places, now_us) = (all_boards(cx, KIND).into_iter().flat_map(Board::places), cx.now_us);
    let sized = places.map(|it| (remembered(it.head, now_us) as u64, it.head.age_us(now_us), it));
    let mut sized: Vec<_> = sized.filter(|&(bytes, ..)| bytes > 0).collect();
    sized.sort_unstable_by_key(|&(bytes, age_us, _)| (std::cmp::Reverse(bytes), age_us));
    let mut listed = foldhash::HashSet::default();
    let big = sized.into_iter().filter_map(|(bytes, age_us, place)| {
        let hash = place.head.hash();
        let named = Named::read(place, hash).filter(|_| listed.insert(hash))?;
        Some(Big { named, bytes, age_us })
    });
    big.take(count).collect()
}
