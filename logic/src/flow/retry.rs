//! What follows a refusal, a timeout or a lost link.
//!
//! A request is sent again only if it did not run or changes nothing, and only if that cannot
//! put it after a later request of its client on the same key. `UNAVAILABLE` promises that a
//! request had no effect; `UNCERTAIN` says that it may have had.

use foldhash::HashSet;
use respool_abi::ConnId;

use super::{borrowing, for_each_request, key_by_key};
use crate::backends::Place;
use crate::backends::link::{Errand, Link, Ticket};
use crate::backends::pool::announced_address;
use crate::backends::refusal::{Redirect, Refusal};
use crate::clients::entry::{Entry, Reply, State, mark};
use crate::clients::{Client, Clients};
use crate::commands::flags;
use crate::context::Context;
use crate::metrics::backends::{self as meters, Count};
use crate::metrics::trip;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::tenants::filter::{self, Filter};

/// A MOVED and then an ASK are routine. More refusals than that mean waiting between tries.
const PROMPT_RETRIES: u8 = 2;
const LONGEST_REST_US: u64 = 50_000;

/// Ends an entry that may have been waiting to be sent again.
pub fn finish(cx: &mut Context, client: &mut Client, number: u32, reply: Reply) {
    client.retrying.retain(|&retrying| retrying != number);
    let Some(entry) = client.queue.get_mut(number) else { return reply.discard(cx.shell) };
    if entry.filter == Filter::Values && filter::may_be_packed(reply.bytes(cx.shell)) {
        let (mut plain, room) = (Vec::new(), cx.room_for(client));
        filter::apply(Filter::Values, &[], room, Frame(reply.bytes(cx.shell)), &mut plain);
        reply.discard(cx.shell);
        return trip::complete(cx, client, number, Reply::Bytes(&plain));
    }
    if entry.has(mark::WATCHES) {
        let (link, asked) = (entry.link, entry.asked_to().is_some());
        borrowing::watched(client, reply.bytes(cx.shell).starts_with(b"+").then_some(link), asked);
    } else if entry.has(mark::WATCHED) {
        borrowing::unwatch(cx, client);
    }
    trip::complete(cx, client, number, reply);
}

fn fail(cx: &mut Context, client: &mut Client, number: u32, may_have_run: bool, cause: &str) {
    let Some(entry) = client.queue.get_mut(number) else { return };
    let partly_done = entry.key_by_key().is_some_and(|progress| progress.keys_done > 0);
    let error = if entry.has(mark::WRITES) && (may_have_run || partly_done) {
        format!("UNCERTAIN {cause}; the command may or may not have run")
    } else {
        format!("UNAVAILABLE {cause}")
    };
    finish(cx, client, number, Reply::Bytes(&encoded(|out| out.error(error))));
}

/// The clock starts when something first gets in a request's way.
pub fn is_out_of_time(cx: &Context, entry: &mut Entry) -> bool {
    let timeout_us = cx.backends.pool(entry.pool).config.timeout_us;
    let trouble = entry.trouble();
    if trouble.deadline_us == 0 {
        trouble.deadline_us = cx.now_us + timeout_us;
    }
    cx.now_us >= trouble.deadline_us
}

/// The process has stood still. What it had yet to send or ask for in that time is no backend's fault.
pub fn forgive_pause(cx: &mut Context, clients: &mut Clients, pause_us: u64) {
    let owing = cx.backends.links.awake().filter(|link| !link.tickets.is_empty() && !link.stalled);
    for conn in Vec::from_iter(owing.map(|link| link.conn)) {
        let later = |link: &mut Link| link.heard_us = cx.now_us.min(link.heard_us + pause_us);
        cx.backends.links.get_mut(conn).map(later);
    }
    for conn in
        [&clients.waiting[..], &clients.touched].concat().into_iter().collect::<HashSet<_>>()
    {
        let entries =
            clients.get_mut(conn).into_iter().flat_map(|client| &mut client.queue.entries);
        let troubles = entries.filter_map(|entry| entry.trouble.as_deref_mut());
        troubles.filter(|it| it.deadline_us != 0).for_each(|it| it.deadline_us += pause_us);
    }
}

