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
use crate::backends::{Place, Rejection, fence, groups, names};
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
    /// How many of the request's keys, in the order of `keys_of`, have left.
    gone: usize,
    done: bool,
    /// The number of its ticket and how many keys that is for, while a command is on its way.
    asked: Option<(u32, usize)>,
    /// After a clash keys go one at a time.
    singly: bool,
    /// The next key is on both servers.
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
    let outcome = match () {
        _ if pull.done => None,
        _ if waits => Some((Way::Wait(ON_THEIR_WAY), source)),
        _ => {
            let keys = keys_of(cx, entry, database);
            ask_next(cx, &mut pull, &keys, owner, (source, target))
        }
    };
    pull.done = outcome.is_none();
    entry.trouble().pull = Some(pull);
    outcome
}

/// Each with its database. MOVE and COPY also touch a key in another one.
fn keys_of(cx: &Context, entry: &Entry, mut database: u32) -> Vec<(u32, Vec<u8>)> {
    let (pool, mut keys) = (cx.backends.pool(entry.pool), BTreeSet::new());
    for_each_request(entry.whole_request(cx.shell), |request| {
        let Some(command) = cx.commands.find(request).or_else(|| pool.learned_command(request))
        else {
            return;
        };
        let number = |at| request.integer(at).and_then(|it| u32::try_from(it).ok());
        let other = match command.name {
            "select" => return database = number(1).unwrap_or(database),
            "move" => number(2),
            "copy" => (3..request.len())
                .rev()
                .find(|&at| request.arg_is(at, "db"))
                .and_then(|at| number(at + 1)),
            _ => None,
        };
        let named = command.keys.positions(request).map(|at| request.arg(at));
        for key in named.filter(|key| pool.slot_of(key) == entry.slot) {
            keys.extend([database].into_iter().chain(other).map(|it| (it, key.to_vec())));
        }
    });
    keys.into_iter().collect()
}

fn ask_next(
    cx: &mut Context,
    pull: &mut Pull,
    keys: &[(u32, Vec<u8>)],
    client: ConnId,
    (source, target): (Place, Place),
) -> Option<(Way, Place)> {
    for batch in keys.get(pull.gone..)?.chunk_by(|a, b| a.0 == b.0 && !pull.singly) {
        let profile = Profile { database: batch[0].0, ..Profile::default() };
        let lacks_it = |it: &Rejection| {
            (it.pool, it.profile) == (source.pool, profile) && it.cause.contains("out of range")
        };
        if cx.backends.rejections.iter().any(lacks_it) {
            pull.gone += batch.len();
            continue;
        }
        // A source that waits for a silent target serves nobody.
        return Some(
            match (shared_way(cx, target, Profile::default()), shared_way(cx, source, profile)) {
                (Way::Open(_), Way::Open(conn)) => {
                    pull.asked = ask(cx, conn, client, target, batch, pull.clashes)
                        .map(|it| (it, batch.len()));
                    (Way::Wait(ON_THEIR_WAY), source)
                }
                (Way::Open(_), closed) => (closed, source),
                (closed, _) => (closed, target),
            },
        );
    }
    None
}

fn ask(
    cx: &mut Context,
    conn: ConnId,
    client: ConnId,
    target: Place,
    keys: &[(u32, Vec<u8>)],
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
    let words: Vec<_> = words
        .iter()
        .map(|word| word.as_bytes())
        .chain(keys.iter().map(|(_, key)| &key[..]))
        .collect();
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
    let is_it = |pull: &Pull| pull.asked.is_some_and(|(number, _)| number == ticket.number);
    let client =
        clients.peek(ticket.client).is_some().then(|| clients.touch(cx.shell, ticket.client));
    let entries = client.flatten().into_iter().flat_map(|client| &mut client.queue.entries);
    let mut troubles = entries.filter_map(|entry| entry.trouble.as_deref_mut());
    let Some(trouble) = troubles.find(|it| it.pull.as_ref().is_some_and(is_it)) else { return };
    let Some(pull) = &mut trouble.pull else { return };
    let count = pull.asked.take().map_or(0, |(_, count)| count);
    match error {
        None => (pull.gone, pull.clashes) = (pull.gone + count, false),
        Some(error) if error.starts_with(b"ERR Target instance replied with error: BUSYKEY") => {
            (pull.singly, pull.clashes) = (true, count == 1);
        }
        Some(error) => {
            pull.not_before_us = cx.now_us + REST_US;
            let error = super::without_arguments(error);
            trouble.cause = format!("its keys cannot be moved to their new group: {error}");
        }
    }
}
