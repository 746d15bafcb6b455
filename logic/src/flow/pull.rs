//! Moves a request's keys to their slot's new group before the request goes there.
//!
//! Once a move has begun nobody uses a key on the source, and nobody uses it on the target before the
//! source has said that it is gone. So if both have a key, as after a MIGRATE that timed out, the
//! target's is the same or newer, and the source's is deleted.

use std::collections::BTreeSet;

use respool_abi::{ConnId, Host};
use serde::{Deserialize, Serialize};

use super::dispatch::{Way, shared_way};
use super::for_each_request;
use crate::backends::link::{Errand, Profile, Ticket};
use crate::backends::{Place, fence, groups, names};
use crate::clients::entry::Entry;
use crate::clients::{Client, Clients};
use crate::context::Context;
use crate::metrics::Family;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;

const REST_US: u64 = 10_000;
const ON_THEIR_WAY: &str = "its keys are being moved to another group";

const PULLS: Family = Family::counter(
    "respool_slot_pulls_total",
    &["pool", "result"],
    "Questions to a move's source before a request: moved, absent or failed.",
);

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Pull {
    /// Of the move that the rest is about.
    epoch: u64,
    done: bool,
    /// The number of its ticket, while a command is on its way.
    asked: Option<u32>,
    /// After a clash keys go one at a time, and this many are done.
    singly: Option<usize>,
    /// The next of those is on both servers.
    clashes: bool,
    not_before_us: u64,
}

/// `None` if the entry's slot is not moving, or its keys have left the source.
pub fn obstacle(cx: &mut Context, client: &mut Client, index: usize) -> Option<(Way, Place)> {
    let (owner, database) = (client.conn(), client.session.profile.database);
    let entry = &mut client.queue.entries[index];
    let pool = cx.backends.pool(entry.pool);
    let moving = pool.config.moving().filter(|it| it.begun && it.slots.contains(entry.slot))?;
    let place = |group| Place { pool: entry.pool, node: groups::owner(pool, group) };
    let (source, target, epoch) =
        (place(moving.from), place(moving.to), pool.config.epoch.as_ref()?.number);
    let mut pull =
        entry.trouble().pull.take().filter(|pull| pull.epoch == epoch).unwrap_or_default();
    pull.epoch = epoch;
    let waits = pull.asked.is_some() || cx.now_us < pull.not_before_us;
    let keys = if pull.done || waits { Vec::new() } else { keys_left(cx, entry, &pull) };
    pull.done |= !waits && keys.is_empty();
    let profile = Profile { database, ..Profile::default() };
    let outcome = match () {
        _ if pull.done => None,
        _ if waits => Some((Way::Wait(ON_THEIR_WAY), source)),
        // A source that waits for a silent target serves nobody.
        _ => Some(
            match (shared_way(cx, target, Profile::default()), shared_way(cx, source, profile)) {
                (Way::Open(_), Way::Open(conn)) => {
                    pull.asked = ask(cx, conn, owner, target, &keys, pull.clashes);
                    (Way::Wait(ON_THEIR_WAY), source)
                }
                (Way::Open(_), closed) => (closed, source),
                (closed, _) => (closed, target),
            },
        ),
    };
    entry.trouble().pull = Some(pull);
    outcome
}

fn keys_left(cx: &Context, entry: &Entry, pull: &Pull) -> Vec<Vec<u8>> {
    let (pool, mut keys) = (cx.backends.pool(entry.pool), BTreeSet::new());
    for_each_request(cx.shell.buffer(entry.whole_request()), |request| {
        let command = cx.commands.find(request).or_else(|| pool.learned_command(request));
        let named =
            command.into_iter().flat_map(|it| it.keys.positions(request)).map(|at| request.arg(at));
        keys.extend(named.filter(|key| pool.slot_of(key) == entry.slot).map(<[u8]>::to_vec));
    });
    let (done, most) = pull.singly.map_or((0, usize::MAX), |done| (done, 1));
    keys.into_iter().skip(done).take(most).collect()
}

fn ask(
    cx: &mut Context,
    conn: ConnId,
    client: ConnId,
    target: Place,
    keys: &[Vec<u8>],
    clashes: bool,
) -> Option<u32> {
    let (config, address) =
        (&cx.backends.pool(target.pool).config, &cx.backends.node(target).address);
    let (host, port) = (names::host_of(address).unwrap_or_default(), address.rsplit(':').next()?);
    let database = cx.backends.links.get(conn)?.profile.database.to_string();
    let patience_ms = (config.timeout_us / 2000).max(1).to_string();
    let mut words = vec!["MIGRATE", host, port, "", &database, &patience_ms];
    if let Some(password) = &config.login.password {
        words.extend([
            "AUTH2",
            config.login.username.as_deref().unwrap_or("default"),
            password.reveal(),
        ]);
    }
    words.push("KEYS");
    let words = if clashes { &["UNLINK"] } else { &words[..] };
    let words: Vec<_> =
        words.iter().map(|word| word.as_bytes()).chain(keys.iter().map(Vec::as_slice)).collect();
    cx.shell.write(conn, &encoded(|out| out.command(&words)));
    cx.backends.pulls = cx.backends.pulls.wrapping_add(1);
    let ticket =
        Ticket { client, number: cx.backends.pulls, errand: Errand::Pull, ..Ticket::default() };
    cx.backends.links.get_mut(conn)?.expect(ticket, cx.now_us);
    Some(ticket.number)
}

/// With no reply, the link was lost.
pub fn answered(
    cx: &mut Context,
    clients: &mut Clients,
    (conn, source): (ConnId, Place),
    ticket: &Ticket,
    reply: Option<Frame>,
) {
    let error = reply.map_or(Some(b"the connection broke".as_slice()), Frame::error);
    let result = match reply {
        _ if error.is_some() => "failed",
        Some(Frame(b"+OK\r\n")) => "moved",
        _ => "absent",
    };
    let pool = cx.backends.pool(source.pool).config.name.clone();
    PULLS.with(cx, &[&pool, result]).add(1);
    if error.is_some_and(fence::is_denial) {
        cx.backends.log_in_again(cx.shell, conn);
    }
    let is_it = |pull: &Pull| pull.asked == Some(ticket.number);
    let client =
        clients.peek(ticket.client).is_some().then(|| clients.touch(cx.shell, ticket.client));
    let entries = client.flatten().into_iter().flat_map(|client| &mut client.queue.entries);
    let mut troubles = entries.filter_map(|entry| entry.trouble.as_deref_mut());
    let Some(trouble) = troubles.find(|it| it.pull.as_ref().is_some_and(is_it)) else { return };
    let Some(pull) = &mut trouble.pull else { return };
    pull.asked = None;
    match (error, pull.singly) {
        (None, None) => pull.done = true,
        (None, Some(done)) => (pull.singly, pull.clashes) = (Some(done + 1), false),
        (Some(error), singly)
            if error.starts_with(b"ERR Target instance replied with error: BUSYKEY") =>
        {
            (pull.singly, pull.clashes) = (singly.or(Some(0)), singly.is_some());
        }
        (Some(error), _) => {
            pull.not_before_us = cx.now_us + REST_US;
            let error = String::from_utf8_lossy(error);
            // A server that does not know MIGRATE would repeat its arguments after this.
            let error = error.split(", with args").next().unwrap_or_default();
            trouble.cause = format!("its keys cannot be moved to their new group: {error}");
        }
    }
}
