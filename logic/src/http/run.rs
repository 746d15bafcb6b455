//! Takes a request's commands in, as far as the client's queue lets it at a time.

use respool_abi::Host;

use super::response::Response;
use super::{Step, Turn, exchange, replies};
use crate::clients::Client;
use crate::clients::client::Stall;
use crate::clients::exchange::{Route, Stage};
use crate::commands::{Command, Handler, Local as Own};
use crate::context::Context;
use crate::handlers::tenancy::login;
use crate::metrics::trip;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::{audit, handlers, intake};

pub(super) fn proceed(
    cx: &mut Context,
    client: &mut Client,
    turn: &mut Turn,
    mut next: usize,
) -> Step {
    let fed = feed(cx, client, turn, &mut next);
    exchange(client).stage = Stage::Commands { next };
    let stall = match fed {
        Ok(()) if client.queue.is_empty() => return Step::Done(response(cx, client)),
        Ok(()) => Stall::Alone,
        Err(stall) => stall,
    };
    // Settling brings the client back once its queue is empty. Until then, further input must not
    // cause a large command to be copied and offered again.
    client.alone |= stall == Stall::Alone;
    Step::Stalled(stall)
}

pub fn response(cx: &Context, client: &mut Client) -> Response {
    let (outbox, exchange) = (cx.shell.buffer(client.queue.outbox), exchange(client));
    replies::response(
        outbox,
        exchange.route,
        exchange.manner.format,
        cx.config.limits.client_output,
    )
}

fn feed(
    cx: &mut Context,
    client: &mut Client,
    turn: &mut Turn,
    next: &mut usize,
) -> Result<(), Stall> {
    let (commands, route) = (exchange(client).content, exchange(client).route);
    let (end, atomic) = (cx.shell.buffer(commands).len(), route == Route::Transaction);
    while *next < end {
        match intake::obstacle(cx, client) {
            Stall::None => turn.share = turn.share.checked_sub(1).ok_or(Stall::Turn)?,
            stall => return Err(stall),
        }
        *next += cx.with_buffer(|cx, bytes| {
            // Handlers change the shell, so they cannot be lent one of its buffers.
            let rest = &cx.shell.buffer(commands)[*next..];
            bytes.extend_from_slice(Frame::first(rest).unwrap_or_default().0);
            let Some(request) = turn.scanner.scan_trusted(bytes) else { return Ok(end - *next) };
            let is_bracket = atomic && (*next == 0 || *next + bytes.len() == end);
            if is_bracket || !refuse(cx, client, &request) {
                handlers::handle(cx, client, &request)?;
            }
            Ok(bytes.len())
        })?;
        // If MULTI was refused, the commands would run one by one.
        if atomic && client.transaction.is_none() {
            *next = end;
        }
    }
    Ok(())
}

/// Answers a command that is not offered over HTTP. Returns whether it is one.
fn refuse(cx: &mut Context, client: &mut Client, request: &Request) -> bool {
    let known = cx.commands.find(request).filter(|command| command.handler != Handler::Container);
    let command = known.or_else(|| cx.learned_command(request));
    let is_admin = command.is_some_and(|command| matches!(command.handler, Handler::Admin(_)));
    let error = if is_admin || request.arg_is(0, "proxy") {
        let name = known.map_or("proxy", |command| command.name);
        let user = login::user_name(&client.session);
        audit::denial(cx, client.conn(), "denied", Some(user), name, "admin over http");
        format!("NOPERM '{name}' is not available over HTTP: it is an admin command")
    } else if let Some(command) = command
        && let Some(reason) = objection(&command, request, client.transaction.is_some())
    {
        format!("ERR '{}' is not available over HTTP: {reason}", command.full_name(request))
    } else {
        return false;
    };
    client.transaction.iter_mut().for_each(|transaction| transaction.spoiled = true);
    let arrival = trip::arrive(cx, client, command.as_ref(), request);
    client.queue.append(cx.shell, &encoded(|out| out.error(error)));
    arrival.taken_in(cx, client, request);
    true
}

fn objection(command: &Command, request: &Request, in_transaction: bool) -> Option<&'static str> {
    use Handler::*;
    match command.handler {
        Local(Own::Auth) => Some("each request carries its own token"),
        Multi | Exec | Discard => Some("send a transaction to /multi-exec"),
        Subscribe(_) | Unsubscribe(_) => Some("subscribe through a RESP listener"),
        Http => Some("it is not a command"),
        Quit
        | Reset
        | Hello
        | Select
        | Watch
        | ClientReply
        | ClientTracking
        | ClientCaching
        | Local(Own::Unwatch | Own::ClientSetName | Own::ClientNoEvict | Own::ClusterNoOp) => {
            Some("it changes the state of a connection, which requests do not share")
        }
        // An element that is popped for a client that has given up would be lost.
        _ if !in_transaction && (command.handler == Wait || command.blocks(request)) => {
            Some("it blocks")
        }
        _ => None,
    }
}
