//! MULTI, EXEC, DISCARD and WATCH.
//!
//! Commands are queued in the proxy, and EXEC sends the whole transaction as one request. That
//! can share a link with other clients, and be sent again after a redirect.

use respool_abi::Host;

use super::errors::{self, CROSS_SLOT, Error, Outcome};
use super::tenancy::{filters, ttl, walk};
use super::{connection, forward, info, local, migration, scripting, server_config, subscriptions};
use crate::clients::Client;
use crate::clients::client::{Transaction, Watch};
use crate::clients::entry::{Entry, Gather, mark};
use crate::commands::{Command, Handler, Local, TopicKind, flags};
use crate::context::Context;
use crate::flow::{borrowing, dispatch, for_each_request};
use crate::protocol::encode::{Encode, OK};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::tenants::filter::{self, Filter};

const NESTED_MULTI: &str = "ERR MULTI calls can not be nested";
const WATCH_IN_MULTI: &str = "ERR WATCH inside MULTI is not allowed";

/// How a command takes part in a transaction.
#[derive(PartialEq)]
enum Step {
    /// The backend runs it, and its reply is passed on.
    Plain,
    /// The backend runs it, and the proxy acts on the reply.
    Edited,
    /// The proxy runs it, if the transaction commits.
    Local(Local),
}

fn step(cx: &Context, command: &Command) -> Result<Step, &'static str> {
    use Handler::*;
    let sharded = cx.is_sharded();
    match command.handler {
        Forward
        | Container
        | Split(_)
        | Eval
        | Wait
        | Local(self::Local::Ping | self::Local::Echo) => Ok(Step::Plain),
        Local(self::Local::Auth) if !cx.config.tenants.is_empty() => {
            Err("a transaction belongs to one tenant")
        }
        Local(which) => Ok(Step::Local(which)),
        Select | Info | ConfigGet | Publish(_) | ScriptLoad => Ok(Step::Edited),
        _ if cx.tenant.is_some_and(|tenant| walk::is_needed(tenant, command)) => {
            Err("in a namespace it takes several steps, so it cannot be part of a transaction")
        }
        Everywhere(_) | Scan if !sharded => Ok(Step::Plain),
        ScriptFlush | CountSubscribers(_) if !sharded => Ok(Step::Edited),
        Everywhere(_) | Scan | ScriptFlush | CountSubscribers(_) => {
            Err("inside MULTI it would reach only one shard")
        }
        Refused(reason) => Err(reason),
        _ => Err("it cannot be part of a transaction"),
    }
}

pub fn acts_at_once(command: &Command) -> bool {
    use Handler::*;
    matches!(command.handler, Multi | Exec | Discard | Watch | Quit | Reset | Http)
}

/// Valkey 9 has other words for these mistakes, and lets them spoil the transaction.
fn misplaced(cx: &Context, name: &str, redis_error: &str) -> Error {
    if cx.pool().server.is_valkey_from(9) {
        format!("ERR Command '{name}' not allowed inside a transaction").into()
    } else {
        redis_error.into()
    }
}

/// Whether EXEC must fail after this error inside MULTI.
pub fn is_spoiled_by(error: &Error) -> bool {
    error.0 != NESTED_MULTI.as_bytes() && error.0 != WATCH_IN_MULTI.as_bytes()
}

pub fn multi(cx: &mut Context, client: &mut Client) -> Outcome {
    if client.transaction.is_some() {
        return Err(misplaced(cx, "multi", NESTED_MULTI));
    }
    let target = client.watch.as_ref().filter(|watch| !watch.broken).map(|watch| watch.target);
    let commands = cx.shell.hold(&[]);
    client.transaction = Some(Box::new(Transaction { commands, target, ..Transaction::default() }));
    client.queue.reply(cx.shell, OK);
    Ok(())
}

