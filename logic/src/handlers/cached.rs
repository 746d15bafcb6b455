//! Answers reads from the cache, and keeps a client's own writes visible to it.

use respool_abi::Host;

use super::errors::Outcome;
use super::{forward, tenancy};
use crate::backends::link::{Errand, Ticket};
use crate::cache::{Content, Slot, counts};
use crate::clients::Client;
use crate::clients::entry::Entry;
use crate::commands::{Command, Handler, flags};
use crate::config::CacheRules;
use crate::context::{Context, Target};
use crate::flow::dispatch;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::tenants::filter::{self, Filter};

const MAX_REQUEST_BYTES: usize = 4096;

/// Reads of one key whose reply depends on nothing but the request and the value. With
/// compression some have become a script, which has its key elsewhere.
#[inline]
fn is_repeatable(command: &Command, request: &Request) -> bool {
    match command.name {
        "get" | "getbit" | "getrange" | "strlen" | "bitcount" | "type" | "hget" | "hmget"
        | "hgetall" | "hkeys" | "hvals" | "hlen" | "hexists" | "hstrlen" | "lindex" | "llen"
        | "lrange" | "scard" | "sismember" | "smismember" | "smembers" | "zcard" | "zcount"
        | "zscore" | "zmscore" | "zrank" | "zrevrank" | "zrange" | "zrevrange"
        | "zrangebyscore" | "zrevrangebyscore" => !tenancy::is_guard(request),
        "exists" => request.len() == 2,
        _ => false,
    }
}