/// Fails a request that is not on a link.
pub fn give_up(
    cx: &mut Context,
    client: &mut Client,
    number: u32,
    place: Option<Place>,
    reason: &str,
) {
    let Some(entry) = client.queue.get_mut(number) else { return };
    let node = place.map(|place| cx.backends.node(place));
    let causes = [node.map_or("", |node| &node.health.cause), &entry.trouble().cause, reason];
    let cause = causes.into_iter().find(|cause| !cause.is_empty()).unwrap_or("it is down");
    let cause = match node {
        Some(node) => format!("backend {}: {cause}", node.address),
        None => cause.into(),
    };
    fail(cx, client, number, false, &cause);
}

/// Takes a request off its link, to be sent again.
fn requeue(client: &mut Client, number: u32) {
    client.queue.sent -= 1;
    client.retrying.push(number);
    client.clear_epoch = 0;
    if let Some(entry) = client.queue.get_mut(number) {
        entry.state = State::Waiting;
    }
}

/// The backend at `from` has not dealt with a request.
fn try_again(cx: &mut Context, client: &mut Client, number: u32, from: Place) {
    meters::count(cx, from, Count::Retries);
    requeue(client, number);
}

/// The backend at `from` answered with `error`. Returns whether that was a refusal, and has been
/// dealt with.
pub fn refused(
    cx: &mut Context,
    client: &mut Client,
    number: u32,
    from: Place,
    error: &[u8],
) -> bool {
    let (Some(refusal), Some(entry)) = (Refusal::parse(error), client.queue.get_mut(number)) else {
        return false;
    };
    if entry.has(mark::BLOCKS) && cx.now_us > entry.sent_us + LONGEST_REST_US {
        // Time spent blocked was no trouble.
        entry.trouble = None;
    }
    let is_cluster = cx.backends.pool(entry.pool).is_cluster();
    if entry.has(mark::ANY_COPY) {
        // The primary has the last word.
        entry.marks &= !mark::ANY_COPY;
        if cx.backends.owner(entry.pool, entry.slot) != Some(from) {
            cx.backends.node_mut(from).replication.in_step = None;
            try_again(cx, client, number, from);
            return true;
        }
    }
    let mut divide = false;
    match &refusal {
        Refusal::Moved(to) | Refusal::Ask(to) => {
            if !is_cluster || (to.slot != entry.slot && entry.has(mark::SCRIPTED)) {
                return false;
            }
            follow(cx, entry, from, to, matches!(refusal, Refusal::Moved(_)));
        }
        Refusal::Unblocked if cx.backends.stamp(from) == 0 || !entry.has(mark::BLOCKS) => {
            return false;
        }
        Refusal::Unblocked => {}
        Refusal::HalfMoved => {
            entry.trouble().asked_to = None;
            divide = entry.has(mark::DIVISIBLE) && entry.key_by_key().is_none();
        }
        Refusal::NotServing => {
            entry.trouble().asked_to = None;
            let pool = cx.backends.pool_mut(entry.pool);
            pool.slots.set_proven(entry.slot, false);
            pool.discovery.refresh_soon();
            cx.backends.epoch += 1;
        }
    }
    let out_of_time = is_out_of_time(cx, entry);
    let trouble = entry.trouble();
    trouble.refusals = trouble.refusals.saturating_add(1);
    trouble.cause = match refusal {
        Refusal::Moved(_) | Refusal::Ask(_) => "the nodes do not agree which has the slot".into(),
        _ => String::from_utf8_lossy(error).into(),
    };
    let extra = trouble.refusals.saturating_sub(PROMPT_RETRIES);
    if extra > 0 {
        trouble.not_before_us = cx.now_us + LONGEST_REST_US.min(500 << extra.min(8));
    }
    if divide {
        key_by_key::begin(cx.shell, entry);
    }
    try_again(cx, client, number, from);
    if out_of_time && extra > 0 {
        give_up(cx, client, number, Some(from), "");
    }
    true
}

