//! KEYS, DBSIZE, RANDOMKEY, FLUSHDB and FLUSHALL for one namespace. Each is a walk by SCAN, page
//! after page, so no backend is ever blocked. The client waits, as the command runs alone.

use std::collections::BTreeSet;

use respool_abi::Host;

use crate::clients::Client;
use crate::clients::client::{Purpose, Walk};
use crate::clients::entry::{Gather, mark};
use crate::commands::{Command, Handler};
use crate::context::{Context, Target};
use crate::handlers::errors::{Error, Outcome, SYNTAX};
use crate::handlers::forward;
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::{Frame, Items};
use crate::protocol::request::Request;
use crate::tenants::{Tenant, quota};

const PAGE_KEYS: &[u8] = b"1000";

pub fn covers(command: &Command) -> bool {
    matches!(command.name, "keys" | "dbsize" | "randomkey" | "flushdb" | "flushall")
}

#[inline]
pub fn is_needed(tenant: &Tenant, command: &Command) -> bool {
    matches!(command.handler, Handler::Everywhere(_))
        && !tenant.prefix.is_empty()
        && covers(command)
}

pub fn start(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    stored: &Request,
) -> Outcome {
    forward::check_all_pools(cx)?;
    forward::check_no_escape(cx, command)?;
    let purpose = match command.name {
        "keys" => Purpose::List,
        "dbsize" => Purpose::Count,
        "randomkey" => Purpose::Pick,
        _ if stored.len() == 1
            || (stored.len() == 2 && (stored.arg_is(1, "sync") || stored.arg_is(1, "async"))) =>
        {
            Purpose::Delete
        }
        _ => return Err(SYNTAX.into()),
    };
    let prefix = cx.prefix();
    let home_database = client.session.profile.database;
    let mut walk = Walk {
        purpose,
        pattern: if purpose == Purpose::List {
            stored.arg(1).to_vec()
        } else {
            [prefix, b"*"].concat()
        }
        .into(),
        prefix_bytes: prefix.len(),
        home_database,
        names: cx.shell.hold(&[]),
        ..Walk::default()
    };
    if command.name == "flushall" {
        forward::to_every_shard(cx, client, 0, &encoded(|out| out.command(&["INFO", "keyspace"])));
    } else {
        walk.stops = cx.shards().into_iter().map(|shard| (shard, home_database)).collect();
        let first = cx.now_us as usize % walk.stops.len().max(1);
        walk.stops.rotate_left(if purpose == Purpose::Pick { first } else { 0 });
    }
    walk.databases_of = if walk.stops.is_empty() { cx.shards() } else { Vec::new() };
    scan_next(cx, client, &walk, b"0");
    forward::gather(cx, client, Gather::Walk, &[]);
    client.walk = Some(Box::new(walk));
    Ok(())
}

/// Returns whether there was a stop left.
fn scan_next(cx: &mut Context, client: &mut Client, walk: &Walk, cursor: &[u8]) -> bool {
    let Some(&(shard, database)) = walk.stops.last() else { return false };
    client.edit_session().profile.database = database;
    let scan = encoded(|out| {
        out.command(&[b"SCAN", cursor, b"MATCH", &walk.pattern, b"COUNT", PAGE_KEYS])
    });
    forward::send(cx, client, shard, mark::PART, &scan);
    true
}

/// Takes the replies of one step. Writes nothing to `out` if it has started another.
pub fn advance(
    cx: &mut Context,
    client: &mut Client,
    outcome: Outcome,
    replies: &[Frame],
    out: &mut Vec<u8>,
) -> Outcome {
    let Some(mut walk) = client.walk.take() else { return Ok(()) };
    let goes_on = outcome.and_then(|()| step(cx, client, &mut walk, replies));
    if matches!(goes_on, Ok(true)) {
        forward::gather(cx, client, Gather::Walk, &[]);
        client.walk = Some(walk);
        return Ok(());
    }
    client.edit_session().profile.database = walk.home_database;
    write_reply(&walk, cx.shell.buffer(walk.names), cx.now_us, client.resp3(), out);
    cx.shell.release(walk.names);
    goes_on.map(drop).map_err(|error| match walk.purpose {
        Purpose::Delete if walk.count > 0 => {
            Error([b"UNCERTAIN only some keys were deleted: ", &error.0[..]].concat())
        }
        _ => error,
    })
}

/// Returns whether more parts are on their way.
fn step(
    cx: &mut Context,
    client: &mut Client,
    walk: &mut Walk,
    replies: &[Frame],
) -> Result<bool, Error> {
    for (shard, reply) in std::mem::take(&mut walk.databases_of).into_iter().zip(replies) {
        walk.stops.extend(
            quota::databases(*reply)
                .unwrap_or_default()
                .into_keys()
                .map(|database| (shard, database)),
        );
    }
    let page = replies.last().copied().unwrap_or_default();
    let (Some(cursor), Some(&(shard, _))) = (page.item(0).bytes(), walk.stops.last()) else {
        // That was a list of databases, or the last deletions of a stop.
        return Ok(scan_next(cx, client, walk, b"0"));
    };
    let keys: Vec<_> = page.item(1).items().filter_map(Frame::bytes).collect();
    walk.count += keys.len() as u64;
    match walk.purpose {
        Purpose::Delete => delete(cx, client, shard, &keys),
        Purpose::Count => {}
        Purpose::List | Purpose::Pick => {
            let own_names = keys.iter().map(|key| key.get(walk.prefix_bytes..).unwrap_or_default());
            cx.shell.append(walk.names, &encoded(|out| own_names.fold(out, Encode::bulk)));
        }
    }
    if cx.shell.buffer(walk.names).len() > cx.config.limits.client_output {
        return Err("ERR the reply is larger than limits.client_output; use SCAN".into());
    }
    if cursor == b"0" {
        walk.stops.pop();
    }
    Ok(match walk.purpose {
        Purpose::Pick if walk.count > 0 => false,
        // The next stop may be in another database, so these have to finish first.
        Purpose::Delete if cursor == b"0" && !keys.is_empty() => true,
        _ => scan_next(cx, client, walk, cursor),
    })
}

fn delete(cx: &mut Context, client: &mut Client, shard: Target, keys: &[&[u8]]) {
    let pool = cx.backends.pool(shard.0);
    // A cluster takes one slot at a time.
    let group_size = if pool.is_cluster() { 1 } else { keys.len().max(1) };
    let target = |key| if pool.is_cluster() { (shard.0, pool.slot_of(key)) } else { shard };
    let groups: Vec<_> = keys.chunks(group_size).map(|group| (target(group[0]), group)).collect();
    for (target, group) in groups {
        let request = encoded(|out| {
            group.iter().fold(out.array(1 + group.len()).bulk("UNLINK"), Encode::bulk)
        });
        forward::send(cx, client, target, mark::PART | mark::WRITES, &request);
    }
}

fn write_reply(walk: &Walk, names: &[u8], chance: u64, resp3: bool, out: &mut Vec<u8>) {
    // SCAN may return a key twice.
    let names: BTreeSet<_> = Items(names).map(|name| name.0).collect();
    match walk.purpose {
        Purpose::Delete => out.extend_from_slice(OK),
        Purpose::Count => _ = out.integer(walk.count),
        Purpose::List => out.array(names.len()).extend(names.into_iter().flatten()),
        Purpose::Pick => match names.iter().nth(chance as usize % names.len().max(1)) {
            Some(name) => out.extend_from_slice(name),
            None => _ = out.null(resp3),
        },
    }
}
