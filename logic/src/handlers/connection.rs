//! Commands that set the state of a connection.

use respool_abi::Host;

use super::errors::{self, Error, NOT_AN_INTEGER, Outcome, SYNTAX};
use super::tenancy::login;
use super::{forward, subscriptions, tracking, transaction};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, mark};
use crate::clients::session::{Replies, Session};
use crate::context::Context;
use crate::flow::dispatch;
use crate::protocol::encode::{Encode, OK};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

const MAX_LABEL_BYTES: usize = 4096;
const HELLO_NEEDS_LOGIN: &str = "NOAUTH HELLO must be called with the client already authenticated, \
    otherwise the HELLO AUTH <user> <pass> option can be used to authenticate the client and select \
    the RESP protocol version at the same time";

pub fn hello(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let server = &cx.pool().server;
    let has_resp3 =
        server.redis_version.split('.').next().and_then(|major| major.parse().ok()) >= Some(6);
    let resp3 = match request.integer(1) {
        _ if request.len() == 1 => client.resp3(),
        None => return Err("ERR Protocol version is not an integer or out of range".into()),
        Some(2) => false,
        Some(3) if has_resp3 => true,
        Some(_) => return Err("NOPROTO unsupported protocol version".into()),
    };
    let (mut at, mut credentials, mut name) = (2, None, None);
    while at < request.len() {
        if request.arg_is(at, "auth") && at + 2 < request.len() {
            (credentials, at) = (Some((request.arg(at + 1), request.arg(at + 2))), at + 3);
        } else if request.arg_is(at, "setname") && at + 1 < request.len() {
            label(request.arg(at + 1), "Client names")?;
            (name, at) = (Some(request.arg(at + 1)), at + 2);
        } else {
            return Err(errors::quoting(
                "ERR Syntax error in HELLO option '",
                request.arg(at),
                "'",
            ));
        }
    }
    credentials.map_or(Ok(()), |(user, password)| login::log_in(cx, client, user, password))?;
    if login::is_stranger(cx, &client.session) {
        return Err(HELLO_NEEDS_LOGIN.into());
    }
    name.map_or(Ok(()), |name| set_name(client, name))?;
    client.edit_session().profile.resp3 = resp3;
    tracking::follow_profile(cx, client);

    let id = cx.shell.conn_info(client.conn()).unwrap_or_default().serial;
    let (server, mut out) = (&cx.pool().server, Vec::new());
    out.map(7, resp3).bulk("server").bulk(&server.name).bulk("version").bulk(&server.version);
    out.bulk("proto").integer(if resp3 { 3 } else { 2 }).bulk("id").integer(id);
    out.bulk("mode").bulk(if cx.config.cluster_mode { "cluster" } else { "standalone" });
    out.bulk("role").bulk("master").bulk("modules").array(0);
    client.queue.reply(cx.shell, &out);
    Ok(())
}

/// A backend says whether the database exists, once for the worker. It is asked on a private link,
/// so that no other client's command could run in the wrong database.
pub fn select(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let database = request.integer(1).ok_or(NOT_AN_INTEGER)?;
    if (0..=i64::from(cx.pool().last_database)).contains(&database) {
        use_database(client, database as u32);
        client.queue.reply(cx.shell, OK);
        return Ok(());
    }
    forward::check_pool(cx).inspect_err(|_| client.closing = true)?;
    let mut wire = request.bytes.to_vec();
    wire.command(&["SELECT", &client.session.profile.database.to_string()]);
    let pool = cx.pool();
    let up = pool.shards().iter().find(|shard| !pool.node(shard.node).health.is_down());
    let marks = mark::PART | mark::PRIVATE | mark::STRICT;
    let entry = Entry::to_slot(cx.pool_id(), up.map_or(0, |shard| shard.slot), marks);
    dispatch::submit(cx, client, Entry { skip: 1, ..entry }, &wire);
    forward::gather(cx, client, Gather::Select { database: database as u32 }, &[]);
    Ok(())
}

pub fn selected(
    cx: &mut Context,
    client: &mut Client,
    part: &Entry,
    reply: Frame,
    database: u32,
    out: &mut Vec<u8>,
) {
    match reply.error() {
        None => {
            let pool = cx.backends.pool_mut(part.pool);
            pool.last_database = pool.last_database.max(database);
            use_database(client, database);
        }
        Some(error) if error.starts_with(b"ERR") || error.starts_with(b"NOPERM") => {}
        // With no verdict, the rest of a pipeline would run in a database that its sender did not
        // mean, and nobody knows which the link is in.
        Some(_) => {
            client.closing = true;
            cx.backends.take_back(cx.shell, part.link, false);
        }
    }
    out.extend_from_slice(reply.0);
}

pub fn use_database(client: &mut Client, database: u32) {
    client.edit_session().profile.database = database;
}

pub fn reset(cx: &mut Context, client: &mut Client) -> Outcome {
    transaction::abandon(cx, client);
    tracking::stop(cx, client);
    let topics = subscriptions::leave_all(cx, client);
    let mut labels = client.session.labels.take();
    labels.iter_mut().for_each(|labels| labels.name.clear());
    login::log_out(cx, client);
    if client.session.has_logged_in {
        login::start_clock(cx, client.conn());
    }
    *client.edit_session() = Session { labels, ..Session::default() };
    subscriptions::reply_once_left(cx, client, &topics, b"+RESET\r\n".into());
    Ok(())
}

pub fn client_reply(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let replies = &mut client.edit_session().replies;
    if request.arg_is(2, "on") {
        *replies = Replies::On;
        client.queue.append(cx.shell, OK);
    } else if request.arg_is(2, "off") {
        *replies = Replies::Off;
    } else if !request.arg_is(2, "skip") {
        return Err(SYNTAX.into());
    } else if *replies == Replies::On {
        *replies = Replies::SkipNext;
    }
    Ok(())
}

pub fn set_name(client: &mut Client, name: &[u8]) -> Outcome {
    let name = label(name, "Client names")?;
    client.edit_session().labels.get_or_insert_default().name = name;
    Ok(())
}

pub fn set_info(client: &mut Client, request: &Request) -> Outcome {
    let is_name = request.arg_is(2, "lib-name");
    if !is_name && !request.arg_is(2, "lib-ver") {
        return Err(errors::quoting("ERR Unrecognized option '", request.arg(2), "'"));
    }
    let value = label(request.arg(3), &String::from_utf8_lossy(request.arg(2)))?;
    let labels = client.edit_session().labels.get_or_insert_default();
    *if is_name { &mut labels.library } else { &mut labels.library_version } = value;
    Ok(())
}

/// Labels go into CLIENT LIST, whose fields end at a space and whose rows end at a line break.
fn label(text: &[u8], what: &str) -> Result<String, Error> {
    if !text.iter().all(u8::is_ascii_graphic) {
        return Err(
            format!("ERR {what} cannot contain spaces, newlines or special characters.").into()
        );
    }
    if text.len() > MAX_LABEL_BYTES {
        return Err(format!("ERR {what} cannot be longer than {MAX_LABEL_BYTES} bytes").into());
    }
    Ok(String::from_utf8_lossy(text).into())
}