/// The backend has denied a request, perhaps only to this link's epoch. Returns whether it will be
/// sent again. A second denial after a new login is the user's own.
pub fn denied(
    cx: &mut Context,
    client: &mut Client,
    number: u32,
    from: Place,
    denial: &[u8],
) -> bool {
    let Some(entry) = client.queue.get_mut(number) else { return false };
    let (conn, watched) = (entry.link, entry.has(mark::WATCHED));
    let (stamp, checked_us) = cx.backends.links.get(conn).map_or((0, 0), |link| link.checked);
    let (first_stamp, first_us) = entry.trouble().denied;
    // Another link may be shut out too, and not have found out yet.
    if stamp == 0 || (stamp == first_stamp && checked_us >= first_us) {
        return false;
    } else if stamp != first_stamp {
        entry.trouble().denied = (stamp, cx.now_us);
    }
    // Time spent blocked, or with the whole proxy frozen, was no trouble.
    entry.trouble().deadline_us = 0;
    entry.trouble().denial = String::from_utf8_lossy(denial).into();
    // A refused EXEC ends the watch.
    client.watch.iter_mut().for_each(|watch| watch.broken |= watched);
    cx.backends.log_in_again(cx.shell, conn);
    try_again(cx, client, number, from);
    true
}

fn follow(cx: &mut Context, entry: &mut Entry, from: Place, to: &Redirect, moved: bool) {
    meters::count(cx, from, if moved { Count::Moved } else { Count::Ask });
    let pool = cx.backends.pool_mut(from.pool);
    let address = announced_address(to.host, to.port, &pool.node(from.node).address);
    // A script could name any address, and we would log in there. So for a node that we do not
    // know, the redirect has to come again for a command of our own.
    let credible =
        |address: &String| !entry.has(mark::SCRIPTED) || pool.find_node(address).is_some();
    let node = address.filter(credible).and_then(|address| pool.name_node(&address, cx.now_us));
    entry.trouble().asked_to = node.filter(|_| !moved || to.slot != entry.slot);
    if moved || node.is_none() {
        pool.discovery.refresh_soon();
    }
    match node {
        Some(node) if moved && pool.assign(to.slot, node) => cx.backends.routes_changed(),
        Some(_) => {}
        None => {
            let key = keys_of(cx, entry).and_then(|keys| keys.into_iter().min());
            if let (Some(key), Some(link)) = (key, cx.backends.links.get_mut(entry.link)) {
                link.run_errand(cx.shell, Errand::Locate, &[b"TYPE".as_slice(), &key]);
            }
            entry.trouble().not_before_us = cx.now_us + LONGEST_REST_US;
        }
    }
}

/// The reply to an `Errand::Locate`.
pub fn located(cx: &mut Context, from: Place, error: &[u8]) {
    if let Some(Refusal::Moved(to) | Refusal::Ask(to)) = Refusal::parse(error) {
        let pool = cx.backends.pool_mut(from.pool);
        let address = announced_address(to.host, to.port, &pool.node(from.node).address);
        address.and_then(|address| pool.name_node(&address, cx.now_us));
    }
}

/// A request has run, or may have. Fails the earlier ones that can no longer be sent in order.
pub fn fail_overtaken(cx: &mut Context, client: &mut Client, number: u32) {
    let queue = &client.queue;
    let index = queue.index_of(number);
    let Some(later) = queue.entries.get(index) else { return };
    let conflicts = |earlier: &Entry| {
        (earlier.pool, earlier.slot) == (later.pool, later.slot)
            && (earlier.has(mark::WRITES) || later.has(mark::WRITES))
            && keys_of(cx, earlier).zip(keys_of(cx, later)).is_none_or(|(a, b)| !a.is_disjoint(&b))
    };
    let overtaken = client.retrying.iter().copied().filter(|&retrying| {
        queue.index_of(retrying) < index && conflicts(&queue.entries[queue.index_of(retrying)])
    });
    for earlier in overtaken.collect::<Vec<_>>() {
        // Had the link been shut out, nothing later would have run.
        let trouble = client.queue.get_mut(earlier).and_then(|entry| entry.trouble.as_mut());
        if let Some(denial) =
            trouble.map(|it| std::mem::take(&mut it.denial)).filter(|it| !it.is_empty())
        {
            let denial = filter::without_prefix(
                cx.tenant_of(client).map_or(&[], |it| &it.prefix),
                denial.as_bytes(),
            );
            finish(cx, client, earlier, Reply::Bytes(&encoded(|out| out.error(denial))));
            continue;
        }
        let cause =
            "the backend did not take this command, and a later one on the same key has gone ahead";
        fail(cx, client, earlier, false, cause);
    }
}

