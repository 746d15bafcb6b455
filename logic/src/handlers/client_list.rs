//! CLIENT LIST, INFO and KILL. They are about the proxy's clients, so every worker is asked.

use std::fmt::Write;

use respool_abi::{ConnId, ConnInfo, Host};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::errors::{self, Error, Outcome, SYNTAX};
use super::tenancy::login;
use super::{forward, subscriptions, tracking};
use crate::clients::entry::{Entry, Gather, Reply, State, mark};
use crate::clients::session::{Session, TrackingMode};
use crate::clients::{Client, Clients};
use crate::commands::{Command, Handler};
use crate::config::http::Protocol;
use crate::context::Context;
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::{Frame, Items};
use crate::protocol::request::Request;
use crate::state;

const ANSWER_WITHIN_US: u64 = 5_000_000;
const NO_ANSWER: &[u8] = b"-UNCERTAIN a worker did not answer\r\n";

#[derive(Serialize, Deserialize)]
enum Message {
    Ask { client: ConnId, number: u32, filter: Filter },
    Answer { client: ConnId, number: u32, reply: ByteBuf },
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
struct Filter {
    kill: bool,
    ids: Vec<u64>,
    address: Option<ByteBuf>,
    local_address: Option<ByteBuf>,
    user: Option<ByteBuf>,
    /// The caller's, whose clients are all that it sees.
    tenant: Option<Box<str>>,
    /// `normal`, `pubsub`, or a type that no client of a proxy has.
    kind: Option<String>,
    least_age_seconds: u64,
    spare_caller: bool,
}

pub fn run(cx: &mut Context, client: &mut Client, command: &Command, request: &Request) -> Outcome {
    let kill = command.handler == Handler::ClientKill;
    let filter = if kill { kill_filter(request)? } else { list_filter(request)? };
    let filter = Filter { tenant: client.session.tenant.clone(), ..filter };
    for worker in 0..cx.placement.workers {
        let mut entry = Entry { state: State::Awaiting, marks: mark::PART, ..Entry::default() };
        entry.trouble().deadline_us = cx.now_us + ANSWER_WITHIN_US;
        let number = client.queue.push(entry);
        cx.shell.post(
            worker,
            &state::encode(&Message::Ask { client: client.conn(), number, filter: filter.clone() }),
        );
    }
    forward::gather(
        cx,
        client,
        if kill { Gather::ClientKill } else { Gather::ClientList },
        request.bytes,
    );
    Ok(())
}

fn client_type(name: &[u8]) -> Result<String, Error> {
    let known = ["normal", "pubsub", "master", "primary", "replica", "slave"];
    let found = known.into_iter().find(|known| name.eq_ignore_ascii_case(known.as_bytes()));
    found.map(String::from).ok_or_else(|| errors::quoting("ERR Unknown client type '", name, "'"))
}

fn list_filter(request: &Request) -> Result<Filter, Error> {
    let mut filter = Filter::default();
    match request.len() {
        2 => {}
        4 if request.arg_is(2, "type") => filter.kind = Some(client_type(request.arg(3))?),
        4.. if request.arg_is(2, "id") => {
            let ids = (3..request.len()).map(|index| request.integer(index).map(|id| id as u64));
            filter.ids = ids.collect::<Option<_>>().ok_or("ERR Invalid client ID")?;
        }
        _ => return Err(SYNTAX.into()),
    }
    Ok(filter)
}

fn kill_filter(request: &Request) -> Result<Filter, Error> {
    let value = |index| Some(request.arg(index).to_vec().into());
    if request.len() == 3 {
        return Ok(Filter { kill: true, address: value(2), ..Filter::default() });
    }
    let mut filter = Filter { kill: true, spare_caller: true, ..Filter::default() };
    for at in (2..request.len()).step_by(2) {
        let positive =
            request.integer(at + 1).filter(|&number| number > 0).map(|number| number as u64);
        match request.arg(at).to_ascii_lowercase().as_slice() {
            _ if at + 1 == request.len() => return Err(SYNTAX.into()),
            b"id" => filter.ids = vec![positive.ok_or("ERR client-id should be greater than 0")?],
            b"maxage" => {
                filter.least_age_seconds = positive.ok_or("ERR maxage should be greater than 0")?
            }
            b"type" => filter.kind = Some(client_type(request.arg(at + 1))?),
            b"addr" => filter.address = value(at + 1),
            b"laddr" => filter.local_address = value(at + 1),
            b"user" => filter.user = value(at + 1),
            b"skipme" if request.arg_is(at + 1, "yes") => filter.spare_caller = true,
            b"skipme" if request.arg_is(at + 1, "no") => filter.spare_caller = false,
            _ => return Err(SYNTAX.into()),
        }
    }
    Ok(filter)
}

impl Filter {
    fn admits(&self, info: &ConnInfo, session: &Session, now_us: u64) -> bool {
        let same = |wanted: &Option<ByteBuf>, actual: &str| {
            wanted.as_ref().is_none_or(|it| **it == actual.as_bytes())
        };
        let kind = if session.is_subscribed() { "pubsub" } else { "normal" };
        session.protocol != Protocol::Metrics
            && (self.ids.is_empty() || self.ids.contains(&info.serial))
            && (self.tenant.is_none() || self.tenant == session.tenant)
            && same(&self.address, &address(&info.peer))
            && same(&self.local_address, &address(&info.local))
            && same(&self.user, login::user_name(session))
            && self.kind.as_ref().is_none_or(|wanted| wanted == kind)
            && (now_us - info.opened_us) / 1_000_000 >= self.least_age_seconds
    }
}

/// `end` closes a client.
pub fn handle_message(
    cx: &mut Context,
    clients: &mut Clients,
    from: u32,
    bytes: &[u8],
    end: impl Fn(&mut Context, &mut Clients, ConnId),
) {
    let (caller, number, filter) = match state::decode(bytes) {
        Ok(Message::Ask { client, number, filter }) => (client, number, filter),
        Ok(Message::Answer { client, number, reply }) => {
            if let Some(client) = clients.touch(cx.shell, client)
                && client.queue.get_mut(number).is_some_and(|entry| entry.state == State::Awaiting)
            {
                client.queue.complete(cx.shell, number, Reply::Bytes(&reply));
            }
            return;
        }
        Err(_) => return,
    };
    let is_local = from == cx.placement.worker;
    let is_caller = |conn| is_local && conn == caller;
    let (mut found, mut lines) = (Vec::new(), String::new());
    for conn in cx.shell.accepted() {
        let (Some(info), Ok(session)) = (cx.shell.conn_info(conn), Session::load(cx.shell, conn))
        else {
            continue;
        };
        if filter.admits(&info, &session, cx.now_us) && !(filter.spare_caller && is_caller(conn)) {
            found.push(conn);
            if !filter.kill {
                let command = if is_caller(conn) { "client|list" } else { "NULL" };
                describe(cx, &info, &session, clients.peek(conn), command, &mut lines);
            }
        }
    }
    let reply = encoded(|out| if filter.kill { out.integer(found.len()) } else { out.bulk(lines) });
    let mut topics = Vec::new();
    for conn in found.into_iter().filter(|_| filter.kill) {
        let Some(client) = clients.touch(cx.shell, conn) else { continue };
        if is_caller(conn) {
            // It gets its reply first.
            client.closing = true;
        } else {
            topics.extend(subscriptions::leave_all(cx, client));
            end(cx, clients, conn);
        }
    }
    let answer = state::encode(&Message::Answer { client: caller, number, reply: reply.into() });
    subscriptions::post_once_left(cx, from, &topics, answer);
}

/// Gives up on workers that have not answered. Returns whether any is still awaited.
pub fn expire(cx: &mut Context, client: &mut Client) -> bool {
    let mut awaited = false;
    for index in 0..client.queue.entries.len() {
        let entry = &client.queue.entries[index];
        match entry.trouble.as_ref().filter(|_| entry.state == State::Awaiting) {
            Some(trouble) if cx.now_us < trouble.deadline_us => awaited = true,
            Some(_) => client.queue.complete(
                cx.shell,
                client.queue.number_at(index),
                Reply::Bytes(NO_ANSWER),
            ),
            None => {}
        }
    }
    awaited
}

pub fn listed(client: &Client, replies: &[Frame], out: &mut Vec<u8>) {
    let mut lines: Vec<_> =
        replies.iter().filter_map(|it| it.text()).flat_map(|it| it.split_inclusive('\n')).collect();
    lines.sort_by_cached_key(|line| {
        line.split(['=', ' ']).nth(1).and_then(|id| id.parse::<u64>().ok())
    });
    out.verbatim(lines.concat(), client.resp3());
}

pub fn killed(request: &[&[u8]], replies: &[Frame], out: &mut Vec<u8>) -> Outcome {
    match (request.len(), replies.iter().filter_map(|reply| reply.integer()).sum::<i64>()) {
        (3, 0) => return Err("ERR No such client".into()),
        (3, _) => out.extend_from_slice(OK),
        (_, count) => _ = out.integer(count),
    }
    Ok(())
}

pub fn own_line(cx: &mut Context, client: &Client) -> String {
    let (info, mut line) = (cx.shell.conn_info(client.conn()).unwrap_or_default(), String::new());
    describe(cx, &info, &client.session, Some(client), "client|info", &mut line);
    line
}

/// Redis writes a socket's path with a port of zero.
fn address(address: &str) -> String {
    address.strip_prefix("unix:").map_or_else(|| address.into(), |path| format!("{path}:0"))
}

/// Every field that Redis 7 has is there, as client libraries read them all.
fn describe(
    cx: &Context,
    info: &ConnInfo,
    session: &Session,
    client: Option<&Client>,
    command: &str,
    out: &mut String,
) {
    let transaction = client.and_then(|client| client.transaction.as_ref());
    let queued = transaction.map(|it| cx.shell.buffer(it.commands));
    let mode = session.tracking.as_ref().map(|tracking| tracking.mode);
    let flags = [
        ('P', session.is_subscribed()),
        ('x', transaction.is_some()),
        ('b', client.is_some_and(Client::is_blocked)),
        ('t', mode.is_some()),
        ('B', mode == Some(TrackingMode::Broadcast)),
        ('U', info.peer.starts_with("unix:")),
    ];
    let flags: String =
        flags.into_iter().filter_map(|(letter, set)| set.then_some(letter)).collect();
    let labels = session.labels.as_deref().cloned().unwrap_or_default();
    let seconds_since = |then_us| (cx.now_us - then_us) / 1_000_000;
    let [sub, psub, ssub] = session.subscriptions;
    let _ = writeln!(
        out,
        "id={} addr={} laddr={} fd=-1 name={} age={} idle={} flags={} db={} sub={sub} psub={psub} \
         ssub={ssub} multi={} qbuf={} qbuf-free=0 argv-mem=0 multi-mem={} rbs=0 rbp=0 obl=0 oll=0 \
         omem={} tot-mem={} events=r cmd={command} user={} redir={} resp={} lib-name={} lib-ver={} \
         tot-net-in={} tot-net-out={}",
        info.serial,
        address(&info.peer),
        address(&info.local),
        labels.name,
        seconds_since(info.opened_us),
        seconds_since(info.last_input_us),
        if flags.is_empty() { "N" } else { &flags },
        session.profile.database,
        queued.map_or(-1, |queued| Items(queued).count() as i64),
        info.input_bytes,
        queued.map_or(0, <[u8]>::len),
        info.output_bytes,
        info.input_bytes + info.output_bytes,
        login::user_name(session),
        tracking::redirect(session),
        if session.profile.resp3 { 3 } else { 2 },
        labels.library,
        labels.library_version,
        info.received_bytes,
        info.sent_bytes,
    );
}