/// Serves the request if it is the cache's. The request has its stored form.
#[inline]
pub fn serve(
    cx: &mut Context,
    rules: &CacheRules,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Option<Outcome> {
    // A client that watches is about to act on what it reads, and one that tracks needs Redis to see it read.
    let wanted = is_repeatable(command, request)
        && rules.covers(request.arg(1))
        && request.bytes.len() <= MAX_REQUEST_BYTES
        && !command.has(flags::FROM_PLUGIN)
        && !client.queue.silent
        && client.transaction.is_none()
        && client.watch.is_none()
        && client.session.tracking.is_none();
    if !wanted {
        return None;
    }
    let target = cx.target_of(request.arg(1));
    let owner = cx.backends.owner(target.0, target.1);
    let trusted = owner.is_some_and(|it| cx.cache.trackers.is_trusted(cx.backends, it, cx.now_us));
    let counts = counts::of(cx, rules);
    if !trusted || !own_writes_are_done(cx, client) {
        counts.misses.add(1);
        return None;
    }
    cx.with_buffer(|cx, variant| {
        let profile = client.session.profile;
        variant.extend(profile.database.to_le_bytes().into_iter().chain([profile.resp3.into()]));
        variant.extend_from_slice(request.bytes);
        if hit(cx, rules, client, command, (request.arg(1), variant)) {
            counts.hits.add(1);
            return Some(Ok(()));
        }
        counts.misses.add(1);
        if let Err(error) = tenancy::limit_pool(cx, command, request) {
            return Some(Err(error));
        }
        miss(cx, rules, client, target, request, variant);
        Some(Ok(()))
    })
}

#[inline]
fn hit(
    cx: &mut Context,
    rules: &CacheRules,
    client: &mut Client,
    command: &Command,
    (key, variant): (&[u8], &[u8]),
) -> bool {
    let room = cx.room_for(client);
    let slot = cx.cache.get(rules, key, variant).filter(|slot| slot.fill > client.cache_floor);
    let Some(Slot { content: Content::Reply { bytes, expires_us }, .. }) = slot else {
        return false;
    };
    if cx.now_us >= *expires_us {
        return false;
    }
    if cx.tenant.is_some() && command.name == "get" && filter::may_be_packed(bytes) {
        let mut plain = Vec::new();
        filter::apply(Filter::Values, &[], room, Frame(bytes), &mut plain);
        client.queue.received_bytes += plain.len();
        client.queue.reply(cx.shell, &plain);
    } else {
        client.queue.received_bytes += bytes.len();
        client.queue.reply(cx.shell, bytes);
    }
    true
}

/// The client's entry is an ordinary one on the fill's link, whose ticket takes the fill's reply.
/// So a redirect, a timeout or a lost link treats it like any other read.
fn miss(
    cx: &mut Context,
    rules: &CacheRules,
    client: &mut Client,
    target: Target,
    request: &Request,
    variant: &[u8],
) {
    let (key, mut entry) = (request.arg(1), Entry::to_slot(target.0, target.1, 0));
    let Some(link) =
        dispatch::open_link(cx, client, &entry).and_then(|it| cx.backends.links.get_mut(it))
    else {
        return forward::send(cx, client, target, 0, request.bytes);
    };
    let slot = cx.cache.get(rules, key, variant).filter(|slot| slot.fill > client.cache_floor);
    let awaited =
        slot.filter(|slot| matches!(slot.content, Content::Awaited(on) if on == link.conn));
    let on_its_way = awaited.and_then(|slot| {
        let is_it = |it: &Ticket| it.errand == Errand::CacheFill && it.number == slot.fill as u32;
        link.tickets.iter().rposition(is_it)
    });
    let fill_at = on_its_way.unwrap_or_else(|| {
        let number =
            cx.cache.begin_fill(rules, cx.placement.workers, (key, variant), link.conn, cx.now_us);
        for errand in [Errand::CacheTtl, Errand::CacheFill] {
            link.expect(Ticket { number, errand, ..Ticket::default() }, cx.now_us);
        }
        cx.shell.write(link.conn, &encoded(|out| out.command(&[b"PTTL", key])));
        cx.shell.write(link.conn, request.bytes);
        link.uncounted_bytes += request.bytes.len();
        link.tickets.len() - 1
    });
    (entry.request, entry.link, entry.sent_us) =
        (cx.shell.hold(request.bytes), link.conn, cx.now_us);
    let ticket = Ticket {
        client: client.conn(),
        number: client.queue.push(entry),
        shares: true,
        ..Ticket::default()
    };
    let sharers = link.tickets.range(fill_at + 1..).take_while(|it| it.shares).count();
    link.tickets.insert(fill_at + 1 + sharers, ticket);
}

/// The report of a write comes over another link than its reply, and may be later. So once a
/// client has written, only what is fetched after that write's reply will do for it.
#[inline]
fn own_writes_are_done(cx: &Context, client: &mut Client) -> bool {
    match client.writing_until {
        Some(number) if !client.queue.has_passed(number) => false,
        Some(_) => {
            (client.writing_until, client.cache_floor) = (None, cx.cache.fills_sent);
            true
        }
        None => true,
    }
}

/// Called when a command has been queued, with the names that the client sent.
#[inline]
pub fn note_writes(
    cx: &mut Context,
    rules: &CacheRules,
    client: &mut Client,
    command: &Command,
    request: &Request,
) {
    let is_covered = |cx: &mut Context, index| {
        cx.with_buffer(|cx, stored| {
            stored.extend_from_slice(cx.prefix());
            stored.extend_from_slice(request.arg(index));
            rules.covers(stored)
        })
    };
    let may_touch = match command.handler {
        // Its commands were noted when they were queued, but run only now.
        Handler::Exec => client.writing_until.is_some(),
        // These can write to keys that they do not name.
        Handler::Plugin { .. } => command.may_write(),
        _ if command.has(flags::SCRIPTING) || command.name.is_empty() => command.may_write(),
        _ if command.has(flags::WRITE) => {
            let mut keys = command.keys.positions(request).peekable();
            keys.peek().is_none() || keys.any(|index| is_covered(cx, index))
        }
        _ => false,
    };
    if may_touch {
        client.writing_until = Some(client.queue.next_number());
    }
}
