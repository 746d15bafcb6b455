//! A plugin's calls to Redis, made in the caller's name.

use respool_abi::RedisCall;

use crate::clients::Client;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::handlers::errors::{Error, Outcome};
use crate::handlers::{find_unusual, serve, tenancy};
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::request::Request;

/// Queues the calls, each of which will capture one reply. Returns whether any may write.
pub fn make(cx: &mut Context, client: &mut Client, may_write: bool, calls: &[RedisCall]) -> bool {
    let mut scanner = cx.scratch.scanners.pop().unwrap_or_default();
    let silent = std::mem::replace(&mut client.queue.silent, false);
    client.queue.capturing = true;
    let mut writes = false;
    for call in calls {
        let is_whole = |request: &Request| request.len() > 0 && request.bytes == &call.request[..];
        let request = scanner.scan_trusted(&call.request).filter(is_whole);
        let made =
            request.ok_or("ERR the plugin made a malformed call".into()).and_then(|request| {
                let command = callable(cx, &request, may_write, call.verbatim)?;
                send(cx, client, &command, &request).map(|()| writes |= command.may_write())
            });
        if let Err(Error(text)) = made {
            client.queue.append(cx.shell, &encoded(|out| out.error(text)));
        }
    }
    (client.queue.silent, client.queue.capturing) = (silent, false);
    cx.scratch.scanners.push(scanner);
    writes
}

/// Only what has keys can be kept within the caller's rights, and only what leaves the connection
/// as it was can run in its queue.
fn callable(
    cx: &mut Context,
    request: &Request,
    may_write: bool,
    verbatim: bool,
) -> Result<Command, Error> {
    let mut command = match cx.commands.find(request) {
        Some(known) if known.handler != Handler::Container && known.accepts(request.len()) => known,
        known => find_unusual(cx, request, known)?,
    };
    let refuse = |why: &str| {
        Err(format!("ERR a plugin cannot call '{}': {why}", command.full_name(request)).into())
    };
    if !matches!(command.handler, Handler::Forward | Handler::Split(_) | Handler::Eval)
        || command.has(flags::PUBSUB | flags::ADMIN)
        || command.keys.positions(request).next().is_none()
    {
        return refuse("it is not a Redis command on keys");
    }
    if command.blocks(request) {
        return refuse("it may block");
    }
    if command.has(flags::SCRIPTING) && command.handler != Handler::Eval {
        return refuse("it would run code that is not the plugin's own");
    }
    if command.may_write() && !may_write {
        return refuse("it may write, and the plugin's command is declared to only read");
    }
    // Its scripts are no client's, to be remembered for EVALSHA.
    if command.handler == Handler::Eval {
        command.handler = Handler::Forward;
    }
    // A command that writes will act on what it reads, so no replica may answer.
    if may_write && !command.may_write() {
        command.flags = command.flags & !flags::READ | flags::HARMLESS;
    }
    command.flags |= flags::FROM_PLUGIN | if verbatim { flags::VERBATIM } else { 0 };
    Ok(command)
}

fn send(cx: &mut Context, client: &mut Client, command: &Command, request: &Request) -> Outcome {
    match cx.tenant {
        Some(tenant) => tenancy::run(cx, tenant, client, command, request),
        None if client.session.tenant.is_some() => Err("NOPERM the tenant has been removed".into()),
        None => serve(cx, client, command, request),
    }
}