/// `None` if the request could touch any key.
fn keys_of(cx: &Context, entry: &Entry) -> Option<HashSet<Vec<u8>>> {
    let (mut keys, mut known) = (HashSet::default(), true);
    for_each_request(entry.whole_request(cx.shell), |request| {
        let learned = || cx.backends.pool(entry.pool).learned_command(request);
        let Some(command) = cx.commands.find(request).or_else(learned) else {
            return known = false;
        };
        let before = keys.len();
        keys.extend(command.keys.positions(request).map(|index| request.arg(index).to_vec()));
        known &= keys.len() > before || entry.skip > 0 && !command.has(flags::READ | flags::WRITE);
    });
    (known && !keys.is_empty()).then_some(keys)
}

/// Takes the reply to a request that is being done key by key.
pub fn advance_key_by_key(cx: &mut Context, client: &mut Client, number: u32, reply: &[u8]) {
    let Some(entry) = client.queue.get_mut(number) else { return };
    match key_by_key::advance(cx.shell, entry, reply) {
        Some(whole) => finish(cx, client, number, Reply::Bytes(&whole)),
        None => requeue(client, number),
    }
}

/// Fails the requests that have waited on a stalled link for a whole timeout. Their tickets
/// stay, so that the replies are dropped if they still come.
pub fn time_out(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    let Some(link) = cx.backends.links.get(conn) else { return };
    let (place, tickets) = (link.place, link.tickets.clone());
    let timeout_us = cx.backends.pool(place.pool).config.timeout_us;
    let address = &cx.backends.node(place).address;
    let cause = format!("backend {address}: no reply within {} ms", timeout_us / 1000);
    for (index, ticket) in tickets.iter().enumerate() {
        let Some(client) = owner_of(cx, clients, ticket) else { continue };
        if client
            .queue
            .get_mut(ticket.number)
            .is_some_and(|entry| cx.now_us < entry.sent_us + timeout_us)
        {
            break;
        }
        if let Some(link) = cx.backends.links.get_mut(conn) {
            link.tickets[index].client = ConnId::default();
        }
        meters::count(cx, place, Count::Timeouts);
        let on_replica = |entry: &&mut Entry| {
            entry.has(mark::ANY_COPY) && cx.backends.owner(entry.pool, entry.slot) != Some(place)
        };
        if let Some(entry) = client.queue.get_mut(ticket.number).filter(on_replica) {
            entry.marks &= !mark::ANY_COPY;
            try_again(cx, client, ticket.number, place);
        } else {
            fail_overtaken(cx, client, ticket.number);
            fail(cx, client, ticket.number, true, &cause);
        }
    }
}

/// The reply to a request is too large to keep.
pub fn too_large(cx: &mut Context, clients: &mut Clients, ticket: &Ticket) {
    if let Some(client) = owner_of(cx, clients, ticket) {
        let error =
            b"-ERR the command has run, but its reply is larger than limits.client_output\r\n";
        fail_overtaken(cx, client, ticket.number);
        finish(cx, client, ticket.number, Reply::Bytes(error));
    }
}

/// The link that a request was on has been lost.
pub fn link_lost(
    cx: &mut Context,
    clients: &mut Clients,
    from: Place,
    ticket: &Ticket,
    cause: &str,
) {
    let Some(client) = owner_of(cx, clients, ticket) else { return };
    let Some(entry) = client.queue.get_mut(ticket.number) else { return };
    let config = &cx.backends.pool(entry.pool).config;
    let (retries, backoff_us) = (config.retries, config.retry_backoff_us);
    if entry.has(mark::WRITES) || entry.trouble().lost_links >= retries {
        fail_overtaken(cx, client, ticket.number);
        return fail(cx, client, ticket.number, true, cause);
    }
    if entry.has(mark::BUNDLE) {
        meters::count(cx, from, Count::Retries);
        return finish(cx, client, ticket.number, Reply::Bytes(b"-ERR the link broke\r\n"));
    }
    let trouble = entry.trouble();
    trouble.not_before_us = cx.now_us + (backoff_us << trouble.lost_links);
    (trouble.lost_links, trouble.asked_to, trouble.cause) =
        (trouble.lost_links + 1, None, "the connection broke".into());
    try_again(cx, client, ticket.number, from);
}

fn owner_of<'c>(
    cx: &mut Context,
    clients: &'c mut Clients,
    ticket: &Ticket,
) -> Option<&'c mut Client> {
    clients.peek(ticket.client).filter(|_| ticket.errand != Errand::Pull)?;
    clients.touch(cx.shell, ticket.client)
}