pub fn enqueue(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    let Some(transaction) = &mut client.transaction else { return Ok(()) };
    let step =
        step(cx, command).map_err(|reason| errors::refused(&command.full_name(request), reason))?;
    if let Some(target) = forward::target_of(cx, command, request)?
        && *transaction.target.get_or_insert(target) != target
    {
        return Err(CROSS_SLOT.into());
    }
    transaction.publishes |= matches!(command.handler, Handler::Publish(_));
    if transaction.publishes && transaction.target.is_some_and(|(pool, _)| pool != cx.pool_id()) {
        return Err(
            "CROSSSLOT Channels are in the default pool, and the transaction's keys are not".into(),
        );
    }
    if cx.shell.buffer(transaction.commands).len() + request.bytes.len()
        > cx.config.limits.request.bytes
    {
        return Err("ERR the transaction is larger than limits.request_size".into());
    }
    if !transaction.spoiled {
        cx.shell.append(transaction.commands, request.bytes);
        transaction.edited |= step != Step::Plain
            || cx.tenant.is_some_and(|tenant| {
                !tenant.prefix.is_empty()
                    || tenant.max_ttl_ms.is_some()
                    || filters::choose(tenant, command, request) != Filter::None
            });
    }
    if command.handler == Handler::Eval {
        scripting::note_eval(cx, request);
    }
    client.queue.reply(cx.shell, b"+QUEUED\r\n");
    Ok(())
}

pub fn discard(cx: &mut Context, client: &mut Client) -> Outcome {
    client.transaction.as_ref().ok_or("ERR DISCARD without MULTI")?;
    abandon(cx, client);
    client.queue.reply(cx.shell, OK);
    Ok(())
}

pub fn abandon(cx: &mut Context, client: &mut Client) {
    client.transaction.take().inspect(|transaction| cx.shell.release(transaction.commands));
    borrowing::unwatch(cx, client);
}

/// For an EXEC that is itself refused.
pub fn abort_because(cx: &mut Context, client: &mut Client, cause: &Error) -> Error {
    abandon(cx, client);
    let cause = cause.0.strip_prefix(b"ERR ").unwrap_or(&cause.0);
    Error([b"EXECABORT Transaction discarded because of: ", cause].concat())
}

pub fn exec(cx: &mut Context, client: &mut Client) -> Outcome {
    if client.transaction.as_ref().ok_or("ERR EXEC without MULTI")?.spoiled {
        abandon(cx, client);
        return Err("EXECABORT Transaction discarded because of previous errors.".into());
    }
    if let Err(cause) = migration::check_queued(cx, client) {
        return Err(abort_because(cx, client, &cause));
    }
    let (pool, slot) = client.transaction.as_ref().and_then(|it| it.target).unwrap_or(cx.home());
    forward::check_reachable(cx, pool)?;
    if let Some(error) = &cx.backends.pool(pool).refuses_multi {
        // The commands would run one by one.
        return Err(error.as_str().into());
    }
    let Some(transaction) = client.transaction.take() else { return Ok(()) };
    let mut entry = Entry::to_slot(pool, slot, if transaction.edited { mark::PART } else { 0 });
    if let Some(watch) = &client.watch {
        entry.marks |= mark::WATCHED | mark::PRIVATE;
        let asked_to = cx.backends.links.get(watch.link).filter(|_| watch.asked);
        asked_to.inspect(|link| entry.trouble().asked_to = Some(link.place.node));
    }
    let is_sent = cx.with_buffer(|cx, wire| {
        write_transaction(cx, client, cx.shell.buffer(transaction.commands), &mut entry, wire);
        if cx.routes.migration.is_some() {
            let queued = cx.shell.buffer(transaction.commands).to_vec();
            if migration::exec(cx, client, &entry, (&queued, transaction.edited), wire) {
                return false;
            }
        }
        dispatch::submit(cx, client, entry, wire);
        true
    });
    if is_sent && transaction.edited {
        let commands = cx.shell.buffer(transaction.commands).to_vec();
        forward::gather(cx, client, Gather::Exec, &commands);
    }
    cx.shell.release(transaction.commands);
    Ok(())
}

fn write_transaction(
    cx: &Context,
    client: &Client,
    commands: &[u8],
    entry: &mut Entry,
    wire: &mut Vec<u8>,
) {
    let (mut selects, mut expiries) = (false, Vec::new());
    wire.command(&["MULTI"]);
    entry.skip = 1;
    for_each_request(commands, |request| {
        let command = find(cx, request);
        if command.is_some_and(|it| matches!(step(cx, &it), Ok(Step::Local(_)))) {
            return;
        }
        wire.extend_from_slice(request.bytes);
        entry.skip += 1;
        let is_data = |it: &Command| !it.has(flags::CONNECTION);
        entry.marks |= command.map_or(mark::WRITES, |it| {
            if is_data(&it) { forward::marks_for(cx, client, &it) } else { 0 }
        });
        selects |= command.is_some_and(|it| it.handler == Handler::Select);
        if let Some((tenant, command)) = cx.tenant.zip(command) {
            expiries.extend(
                ttl::expiries(cx, tenant, &command, request).into_iter().map(|(_, expire)| expire),
            );
        }
    });
    // Replies beyond the client's own commands are dropped.
    entry.skip += expiries.len() as u32;
    wire.extend(expiries.concat());
    if entry.has(mark::AS_SCRIPT_USER) && !entry.has(mark::WATCHED) {
        entry.marks &= !mark::PRIVATE;
    }
    if selects {
        // The link must be left as it was found.
        wire.command(&["SELECT", &client.session.profile.database.to_string()]);
        entry.skip += 1;
    }
    wire.command(&["EXEC"]);
}

