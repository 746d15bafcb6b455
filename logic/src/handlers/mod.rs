//! What each kind of command does. [`handle`] finds the command and hands it to its module.

pub mod admin;
pub mod bundle;
pub mod cached;
pub mod client_list;
mod cluster_view;
mod connection;
mod errors;
mod forward;
pub mod gather;
mod info;
mod keyspace;
mod local;
pub mod migration;
mod monitoring;
pub mod plugin;
mod scripting;
mod server_config;
pub mod shortcut;
mod split;
pub mod subscriptions;
pub mod tenancy;
mod tracking;
mod transaction;
mod wait;

use respool_abi::{Host, Level};

use self::errors::{Error, Outcome};
use self::tenancy::{login, walk};
use crate::backends::PoolId;
use crate::clients::Client;
use crate::clients::client::Stall;
use crate::clients::entry::mark;
use crate::clients::session::Replies;
use crate::commands::keys::Keys;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::metrics::{keys, trip};
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::request::Request;

/// Takes one request in. With a stall as the error, nothing has happened, and the same request
/// is to be offered again later.
#[inline]
pub fn handle(cx: &mut Context, client: &mut Client, request: &Request) -> Result<(), Stall> {
    if request.len() == 0 {
        return Ok(());
    }
    let known = cx.commands.find(request);
    if login::is_needed(cx, client, known.as_ref()) {
        let arrival = trip::arrive(cx, client, known.as_ref(), request);
        client.queue.append(cx.shell, b"-NOAUTH Authentication required.\r\n");
        arrival.taken_in(cx, client, request);
        return Ok(());
    }
    if let Some(pool) = starting_pool(cx, known.as_ref(), request) {
        return Err(Stall::Pool(pool));
    }
    let command = match known {
        Some(command)
            if command.handler != Handler::Container && command.accepts(request.len()) =>
        {
            Ok(command)
        }
        _ => find_unusual(cx, request, known),
    };
    let alone = command.as_ref().is_ok_and(|command| runs_alone(cx, client, command, request));
    if !client.queue.is_empty()
        && (alone || command.as_ref().is_ok_and(|it| must_follow(cx, client, it)))
    {
        return Err(Stall::Alone);
    }

    client.queue.silent = client.session.replies != Replies::On;
    if client.session.replies == Replies::SkipNext {
        client.edit_session().replies = Replies::On;
    }
    let arrival = trip::arrive(cx, client, command.as_ref().ok().or(known.as_ref()), request);
    let outcome = command.and_then(|command| {
        run(cx, client, &command, request)?;
        keys::note_request(cx, client, &command, request);
        Ok(())
    });
    if let Err(error) = outcome {
        refuse(cx, client, known, error);
    }
    arrival.taken_in(cx, client, request);
    if client.session.tracking.is_some() {
        tracking::after_command(client, request);
    }
    client.alone |= alone;
    Ok(())
}

/// A pool that the request needs, and that has yet to answer for the first time.
#[inline]
fn starting_pool(cx: &Context, command: Option<&Command>, request: &Request) -> Option<PoolId> {
    let is_needed = |pool| match command {
        Some(Command { handler: Handler::Plugin { .. }, .. }) => true,
        Some(command) if command.keys != Keys::None && !command.has(flags::PUBSUB) => {
            command.keys.positions(request).any(|index| cx.target_of(request.arg(index)).0 == pool)
        }
        Some(Command {
            handler: Handler::Local(_) | Handler::Admin(_) | Handler::Quit | Handler::Http,
            ..
        }) => false,
        None
        | Some(Command {
            handler: Handler::Everywhere(_) | Handler::Scan | Handler::Wait, ..
        }) => true,
        Some(_) => pool == cx.pool_id(),
    };
    let is_awaited =
        |&pool: &PoolId| cx.backends.pool(pool).is_starting(cx.now_us) && is_needed(pool);
    cx.pool_ids().find(is_awaited).or_else(|| cx.gaining_pool().filter(is_awaited))
}

/// A request that the built-in table does not settle: the backend may know better.
#[cold]
fn find_unusual(
    cx: &mut Context,
    request: &Request,
    known: Option<Command>,
) -> Result<Command, Error> {
    let learned = cx.learned_command(request);
    let command = match (known, learned) {
        (Some(known), Some(learned)) if known.handler == Handler::Container => learned,
        (Some(known), Some(learned)) => Command { arity: learned.arity, ..known },
        (Some(command), None) | (None, Some(command)) => command,
        (None, None) => {
            forward::check_pool(cx)?;
            let pool = cx.pool_id();
            cx.backends.pool_mut(pool).discovery.relearn_soon();
            return Err(errors::unknown_command(request));
        }
    };
    if command.handler == Handler::Container && request.len() > 1 {
        return Err(errors::unknown_subcommand(request));
    }
    if !command.accepts(request.len()) {
        return Err(errors::wrong_arity(&command.full_name(request)));
    }
    Ok(command)
}

#[inline]
fn runs_alone(cx: &Context, client: &Client, command: &Command, request: &Request) -> bool {
    match (&client.transaction, command.handler) {
        (Some(transaction), Handler::Exec) => transaction.edited || client.watch.is_some(),
        (Some(_), handler) => handler == Handler::Reset,
        (None, Handler::Everywhere(_) | Handler::Scan) if cx.is_sharded() => true,
        (None, _) if cx.tenant.is_some_and(|tenant| walk::is_needed(tenant, command)) => true,
        (None, _) => command.has(flags::ALONE) || command.blocks(request),
    }
}

