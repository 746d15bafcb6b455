//! The HTTP listeners: REST, in the manner of Upstash, and metrics.
//!
//! A connection has one request under way at a time. Its commands go through
//! [`handlers::handle`](crate::handlers::handle) like any others, their replies collect in the
//! queue's outbox, and the response is made from that.
//!
//! | module | job |
//! |---|---|
//! | `connections` | what a listener speaks; a connection's start, time limits and end |
//! | `head`, `body` | HTTP's framing |
//! | `access` | who may ask: browsers, host names and tokens |
//! | `commands` | from a path or JSON to commands |
//! | `run` | which commands are offered, and taking them in |
//! | `replies`, `response` | from replies to JSON and a status; writing a response |
//! | `monitor` | the metrics listener's pages |

mod access;
mod body;
mod commands;
pub mod connections;
mod head;
mod monitor;
mod replies;
mod response;
mod run;

use respool_abi::Host;

use self::response::{Failure, Response, Status};
use crate::clients::Client;
use crate::clients::client::Stall;
use crate::clients::exchange::{Exchange, Framing, Manner, Stage};
use crate::config::http::Protocol;
use crate::context::Context;
use crate::handlers::cached;
use crate::intake::{self, REQUESTS_PER_TURN};
use crate::metrics::Family;
use crate::protocol::request::RequestScanner;

const FAILURES: Family =
    Family::counter("respool_http_failures_total", &["status"], "HTTP responses other than 200.");

/// What a request costs of a client's share of a turn, beside its commands.
const REQUEST_COST: usize = 8;

/// One call's input, and what is left of the client's share of the turn.
struct Turn<'a> {
    input: &'a [u8],
    share: usize,
    scanner: &'a mut RequestScanner,
}

enum Step {
    Next(Stage),
    NeedsInput,
    Stalled(Stall),
    Done(Response),
}

/// Returns how much of `input` is consumed.
#[inline(never)]
pub fn take_requests(
    cx: &mut Context,
    client: &mut Client,
    scanner: &mut RequestScanner,
    input: &[u8],
) -> usize {
    let mut turn = Turn { input, share: REQUESTS_PER_TURN, scanner };
    client.stall = serve(cx, client, &mut turn);
    if client.closing { input.len() } else { input.len() - turn.input.len() }
}

fn serve(cx: &mut Context, client: &mut Client, turn: &mut Turn) -> Stall {
    loop {
        let stage = match &client.exchange {
            Some(exchange) => exchange.stage,
            None => match begin(cx, client, turn) {
                Ok(()) => Stage::default(),
                Err(stall) => return stall,
            },
        };
        let step = match stage {
            Stage::Head { scanned } => take_head(cx, client, turn, scanned),
            Stage::Body(framing) => take_body(cx, client, turn, framing),
            Stage::Commands { next } => Ok(run::proceed(cx, client, turn, next)),
        };
        match step {
            Ok(Step::Next(stage)) => exchange(client).stage = stage,
            Ok(Step::NeedsInput) => {
                connections::await_rest(cx, client);
                return Stall::None;
            }
            Ok(Step::Stalled(stall)) => return stall,
            Ok(Step::Done(response)) => finish(cx, client, response),
            Err(failure) => give_up(cx, client, failure),
        }
    }
}

fn exchange(client: &mut Client) -> &mut Exchange {
    client.exchange.get_or_insert_default()
}

fn begin(cx: &mut Context, client: &mut Client, turn: &mut Turn) -> Result<(), Stall> {
    // Some clients end a body with a line end that its length does not count.
    while let Some(rest) = turn.input.strip_prefix(b"\r\n") {
        turn.input = rest;
    }
    if client.closing || matches!(turn.input, [] | [b'\r']) {
        return Err(Stall::None);
    }
    if client.session.protocol == Protocol::Metrics && monitor::is_behind(cx, client) {
        client.closing = true;
        return Err(Stall::None);
    }
    match intake::obstacle(cx, client) {
        Stall::None => turn.share = turn.share.checked_sub(REQUEST_COST).ok_or(Stall::Turn)?,
        stall => return Err(stall),
    }
    exchange(client).started_us = cx.now_us;
    Ok(())
}