fn find(cx: &Context, request: &Request) -> Option<Command> {
    cx.commands.find(request).or_else(|| cx.learned_command(request))
}

/// Puts the proxy's part into the reply to EXEC.
pub fn executed(
    cx: &mut Context,
    client: &mut Client,
    commands: &[u8],
    reply: Frame,
    out: &mut Vec<u8>,
) {
    if !reply.0.starts_with(b"*") || reply.0.starts_with(b"*-") {
        if reply.0.starts_with(b"-UNCERTAIN") {
            // Nobody knows which database the rest of its pipeline is meant for.
            for_each_request(commands, |request| client.closing |= request.arg_is(0, "select"));
        }
        return out.extend_from_slice(reply.0);
    }
    let mut replies = reply.items();
    out.array(crate::protocol::frame::Items(commands).count());
    for_each_request(commands, |request| {
        let command = find(cx, request);
        if let Some(Ok(Step::Local(which))) = command.map(|it| step(cx, &it)) {
            if let Err(error) = local::run(cx, client, which, request, out) {
                out.error(error.0);
            }
            return;
        }
        match replies.next() {
            Some(reply) => {
                let start = out.len();
                edit(cx, client, command.map(|it| it.handler), request, reply, out);
                if let Some((tenant, command)) = cx.tenant.zip(command) {
                    let (edited, room) =
                        (out.split_off(start), cx.room_for(client).saturating_sub(start));
                    filter::apply(
                        filters::choose(tenant, &command, request),
                        &tenant.prefix,
                        room,
                        Frame(&edited),
                        out,
                    );
                }
            }
            None => _ = out.error("ERR a backend sent too few replies"),
        }
    });
}

fn edit(
    cx: &mut Context,
    client: &mut Client,
    handler: Option<Handler>,
    request: &Request,
    reply: Frame,
    out: &mut Vec<u8>,
) {
    let words = || request.args_from(0).collect::<Vec<_>>();
    match handler.filter(|_| reply.error().is_none()) {
        Some(Handler::Select) => {
            connection::use_database(client, request.integer(1).unwrap_or(0) as u32);
            out.extend_from_slice(reply.0);
        }
        Some(Handler::Info) => info::merge(cx, client, &words(), &[Frame::default(), reply], out),
        Some(Handler::ConfigGet) => server_config::filter(cx, client, reply, out),
        Some(Handler::Publish(kind)) => {
            subscriptions::published(cx, kind, request.arg(1), reply, out)
        }
        Some(Handler::CountSubscribers(kind @ (TopicKind::Channel | TopicKind::Shard))) => {
            subscriptions::counted(cx, kind, &words(), &[reply], out);
        }
        Some(Handler::ScriptLoad) => scripting::loaded(cx, request.arg(2), reply, out),
        Some(Handler::ScriptFlush) => {
            scripting::note_flush(cx, request);
            out.extend_from_slice(reply.0);
        }
        _ => out.extend_from_slice(reply.0),
    }
}

pub fn watch(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    if client.transaction.is_some() {
        return Err(misplaced(cx, "watch", WATCH_IN_MULTI));
    }
    let slot = forward::target_of(cx, command, request);
    let target = slot.as_ref().ok().copied().flatten().unwrap_or(cx.home());
    let watch = client.watch.get_or_insert_with(|| Box::new(Watch { target, ..Watch::default() }));
    let checked = slot.and_then(|_| {
        if watch.target == target || watch.broken { Ok(()) } else { Err(CROSS_SLOT.into()) }
    });
    // A pipelined EXEC may follow, and must not commit unguarded.
    watch.broken |= checked.is_err();
    checked
        .map(|()| forward::send(cx, client, target, mark::PRIVATE | mark::WATCHES, request.bytes))
}
