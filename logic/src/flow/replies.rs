//! Takes replies off links and hands them to their owners.

use respool_abi::{BufferId, ConnId, Host, Level};

use super::{borrowing, errands, pull, retry, shortcut};
use crate::backends::link::{Errand, Role, Ticket};
use crate::backends::node::NodeKind;
use crate::backends::{Place, Rejection, fence, groups};
use crate::clients::entry::{Reply, mark};
use crate::clients::{Client, Clients};
use crate::context::Context;
use crate::metrics::backends::{self as meters, Count, Meter};
use crate::metrics::trip::{self, Answer};
use crate::protocol::frame::Frame;
use crate::tenants::filter::{self, Filter};

/// The proxy's own errands must work however low `limits.client_output` is set.
const LEAST_REPLY_LIMIT: usize = 16 << 20;
const REJECTION_US: u64 = 200_000;

/// Returns how much of `input` is consumed: all but a header that is cut short. `merge` is given
/// each client whose bundles are all answered, while their replies are in the processor's cache.
#[inline]
pub fn handle_data(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    input: &[u8],
    merge: impl Fn(&mut Context, &mut Clients, ConnId),
) -> usize {
    let Some(link) = cx.backends.links.get_mut(conn) else { return 0 };
    let (place, sent_bytes) = (link.place, std::mem::take(&mut link.uncounted_bytes));
    let meter = Meter::of(cx, place);
    meter.add(Count::RequestBytes, sent_bytes);
    let mut at = 0;
    while let Some(link) = cx.backends.links.get_mut(conn) {
        link.heard_us = cx.now_us;
        if !link.shared_reply.is_none() {
            if share_reply(cx, clients, conn) {
                continue;
            }
            cx.shell.redeliver(conn);
            break;
        }
        let (length, answered) = shortcut::take_replies(cx, clients, conn, meter, &input[at..]);
        at += length;
        if let Some(client) = answered {
            merge(cx, clients, client);
            continue;
        }
        let Some(link) = cx.backends.links.get_mut(conn).filter(|_| at < input.len()) else {
            break;
        };
        let replies = 1 + link.tickets.front().map_or(0, |ticket| ticket.more_replies);
        let Ok((length, complete)) = link.scanner.scan(&input[at..], replies) else {
            lose(cx, clients, conn, "it sent something that is not RESP");
            break;
        };
        let piece = &input[at..at + length];
        at += length;
        if complete && link.partial.is_none() && !link.discarding {
            handle_reply(cx, clients, conn, meter, Reply::Bytes(piece));
        } else {
            handle_piece(cx, clients, conn, meter, piece, complete);
            if !complete {
                break;
            }
        }
    }
    if let Some(link) = cx.backends.links.get_mut(conn).filter(|link| link.setup_left == 0) {
        let place = link.place;
        cx.backends.woken |= std::mem::take(&mut link.stalled);
        if cx.backends.node(place).health.is_down() {
            cx.backends.node_answered(cx.shell, place);
        }
    }
    at
}

pub(super) fn next_shares(cx: &Context, conn: ConnId) -> bool {
    cx.backends.links.get(conn).and_then(|link| link.tickets.front()).is_some_and(|it| it.shares)
}

/// Hands a fill's reply to those who share it, as far as this turn allows. Returns whether all have it.
#[cold]
fn share_reply(cx: &mut Context, clients: &mut Clients, conn: ConnId) -> bool {
    let held = cx.backends.links.get(conn).map(|link| link.shared_reply).unwrap_or_default();
    let reply = if next_shares(cx, conn) { cx.shell.buffer(held).to_vec() } else { Vec::new() };
    while next_shares(cx, conn) {
        if cx.cache.has_served_enough() {
            return false;
        }
        cx.cache.served_bytes += reply.len();
        handle_reply(cx, clients, conn, Meter::NONE, Reply::Bytes(&reply));
    }
    if let Some(link) = cx.backends.links.get_mut(conn) {
        cx.shell.release(std::mem::take(&mut link.shared_reply));
    }
    true
}

