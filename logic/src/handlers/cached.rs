//! Answers reads from the cache, and keeps a client's own writes visible to it.

use respool_abi::Host;

use super::errors::Outcome;
use super::{forward, tenancy};
use crate::backends::link::{Errand, Ticket};
use crate::cache::{Cache, Content, Slot, counts};
use crate::clients::Client;
use crate::clients::entry::Entry;
use crate::commands::{Command, Handler, flags};
use crate::config::CacheRules;
use crate::config::http::Protocol;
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
    if cx.gaining_pool() == Some(target.0) {
        // Nothing there reports changes to these keys.
        return None;
    }
    let is_moving = cx.backends.pool(target.0).is_moving(target.1);
    let owner = cx.backends.owner(target.0, target.1).filter(|_| !is_moving);
    let trusted = owner.is_some_and(|it| cx.cache.trackers.is_trusted(cx.backends, it, cx.now_us));
    let counts = counts::of(cx, rules);
    let usable = trusted && own_writes_are_done(cx, client);
    let is_http = client.session.protocol == Protocol::Http;
    let least = Freshness {
        fill: client.cache_floor,
        rest_writes: if is_http { counts.rest_writes() } else { 0 },
    };
    Some(cx.with_buffer(|cx, variant| {
        let profile = client.session.profile;
        variant.extend(profile.database.to_le_bytes().into_iter().chain([profile.resp3.into()]));
        variant.extend_from_slice(request.bytes);
        let read = Read { rules, request, variant, least };
        if usable && read.hit(cx, client, command) {
            counts.hits.add(1);
            return Ok(());
        }
        counts.misses.add(1);
        tenancy::limit_pool(cx, command, request)?;
        // Never from a replica, which may not have the client's own write yet.
        if !(usable && read.share_fill(cx, client, target, counts.rest_writes())) {
            forward::send(cx, client, target, 0, request.bytes);
        }
        Ok(())
    }))
}

/// What a reply must have been fetched after, to show a client its own writes.
#[derive(Clone, Copy)]
struct Freshness {
    fill: u64,
    rest_writes: u64,
}

struct Read<'r> {
    rules: &'r CacheRules,
    request: &'r Request<'r>,
    /// The request, behind the database and the protocol.
    variant: &'r [u8],
    least: Freshness,
}

impl Read<'_> {
    #[inline]
    fn slot<'c>(&self, cache: &'c mut Cache) -> Option<&'c Slot> {
        let slot = cache.get(self.rules, self.request.arg(1), self.variant);
        slot.filter(|slot| {
            slot.fill > self.least.fill && slot.rest_writes >= self.least.rest_writes
        })
    }

    #[inline]
    fn hit(&self, cx: &mut Context, client: &mut Client, command: &Command) -> bool {
        let (room, mut plain) = (cx.room_for(client), Vec::new());
        let mut reply = match self.slot(cx.cache).map(|slot| &slot.content) {
            Some(Content::Reply { bytes, expires_us }) if cx.now_us < *expires_us => &bytes[..],
            _ => return false,
        };
        if cx.tenant.is_some() && command.name == "get" && filter::may_be_packed(reply) {
            filter::apply(Filter::Values, &[], room, Frame(reply), &mut plain);
            reply = &plain;
        }
        client.queue.received_bytes += reply.len();
        client.queue.reply(cx.shell, reply);
        cx.cache.served_bytes += reply.len();
        true
    }

    /// The client's entry is an ordinary one on the fill's link, whose ticket takes the fill's
    /// reply. So a redirect, a timeout or a lost link treats it like any other read. Returns false
    /// if the link cannot be used now.
    fn share_fill(
        &self,
        cx: &mut Context,
        client: &mut Client,
        target: Target,
        rest_writes: u64,
    ) -> bool {
        let (key, request) = (self.request.arg(1), self.request.bytes);
        let mut entry = Entry::to_slot(target.0, target.1, 0);
        let link = dispatch::open_link(cx, client, &entry);
        let Some(link) = link.and_then(|conn| cx.backends.links.get_mut(conn)) else {
            return false;
        };
        let is_awaited =
            |slot: &&Slot| matches!(slot.content, Content::Awaited(on) if on == link.conn);
        let on_its_way = self.slot(cx.cache).filter(is_awaited).and_then(|slot| {
            let is_it =
                |it: &Ticket| it.errand == Errand::CacheFill && it.number == slot.fill as u32;
            link.tickets.iter().rposition(is_it)
        });
        let fill_at = on_its_way.unwrap_or_else(|| {
            let (workers, sent) = (cx.placement.workers, (link.conn, rest_writes));
            let number =
                cx.cache.begin_fill(self.rules, workers, (key, self.variant), sent, cx.now_us);
            for errand in [Errand::CacheTtl, Errand::CacheFill] {
                link.expect(Ticket { number, errand, ..Ticket::default() }, cx.now_us);
            }
            cx.shell.write(link.conn, &encoded(|out| out.command(&[b"PTTL", key])));
            cx.shell.write(link.conn, request);
            link.uncounted_bytes += request.len();
            link.tickets.len() - 1
        });
        (entry.request, entry.link, entry.sent_us) = (cx.shell.hold(request), link.conn, cx.now_us);
        let number = client.queue.push(entry);
        let ticket = Ticket { client: client.conn(), number, shares: true, ..Ticket::default() };
        let sharers = link.tickets.range(fill_at + 1..).take_while(|it| it.shares).count();
        link.tickets.insert(fill_at + 1 + sharers, ticket);
        true
    }
}

/// An HTTP client's next request may come over any connection, to any worker. So its write holds
/// for all of them. Called before the response is sent.
pub fn end_rest_request(cx: &mut Context, client: &mut Client) {
    if let Some(rules) = cx.cache_rules().filter(|_| std::mem::take(&mut client.has_written)) {
        counts::of(cx, rules).note_rest_write();
    }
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
        client.note_write();
    }
}
