//! Puts requests on links.
//!
//! A client's requests for one slot are a *lane*, and must run in order. One link keeps order by
//! itself, so the rule is that a lane is never on two links at once, and that nothing is sent
//! past a request that is waiting. While routes stand still that holds without looking, and
//! [`submit`] sends at once. Otherwise requests wait, and [`pump`] applies the rule.

use foldhash::HashMap;
use respool_abi::{ConnId, Host};

use super::{borrowing, for_each_request, pull, retry};
use crate::backends::link::{Profile, Ticket};
use crate::backends::{Place, PoolId, Rejection, replication};
use crate::clients::Client;
use crate::clients::entry::{Entry, Marks, Reply, State, mark};
use crate::commands::flags;
use crate::context::Context;

const ASKING: &[u8] = b"*1\r\n$6\r\nASKING\r\n";
/// Nothing is taken in behind a request of this size until it is answered. That bounds the bytes
/// that a client has in flight, and not only the requests.
pub const LARGE_REQUEST_BYTES: usize = 256 << 10;

/// What takes a request off the link that the client's session would use.
pub const OTHER_PROFILE: Marks = mark::AS_SCRIPT_USER | mark::IN_RESP2;

pub type Lanes = HashMap<(PoolId, u16), Lane>;

#[derive(Default)]
pub struct Lane {
    /// The link that has the lane's requests, and the number of the last of them.
    sent: Option<(ConnId, u32)>,
    /// Nothing more may be sent in this round.
    held: bool,
    /// That is a backend's doing, so the waiting counts against the timeout.
    troubled: bool,
}