/// A reply that arrives in pieces is put together first. Passing it on at once would leave the
/// client with half a reply if the link broke.
fn handle_piece(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    meter: Meter,
    piece: &[u8],
    complete: bool,
) {
    let Some(link) = cx.backends.links.get_mut(conn).filter(|_| complete || !piece.is_empty())
    else {
        return;
    };
    match (link.discarding, link.partial) {
        (true, _) => {}
        (false, BufferId::NONE) => link.partial = cx.shell.hold(piece),
        (false, partial) => cx.shell.append(partial, piece),
    }
    let so_far = cx.shell.buffer(link.partial);
    if so_far.len() > cx.config.limits.client_output.max(LEAST_REPLY_LIMIT) {
        let is_push = so_far.starts_with(b">");
        let is_for_clients = |it: &Ticket| it.client.0 != 0 || it.errand == Errand::CacheFill;
        if is_push || !link.tickets.front().is_some_and(is_for_clients) {
            return lose(cx, clients, conn, "it sent more than limits.client_output in one piece");
        }
        let count = 1 + link.tickets.iter().skip(1).take_while(|ticket| ticket.shares).count();
        let tickets: Vec<_> = link.tickets.range(..count).copied().collect();
        link.tickets.range_mut(..count).for_each(|ticket| ticket.client = ConnId::default());
        link.discarding = true;
        cx.shell.release(std::mem::take(&mut link.partial));
        tickets.iter().for_each(|ticket| retry::too_large(cx, clients, ticket));
    }
    if let Some(link) = cx.backends.links.get_mut(conn).filter(|_| complete) {
        link.discarding = false;
        let whole = std::mem::take(&mut link.partial);
        handle_reply(cx, clients, conn, meter, Reply::Held(whole));
    }
}

#[inline]
pub(super) fn handle_reply(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    meter: Meter,
    reply: Reply,
) {
    let Some(link) = cx.backends.links.get_mut(conn) else { return };
    let bytes = reply.bytes(cx.shell);
    let (kind, bytes) = (bytes.first().copied(), bytes.len());
    let Some(front) = link.tickets.front_mut().filter(|_| kind != Some(b'>')) else {
        return handle_unasked(cx, clients, conn, reply);
    };
    if front.skip > 0 {
        front.skip -= 1;
        if kind == Some(b'-') && link.skipped_error.is_none() {
            link.skipped_error = reply.keep(cx.shell);
        } else {
            reply.discard(cx.shell);
        }
        return;
    }
    let (ticket, place) = (*front, link.place);
    link.tickets.pop_front();
    link.blocked &= !link.tickets.is_empty();
    let skipped_error = std::mem::take(&mut link.skipped_error);
    let is_errand = ticket.client.0 == 0 || ticket.errand == Errand::Pull;
    let client = if is_errand { None } else { clients.touch(cx.shell, ticket.client) };
    let Some(client) = client else {
        cx.shell.release(skipped_error);
        return errands::handle(cx, clients, conn, ticket, reply);
    };
    let entry = client.queue.entries.get(client.queue.index_of(ticket.number));
    entry.inspect(|entry| meter.replied(entry, bytes, cx.now_us));
    let ordinary = entry.is_some_and(|entry| {
        (entry.filter == Filter::None || !filter::may_be_packed(reply.bytes(cx.shell)))
            && entry.trouble.is_none()
            && !entry.has(mark::PROBES | mark::WATCHES | mark::WATCHED)
    });
    // A bundle's gather sees to its errors.
    let ordinary = ordinary && (kind != Some(b'-') || entry.is_some_and(|it| it.has(mark::BUNDLE)));
    if ordinary && skipped_error.is_none() && client.retrying.is_empty() {
        trip::complete_as(cx, client, ticket.number, reply, Answer { bytes, error: None });
    } else {
        handle_unusual(cx, client, ticket.number, place, reply, skipped_error);
    }
}

fn handle_unusual(
    cx: &mut Context,
    client: &mut Client,
    number: u32,
    from: Place,
    reply: Reply,
    skipped_error: BufferId,
) {
    let skipped_error = Reply::Held(skipped_error).into_vec(cx.shell);
    let Some(entry) = client.queue.get_mut(number) else { return reply.discard(cx.shell) };
    let (marks, slot, link, key_by_key) =
        (entry.marks, entry.slot, entry.link, entry.key_by_key().is_some());
    let mut error = Frame(reply.bytes(cx.shell)).error().map(<[u8]>::to_vec);

    // Only an aborted EXEC proves that a refusal inside the transaction kept all of it from running.
    let aborted = error.as_ref().is_some_and(|error| error.starts_with(b"EXECABORT"));
    let cause = Frame(&skipped_error).error().filter(|_| aborted || marks & mark::STRICT != 0);
    let denial = error
        .as_deref()
        .into_iter()
        .chain(cause.filter(|_| !aborted))
        .find(|it| fence::is_denial(it));
    if denial.is_some_and(|denial| retry::denied(cx, client, number, from, denial)) {
        return reply.discard(cx.shell);
    }
    if let Some(refusal) = cause.or(error.as_deref())
        && retry::refused(cx, client, number, from, refusal)
    {
        return reply.discard(cx.shell);
    }
    if let Some(cause) = cause {
        let prefix: &[u8] = match aborted {
            true if cause.ends_with(b"'multi' command") => {
                cx.backends.pool_mut(from.pool).discovery.relearn_soon();
                b"UNCERTAIN the backend refused MULTI, and has run the commands one by one: "
            }
            true => b"EXECABORT Transaction discarded because of: ",
            false => b"",
        };
        error = Some([prefix, cause].concat());
    }
    if error.as_ref().is_some_and(|error| error.starts_with(b"NOSCRIPT")) {
        // Someone has flushed the backend's scripts, so load them again next time.
        cx.backends.links.get_mut(link).map(|link| std::mem::take(&mut link.scripts));
    }
    if marks & mark::PROBES != 0 && cx.backends.owner(from.pool, slot) == Some(from) {
        cx.backends.pool_mut(from.pool).slots.set_proven(slot, true);
    }
    retry::fail_overtaken(cx, client, number);
    match error {
        Some(error) => {
            meters::count(cx, from, Count::Errors);
            reply.discard(cx.shell);
            let error = filter::without_prefix(
                cx.tenant_of(client).map_or(&[], |tenant| &tenant.prefix),
                &error,
            );
            retry::finish(cx, client, number, Reply::Bytes(&[b"-", &error[..], b"\r\n"].concat()));
        }
        None if key_by_key => {
            let reply = reply.into_vec(cx.shell);
            retry::advance_key_by_key(cx, client, number, &reply);
        }
        None => retry::finish(cx, client, number, reply),
    }
}