fn take_head(
    cx: &mut Context,
    client: &mut Client,
    turn: &mut Turn,
    scanned: usize,
) -> Result<Step, Failure> {
    let Some(length) = head::find_end(turn.input, scanned, cx.config.http.head_bytes)? else {
        exchange(client).stage = Stage::Head { scanned: turn.input.len() };
        return Ok(Step::NeedsInput);
    };
    let (bytes, rest) = turn.input.split_at(length);
    turn.input = rest;
    exchange(client).manner.bodiless = bytes.starts_with(b"HEAD ");
    let head = head::parse(bytes)?;
    let manner = &mut exchange(client).manner;
    (manner.old, manner.last) = (head.old, head.last);
    if client.session.protocol == Protocol::Metrics {
        // A page may be costly to make.
        turn.share = 0;
        return monitor::answer(cx, &head).map(Step::Done);
    }

    access::check(cx, client, &head)?;
    let route = commands::route(head.target);
    let format = replies::format(&head, route)?;
    if let Framing::Rest(length) = head.framing {
        body::check_length(length, cx.config.http.body_bytes)?;
    }
    if head.expects_continue && head.framing != Framing::Rest(0) {
        client.queue.send_now(cx.shell, b"HTTP/1.1 100 Continue\r\n\r\n");
    }
    let exchange = exchange(client);
    (exchange.route, exchange.manner.format) = (route, format);
    exchange.target = cx.shell.hold(head.target.as_bytes());
    exchange.content = cx.shell.hold(&[]);
    Ok(Step::Next(Stage::Body(head.framing)))
}

fn take_body(
    cx: &mut Context,
    client: &mut Client,
    turn: &mut Turn,
    mut framing: Framing,
) -> Result<Step, Failure> {
    let (exchange, limits) = (exchange(client), &cx.config.http);
    let Exchange { target, content, route, .. } = *exchange;
    let whole = body::read(&mut framing, &mut turn.input, |bytes, announced| {
        let length = cx.shell.buffer(content).len().saturating_add(announced);
        body::check_length(length, limits.body_bytes)?;
        cx.shell.append(content, bytes);
        Ok(())
    })?;
    if !whole {
        exchange.stage = Stage::Body(framing);
        return Ok(Step::NeedsInput);
    }
    let limits = commands::Limits { commands: limits.commands, each: cx.config.limits.request };
    match commands::parse(route, cx.shell.buffer(target), cx.shell.buffer(content), limits) {
        Ok(commands) => {
            cx.shell.release(std::mem::take(&mut exchange.target));
            cx.shell.release(content);
            exchange.content = cx.shell.hold(&commands);
            client.queue.outbox = cx.shell.hold(&[]);
            Ok(Step::Next(Stage::Commands { next: 0 }))
        }
        // The request has been read to its end, so the connection can go on.
        Err(failure) => Ok(Step::Done(failure.into())),
    }
}

/// Answers a request and ends the connection, as there is no telling where the next one starts,
/// or whose it is.
fn give_up(cx: &mut Context, client: &mut Client, failure: Failure) {
    client.closing = true;
    finish(cx, client, failure.into());
}

fn finish(cx: &mut Context, client: &mut Client, response: Response) {
    let Some(exchange) = release(cx, client) else { return };
    cached::end_rest_request(cx, client);
    if response.status != Status::OK {
        FAILURES.with(cx, &[response.status.code()]).add(1);
    }
    client.closing |= exchange.manner.last;
    let manner = Manner { last: client.closing, ..exchange.manner };
    client.queue.output_bytes = response.send(cx.shell, client.conn(), manner);
    connections::await_next(cx, client.conn());
}

/// Leaves nothing of a request for the next one to find.
fn release(cx: &mut Context, client: &mut Client) -> Option<Box<Exchange>> {
    let exchange = client.exchange.take()?;
    let queued = client.transaction.take().map(|transaction| transaction.commands);
    let outbox = std::mem::take(&mut client.queue.outbox);
    for buffer in [exchange.target, exchange.content, outbox].into_iter().chain(queued) {
        cx.shell.release(buffer);
    }
    if client.session.labels.is_some() {
        client.edit_session().labels = None;
    }
    Some(exchange)
}

/// Answers a request whose replies have passed `limits.client_output`. The caller closes the
/// connection. Returns false if there is no such request.
#[cold]
pub fn overflow(cx: &mut Context, client: &mut Client) -> bool {
    let collecting = !client.queue.outbox.is_none();
    if collecting {
        give_up(cx, client, Failure::new(Status::BAD_GATEWAY, replies::TOO_LARGE));
    }
    collecting
}