/// Whether a request can go to its node now.
#[derive(Clone, Copy)]
pub enum Way {
    Open(ConnId),
    /// Not yet, for this reason.
    Wait(&'static str),
    /// The node's breaker is open.
    Shut,
}

/// Adds a request to the client's queue, and sends it if nothing is in the way. Inlined all the way
/// down, the entry is built in its place and not copied.
#[inline(always)]
pub fn submit(cx: &mut Context, client: &mut Client, mut entry: Entry, request: &[u8]) {
    entry.request = cx.shell.hold(request);
    client.alone |= request.len() > LARGE_REQUEST_BYTES;
    if let Some(conn) = open_link(cx, client, &entry) {
        send_now(cx, client, entry, Ticket::default(), conn, request);
    } else {
        (entry.state, client.clear_epoch) = (State::Waiting, 0);
        client.queue.push(entry);
    }
}

/// `conn` is what `open_link` gave for the entry.
#[inline(always)]
pub fn send_now(
    cx: &mut Context,
    client: &mut Client,
    mut entry: Entry,
    ticket: Ticket,
    conn: ConnId,
    request: &[u8],
) {
    (entry.link, entry.sent_us) = (conn, cx.now_us);
    let (skip, number) = (entry.skip, client.queue.push(entry));
    if let Some(link) = cx.backends.links.get_mut(conn) {
        link.expect(Ticket { client: client.conn(), number, skip, ..ticket }, cx.now_us);
        link.uncounted_bytes += request.len();
    }
    cx.shell.write(conn, request);
}

/// Whether none of the client's earlier requests can be in a new one's way.
#[inline(always)]
pub fn is_clear(cx: &Context, client: &mut Client) -> bool {
    if client.queue.is_empty() {
        client.clear_epoch = cx.backends.epoch;
    }
    client.clear_epoch == cx.backends.epoch
}

/// The link on which a new request can go at once, if nothing is in its way.
#[inline(always)]
pub fn open_link(cx: &Context, client: &mut Client, entry: &Entry) -> Option<ConnId> {
    let is_clear = is_clear(cx, client)
        && client.queue.sent < cx.config.limits.client_requests
        && !entry.has(mark::PRIVATE | mark::BY_HASH | mark::ANY_COPY | OTHER_PROFILE)
        && cx.backends.pool(entry.pool).is_settled(entry.slot);
    let conn = is_clear.then(|| usual_link(cx, client, entry))??;
    cx.backends.links.get(conn)?.is_ready().then_some(conn)
}

#[inline(always)]
fn usual_link(cx: &Context, client: &Client, entry: &Entry) -> Option<ConnId> {
    cx.backends.shared_link(cx.backends.owner(entry.pool, entry.slot)?, client.session.profile)
}

/// Sends each waiting request that may go now, and fails those that are out of time. Returns
/// whether any is left waiting for a backend.
pub fn pump(cx: &mut Context, client: &mut Client) -> bool {
    let mut lanes = std::mem::take(&mut cx.scratch.lanes);
    let mut clear = survey(cx, client, &mut lanes);
    let mut troubled = false;
    let start = client.queue.first_open();
    let (first, count) = (client.queue.number_at(start), client.queue.entries.len() - start);
    for number in (0..count as u32).map(|step| first.wrapping_add(step)) {
        let Some(entry) =
            client.queue.get_mut(number).filter(|entry| entry.state == State::Waiting)
        else {
            continue;
        };
        let lane = lanes.entry((entry.pool, entry.slot)).or_default();
        if client.queue.sent >= cx.config.limits.client_requests {
            clear = false;
            break;
        }
        clear &= try_send(cx, client, number, lane);
        troubled |= lane.troubled;
    }
    client.clear_epoch = if clear { cx.backends.epoch } else { 0 };
    lanes.clear();
    cx.scratch.lanes = lanes;
    troubled
}

/// Notes where each lane is. Returns whether all are where a new request would follow them.
fn survey(cx: &Context, client: &Client, lanes: &mut Lanes) -> bool {
    let mut clear = true;
    let open = client.queue.entries.iter().enumerate().skip(client.queue.first_open());
    for (index, entry) in
        open.filter(|(_, entry)| entry.state == State::Sent).take(client.queue.sent)
    {
        let lane = lanes.entry((entry.pool, entry.slot)).or_default();
        lane.sent = Some((entry.link, client.queue.number_at(index)));
        lane.held |= entry.key_by_key().is_some();
        clear &= is_ordinary(cx, client, entry);
    }
    clear
}

fn is_ordinary(cx: &Context, client: &Client, entry: &Entry) -> bool {
    entry.trouble.is_none() && usual_link(cx, client, entry) == Some(entry.link)
}

/// Returns whether the entry is now out of a new request's way.
fn try_send(cx: &mut Context, client: &mut Client, number: u32, lane: &mut Lane) -> bool {
    let index = client.queue.index_of(number);
    // What became of a later request decides whether this one may be tried again at all.
    let is_later = |sent| client.queue.index_of(sent) > index;
    lane.held |= lane.sent.is_some_and(|(_, sent)| is_later(sent));
    if lane.held && !lane.troubled {
        return false;
    }
    let pulling = pull::obstacle(cx, client, index);
    let entry = &client.queue.entries[index];
    let is_moving = cx.backends.pool(entry.pool).is_moving(entry.slot);
    let asked_to = entry.asked_to().map(|node| Place { pool: entry.pool, node });
    let place = asked_to.or_else(|| cx.backends.owner(entry.pool, entry.slot));
    let proven = cx.backends.pool(entry.pool).slots.is_proven(entry.slot);
    let resting = entry.trouble.as_ref().is_some_and(|trouble| cx.now_us < trouble.not_before_us);
    if entry.has(mark::WATCHED) && !borrowing::watch_stands(client, place) {
        let aborted: &[u8] = if client.resp3() { b"_\r\n" } else { b"*-1\r\n" };
        retry::finish(cx, client, number, Reply::Bytes(aborted));
        return true;
    }
    let profile = profile_for(cx, client, entry.marks);
    if let Some(cause) = rejection(cx, client, entry, profile) {
        retry::give_up(cx, client, number, None, &cause);
        return true;
    }
    let place = pulling.map_or(place, |(_, place)| Some(place));
    let way = match place {
        _ if lane.held => Way::Wait("an earlier request for its slot is held up"),
        _ if let Some((way, _)) = pulling => way,
        _ if resting => Way::Wait("it keeps refusing"),
        None => Way::Wait("no node has its slot"),
        Some(place) if entry.has(mark::PRIVATE) => {
            borrowing::way_to(cx, client, place, entry.marks)
        }
        Some(place) if entry.has(mark::ANY_COPY) && asked_to.is_none() && !is_moving => {
            reading_way(cx, client, place, profile, lane)
        }
        Some(place) => shared_way(cx, place, profile),
    };
    match way {
        Way::Open(link) if lane.sent.is_none_or(|(used, _)| used == link && proven) => {
            send(cx, client, number, link, proven);
            let entry = &client.queue.entries[index];
            lane.sent = Some((link, number));
            lane.held = entry.key_by_key().is_some();
            return is_ordinary(cx, client, entry);
        }
        Way::Open(_) => lane.held = true,
        Way::Wait(_) if !retry::is_out_of_time(cx, &mut client.queue.entries[index]) => {
            (lane.held, lane.troubled) = (true, true);
        }
        Way::Wait(reason) => retry::give_up(cx, client, number, place, reason),
        Way::Shut => retry::give_up(cx, client, number, place, ""),
    }
    !lane.held
}

/// Why a backend has just refused the kind of link that the entry needs, if one has.
fn rejection(cx: &Context, client: &Client, entry: &Entry, profile: Profile) -> Option<String> {
    let borrower = if entry.has(mark::PRIVATE) { client.conn() } else { ConnId::default() };
    let applies = |it: &&Rejection| {
        (it.pool, it.profile, it.borrower) == (entry.pool, profile, borrower)
            && cx.now_us < it.until_us
    };
    let rejection = cx.backends.rejections.iter().find(applies)?;
    Some(format!("a backend refuses the link that this needs: {}", rejection.cause))
}

/// A read that follows a write in the same pipeline follows it to the primary.
fn reading_way(
    cx: &mut Context,
    client: &Client,
    primary: Place,
    profile: Profile,
    lane: &Lane,
) -> Way {
    let follows_write =
        lane.sent.is_some_and(|(used, _)| Some(used) == cx.backends.shared_link(primary, profile));
    let node =
        replication::reader(cx.backends.pool(primary.pool), primary.node, client.conn(), cx.now_us);
    match cx.backends.ensure_shared_link(cx.shell, Place { node, ..primary }, profile) {
        Some(link) if link.is_ready() && !follows_write => Way::Open(link.conn),
        _ => shared_way(cx, primary, profile),
    }
}

pub(super) fn profile_for(cx: &Context, client: &Client, marks: Marks) -> Profile {
    // A reload may have taken the user away. Then no link matches, and the request is not sent.
    let script_user = || cx.tenant.and_then(|tenant| tenant.script_user).unwrap_or(u64::MAX);
    Profile {
        user: if marks & mark::AS_SCRIPT_USER == 0 { 0 } else { script_user() },
        resp3: client.resp3() && marks & mark::IN_RESP2 == 0,
        ..client.session.profile
    }
}

pub(super) fn shared_way(cx: &mut Context, place: Place, profile: Profile) -> Way {
    match cx.backends.ensure_shared_link(cx.shell, place, profile) {
        Some(link) if link.is_ready() => Way::Open(link.conn),
        _ => closed_way(cx, place, "no connection within the timeout"),
    }
}

pub(super) fn closed_way(cx: &Context, place: Place, reason: &'static str) -> Way {
    let timeout_us = cx.backends.pool(place.pool).config.timeout_us;
    let shut = cx.backends.node(place).health.fails_fast(cx.now_us, timeout_us);
    if shut { Way::Shut } else { Way::Wait(reason) }
}

fn send(cx: &mut Context, client: &mut Client, number: u32, conn: ConnId, proven: bool) {
    let owner = client.conn();
    client.retrying.retain(|&retrying| retrying != number);
    client.queue.sent += 1;
    let Some(entry) = client.queue.get_mut(number) else { return };
    if entry.has(mark::BY_HASH) {
        preload_scripts(cx, entry, conn);
    }
    let Some(link) = cx.backends.links.get_mut(conn) else { return };
    let asking = entry.asked_to().is_some();
    entry.set_sent(conn, cx.now_us);
    entry.trouble.iter_mut().for_each(|trouble| trouble.denial.clear());
    let range = entry.request_range(cx.shell);
    link.uncounted_bytes += range.len();
    entry.marks = entry.marks & !mark::PROBES | if proven || asking { 0 } else { mark::PROBES };
    link.blocked = entry.has(mark::BLOCKS);
    let skip = entry.skip + u32::from(asking);
    link.expect(Ticket { client: owner, number, skip, ..Ticket::default() }, cx.now_us);
    if asking {
        cx.shell.write(conn, ASKING);
    }
    cx.shell.write_buffer(conn, entry.request, range.start, range.end);
}

fn preload_scripts(cx: &mut Context, entry: &Entry, conn: ConnId) {
    let mut hashes = Vec::new();
    for_each_request(entry.whole_request(cx.shell), |request| {
        let Some(command) = cx.commands.find(request).filter(|it| it.has(flags::BY_HASH)) else {
            return;
        };
        // EVALSHA names one script, and the subcommands of SCRIPT any number.
        let (first, count) = if command.has(flags::SUBCOMMAND) { (2, usize::MAX) } else { (1, 1) };
        hashes.extend(
            request.args_from(first).take(count).filter_map(|hash| <[u8; 40]>::try_from(hash).ok()),
        );
    });
    let pool = &cx.backends.pools[usize::from(cx.pool_id())].config.name;
    if let Some(link) = cx.backends.links.get_mut(conn) {
        hashes.iter().for_each(|hash| cx.scripts.preload(cx.shell, pool, link, hash));
    }
}