/// A message often announces a write, so it must not get ahead of one on another shard.
#[inline]
fn must_follow(cx: &Context, client: &Client, command: &Command) -> bool {
    matches!(command.handler, Handler::Publish(_))
        && client.transaction.is_none()
        && cx.is_sharded()
        && client
            .queue
            .entries
            .iter()
            .any(|entry| entry.has(mark::WRITES) && !entry.has(mark::PUBLISHES))
}

#[inline]
fn run(cx: &mut Context, client: &mut Client, command: &Command, request: &Request) -> Outcome {
    if client.session.is_subscribed() && !client.resp3() && !command.has(flags::WHILE_SUBSCRIBED) {
        return Err(errors::not_while_subscribed(&command.full_name(request)));
    }
    if cx.routes.migration.is_some() {
        migration::check(cx, client, command, request)?;
    }
    match cx.tenant {
        Some(tenant) => tenancy::run(cx, tenant, client, command, request)?,
        None => serve(cx, client, command, request)?,
    }
    if let Some(rules) = cx.cache_rules() {
        cached::note_writes(cx, rules, client, command, request);
    }
    Ok(())
}

/// The request is in the form in which a backend would get it.
#[inline]
fn serve(cx: &mut Context, client: &mut Client, command: &Command, request: &Request) -> Outcome {
    if let Some(outcome) =
        cx.cache_rules().and_then(|it| cached::serve(cx, it, client, command, request))
    {
        return outcome;
    }
    tenancy::limit_pool(cx, command, request)?;
    if client.transaction.is_some() && !transaction::acts_at_once(command) {
        return transaction::enqueue(cx, client, command, request);
    }
    if cx.routes.migration.is_some()
        && let Some(outcome) = migration::serve(cx, client, command, request)
    {
        return outcome;
    }
    match command.handler {
        Handler::Forward | Handler::Container if command.has(flags::DESCRIBES) => {
            plugin::listing::describe(cx, client, command, request)
        }
        Handler::Forward | Handler::Container => forward::to_its_slot(cx, client, command, request),
        Handler::Split(merge) => split::run(cx, client, command, request, merge),
        Handler::Everywhere(merge) => keyspace::everywhere(cx, client, command, request, merge),
        Handler::Scan => keyspace::scan(cx, client, command, request),
        Handler::Local(which) => cx.with_buffer(|cx, out| {
            local::run(cx, client, which, request, out)?;
            client.queue.reply(cx.shell, out);
            Ok(())
        }),
        Handler::Refused(reason) => Err(errors::refused(&command.full_name(request), reason)),
        Handler::Http => {
            // A web page can make a browser post commands to a port on loopback.
            cx.shell.log(
                Level::Warn,
                "dropping a client that speaks HTTP: a possible cross-protocol attack",
            );
            client.closing = true;
            Ok(())
        }
        Handler::Quit => {
            client.queue.reply(cx.shell, OK);
            client.closing = true;
            Ok(())
        }
        Handler::Admin(action) => admin::run(cx, client, command, request, action),
        Handler::Plugin { plugin, command: index } => {
            plugin::start(cx, client, command, request, (plugin, index))
        }
        Handler::Hello => connection::hello(cx, client, request),
        Handler::Select => connection::select(cx, client, request),
        Handler::Reset => connection::reset(cx, client),
        Handler::ClientReply => connection::client_reply(cx, client, request),
        Handler::ClientList | Handler::ClientKill => client_list::run(cx, client, command, request),
        Handler::ClientTracking => tracking::configure(cx, client, request),
        Handler::ClientCaching => tracking::caching(cx, client, request),
        Handler::Info => info::run(cx, client, request),
        Handler::ConfigGet => server_config::get(cx, client, command, request),
        Handler::Multi => transaction::multi(cx, client),
        Handler::Exec => transaction::exec(cx, client),
        Handler::Discard => transaction::discard(cx, client),
        Handler::Watch => transaction::watch(cx, client, command, request),
        Handler::Wait => wait::run(cx, client, request),
        Handler::Eval => scripting::eval(cx, client, command, request),
        Handler::ScriptLoad => scripting::load(cx, client, command, request),
        Handler::ScriptFlush => scripting::flush(cx, client, command, request),
        Handler::Subscribe(kind) => subscriptions::subscribe(cx, client, request, kind),
        Handler::Unsubscribe(kind) => subscriptions::unsubscribe(cx, client, request, kind),
        Handler::Publish(kind) => subscriptions::publish(cx, client, command, request, kind),
        Handler::CountSubscribers(kind) => subscriptions::count(cx, client, request, kind),
    }
}

/// Answers with an error. Inside MULTI that makes EXEC fail too, apart from the two errors for
/// which Redis does not.
#[cold]
fn refuse(cx: &mut Context, client: &mut Client, command: Option<Command>, mut error: Error) {
    match (command.map(|command| command.handler), &mut client.transaction) {
        (Some(Handler::Exec), _)
            if !error.0.starts_with(b"EXEC") && !error.0.starts_with(b"ERR EXEC") =>
        {
            error = transaction::abort_because(cx, client, &error);
        }
        (_, Some(transaction)) => transaction.spoiled |= transaction::is_spoiled_by(&error),
        (_, None) => {}
    }
    client.queue.reply(cx.shell, &encoded(|out| out.error(error.0)));
}
