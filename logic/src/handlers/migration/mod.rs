//! Serves a tenant whose keys are moving to another pool.
//!
//! A command that takes several steps is a *task*: plain data in a gather, which starts when it
//! reaches the front of its queue and stays there until it has its reply.
//!
//! | module | job |
//! |---|---|
//! | `task`, `plan` | running a task; which pool does what for a key |
//! | `call`, `blocking` | the client's own command, and its waiting in slices |
//! | `write`, `read` | a write with its mirror; a switched read with its fallback |
//! | `copy`, `lock`, `compare` | copying state, taking turns in a handover, finding differences |
//! | `upkeep` | repairs, clients that have gone, and reloads |
//! | `admin` | PROXY MIGRATIONS and PROXY MIGRATION |

pub mod admin;
mod blocking;
mod call;
mod compare;
mod copy;
mod lock;
mod plan;
mod read;
mod task;
pub mod upkeep;
mod write;

use respool_abi::Host;

use self::call::Call;
use self::plan::Plan;
use self::read::Read;
use self::task::Task;
pub use self::task::{goes_on, is_pausing};
use self::write::Write;
use super::errors::{self, Outcome};
use super::{forward, scripting};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, mark};
use crate::commands::keys::Keys;
use crate::commands::{Command, Handler, ShardMerge, flags};
use crate::context::Context;
use crate::flow::for_each_request;
use crate::migration::stored;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

/// Refuses what a mirror of single keys in database 0 cannot follow.
pub fn check(cx: &Context, client: &Client, command: &Command, request: &Request) -> Outcome {
    let Some(plan) = Plan::of(cx).filter(|plan| plan.stage.dual_writes > 0) else { return Ok(()) };
    let is_plugin = matches!(command.handler, Handler::Plugin { .. });
    let other_database = match command.name {
        "select" => request.integer(1).is_some_and(|database| database != 0),
        "move" => true,
        "copy" => (3..request.len())
            .any(|at| request.arg_is(at, "db") && request.integer(at + 1) != Some(0)),
        _ => {
            client.session.profile.database != 0
                && (is_plugin || command.has(flags::READ | flags::WRITE | flags::SCRIPTING))
        }
    };
    let names_no_keys = command.keys == Keys::None && !is_plugin && !command.has(flags::SCRIPTING);
    let reason = if other_database {
        "a migration covers only database 0"
    } else if command.has(flags::WRITE) && names_no_keys {
        "during a migration, a write must name its keys"
    } else if command.may_write() && command.blocks(request) && command.name.is_empty() {
        "during a migration, a module's write cannot block"
    } else if plan.stage.authority > 0 && is_keyless_script(command, request) {
        "once a migration has moved authority, a script that may write must name its keys"
    } else {
        return Ok(());
    };
    Err(errors::refused(&command.full_name(request), reason))
}

/// It would run in the old pool, on what may be only copies.
fn is_keyless_script(command: &Command, request: &Request) -> bool {
    matches!(command.name, "eval" | "evalsha" | "fcall")
        && !command.has(flags::FROM_PLUGIN)
        && request.integer(2) == Some(0)
}

/// The stage may have changed since the transaction's commands were queued.
pub fn check_queued(cx: &Context, client: &Client) -> Outcome {
    let (Some(transaction), Some(_)) = (&client.transaction, Plan::of(cx)) else { return Ok(()) };
    let mut outcome = Ok(());
    for_each_request(cx.shell.buffer(transaction.commands), |request| {
        let command = cx.commands.find(request).or_else(|| cx.learned_command(request));
        if let Some(command) = command.filter(|_| outcome.is_ok()) {
            outcome = check(cx, client, &command, request);
        }
    });
    outcome
}

/// Whether the request becomes a `Write`. So do all of a plugin's calls, to keep their order.
pub fn takes_as_write(cx: &Context, command: &Command, stored: &Request) -> bool {
    let Some(plan) = Plan::of(cx).filter(|_| is_on_keys(command, stored)) else { return false };
    let mut keys = command.keys.positions(stored).map(|index| stored.arg(index));
    command.has(flags::FROM_PLUGIN)
        || command.may_write() && (command.blocks(stored) || keys.any(|key| plan.mirrors(key)))
}

fn is_on_keys(command: &Command, request: &Request) -> bool {
    matches!(command.handler, Handler::Forward | Handler::Split(_) | Handler::Eval)
        && !command.has(flags::PUBSUB | flags::DESCRIBES)
        && command.keys.positions(request).next().is_some()
}

/// Serves the request, which has its stored form, if the migration has a part in it.
pub fn serve(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Option<Outcome> {
    let plan = Plan::of(cx)?;
    if takes_as_write(cx, command, request) {
        return Some(Call::of(cx, client, command, request).map(|call| {
            if command.handler == Handler::Eval {
                scripting::note_eval(cx, request);
            }
            task::queue(cx, client, &Task::Write(Write::of(call)));
            // It has yet to be sent, and must not be overtaken.
            client.alone = true;
        }));
    }
    if is_on_keys(command, request) && read::is_switched(cx, plan, client, command, request) {
        let call = Call::of(cx, client, command, request);
        return Some(call.map(|call| Read::start(cx, plan, client, call)));
    }
    // From one shard these would pass straight through, with the side keys in them.
    let gather = match command.name {
        "scan" => Gather::Scan { shard: 0, shards: 1 },
        "keys" => Gather::Shards(ShardMerge::Concat),
        _ => return None,
    };
    (cx.shards().len() == 1).then(|| {
        forward::send(cx, client, cx.home(), mark::PART, request.bytes);
        forward::gather(cx, client, gather, &[]);
        Ok(())
    })
}

/// Takes over an EXEC that writes. `queued` has the client's commands, and `wire` what is sent.
pub fn exec(
    cx: &mut Context,
    client: &mut Client,
    entry: &Entry,
    (queued, edited): (&[u8], bool),
    wire: &[u8],
) -> bool {
    let call = Call::of_exec(cx, entry, (queued, edited), wire);
    let is_ours = entry.has(mark::WRITES)
        && Plan::of(cx).is_some_and(|plan| call.keys.iter().any(|key| plan.mirrors(key)));
    if is_ours {
        task::queue(cx, client, &Task::Write(Write::of(call)));
        client.alone = true;
    }
    is_ours
}

/// Takes the side keys out of the reply to SCAN or KEYS.
pub fn hide_side_keys(gather: Gather, out: &mut Vec<u8>) {
    let reply = Frame(out);
    let (cursor, names) = match gather {
        _ if reply.error().is_some() => return,
        Gather::Scan { .. } => (Some(reply.item(0)), reply.item(1)),
        Gather::Shards(ShardMerge::Concat) => (None, reply),
        _ => return,
    };
    let shown: Vec<_> =
        names.items().filter_map(Frame::bytes).filter(|key| !stored::is_side_key(key)).collect();
    *out = encoded(|out| {
        cursor.inspect(|cursor| out.array(2).extend_from_slice(cursor.0));
        out.command(&shown)
    });
}