/// A message for subscribers, an invalidation, or a backend that is out of step.
fn handle_unasked(cx: &mut Context, clients: &mut Clients, conn: ConnId, reply: Reply) {
    let mut frame = reply.into_vec(cx.shell);
    let Some(link) = cx.backends.links.get(conn) else { return };
    if link.role == Role::Subscriber {
        for member in cx.hub.handle_frame(cx.backends, link.place, Frame(&frame)) {
            if let Some(client) = clients.touch(cx.shell, member) {
                frame[0] = if client.resp3() { b'>' } else { b'*' };
                let own = filter::push_for(cx.tenant_of(client), Frame(&frame));
                client.queue.send_now(cx.shell, &own);
                trip::pushed(cx, client, own.len());
                client.queue.received_bytes += frame.len();
            }
        }
    } else if !frame.starts_with(b">") {
        lose(cx, clients, conn, "it sent a reply that nothing asked for");
    } else if link.role == Role::Tracker {
        cx.cache.invalidate(&cx.config.watched, Frame(&frame));
    } else if cx.backends.node(link.place).kind == NodeKind::Sentinel {
        groups::handle_announcement(cx.backends, cx.shell, link.place, Frame(&frame));
    } else if let Some(client) = clients.touch(cx.shell, link.borrower) {
        borrowing::invalidate(cx, client, &frame);
    }
}

/// Closes a link that has failed, and sees to everything that depended on it.
pub fn lose(cx: &mut Context, clients: &mut Clients, conn: ConnId, cause: &str) {
    let Some(link) = cx.backends.close(cx.shell, conn) else { return };
    let meter = Meter::of(cx, link.place);
    meter.add(Count::RequestBytes, link.uncounted_bytes);
    meter.add(Count::LinkFailures, 1);
    let special =
        link.profile.user != 0 || link.profile.database != 0 || link.role == Role::Private;
    let turned_down = ["ERR", "NOPERM", "WRONGPASS"].iter().any(|code| cause.starts_with(code));
    if link.role == Role::Tracker {
        cx.cache.empty();
        if turned_down && cx.cache.trackers.is_first_refusal() {
            let address = &cx.backends.node(link.place).address;
            cx.shell.log(
                Level::Warn,
                &format!("nothing is cached from {address}, which refuses to track: {cause}"),
            );
        }
    } else if special && turned_down {
        // A database, a script user or tracking that a backend does not allow says nothing about its health.
        let until_us = cx.now_us + REJECTION_US;
        cx.backends.rejections.retain(|rejection| rejection.until_us > cx.now_us);
        let (pool, profile, borrower) = (link.place.pool, link.profile, link.borrower);
        cx.backends.rejections.push(Rejection {
            pool,
            profile,
            borrower,
            until_us,
            cause: cause.into(),
        });
    } else if !link.tickets.is_empty() {
        // A server may close an idle link for its own reasons. If it is gone, redialing shows it.
        cx.backends.node_failed(cx.shell, link.place, cause);
    }
    let cause = format!("backend {}: {cause}", cx.backends.node(link.place).address);
    if let Some(client) = clients.touch(cx.shell, link.borrower) {
        borrowing::lost(cx, client, conn, link.was_ready);
    }
    for ticket in &link.tickets {
        if ticket.errand == Errand::CacheFill {
            cx.cache.end_fill(ticket.number, Frame::default());
        }
        if ticket.errand == Errand::Pull {
            pull::answered(cx, clients, (conn, link.place), ticket, None);
        }
        retry::link_lost(cx, clients, link.place, ticket, &cause);
    }
    if link.role == Role::Subscriber {
        cx.hub.feed_lost(link.place);
    }
}
