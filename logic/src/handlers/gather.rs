//! Makes one reply from several, when their turn has come.

use respool_abi::Host;

use super::errors::{Error, Outcome};
use super::tenancy::walk;
use super::{
    admin, bundle, client_list, connection, info, keyspace, migration, plugin, scripting,
    server_config, split, subscriptions, tracking, transaction,
};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, Reply, mark};
use crate::commands::ShardMerge;
use crate::context::Context;
use crate::metrics::trip;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;
use crate::tenants::filter::{self, Filter};

/// Sends every reply that is ready, gathering where that is needed. Returns whether that has
/// queued further requests.
#[inline]
pub fn deliver_all(cx: &mut Context, client: &mut Client) -> bool {
    let mut goes_on = false;
    client.queue.deliver_ready(cx.shell);
    while let Some(mut entry) = client.queue.take_gather(cx.shell, &mut cx.scratch.parts) {
        let mut parts = std::mem::take(&mut cx.scratch.parts);
        if matches!(entry.gather, Some(Gather::Migration))
            && migration::goes_on(cx, client, &mut entry, &parts)
        {
            parts.drain(..).for_each(|part| cx.shell.release(part.reply));
            cx.scratch.parts = parts;
            return true;
        }
        client.queue.silent = entry.has(mark::SILENT);
        let next = client.queue.number_at(client.queue.entries.len());
        cx.with_buffer(|cx, out| {
            if let Err(Error(text)) = finish(cx, client, &entry, &parts, out) {
                out.clear();
                out.error(text);
            }
            if entry.filter != Filter::None
                && !out.is_empty()
                && (entry.filter != Filter::Values || filter::may_be_packed(out))
            {
                filter::apply(
                    entry.filter,
                    cx.prefix(),
                    cx.room_for(client),
                    Frame(&std::mem::take(out)),
                    out,
                );
            }
            trip::gathered(cx, client, &entry, &parts, out, next);
            if out.is_empty() {
                goes_on = true;
            } else {
                client.queue.deliver(cx.shell, entry.marks, Reply::Bytes(out));
            }
        });
        entry.release_request(cx.shell);
        parts.drain(..).for_each(|part| cx.shell.release(part.reply));
        cx.scratch.parts = parts;
        client.queue.deliver_ready(cx.shell);
    }
    goes_on
}

fn finish(
    cx: &mut Context,
    client: &mut Client,
    entry: &Entry,
    parts: &[Entry],
    out: &mut Vec<u8>,
) -> Outcome {
    let Some(gather) = entry.gather else { return Ok(()) };
    if let Gather::Bundle { keys } = gather {
        return bundle::merge(cx, client, entry, keys, parts, out);
    }
    if let Gather::Migration = gather {
        out.extend_from_slice(cx.shell.buffer(entry.request));
        return Ok(());
    }
    let failure = failure(cx, parts);
    if let Gather::Split(merge) = gather {
        return failure.map(|()| split::merge(cx, merge, entry, parts, out));
    }
    // The rest are rare enough to work on copies, which leaves them free to use the shell.
    let context = cx.shell.buffer(entry.request).to_vec();
    let copies: Vec<_> = parts.iter().map(|part| cx.shell.buffer(part.reply).to_vec()).collect();
    let replies: Vec<_> = copies.iter().map(|reply| Frame(reply)).collect();
    let first = replies.first().copied().unwrap_or_default();
    let request = || Frame(&context).items().filter_map(Frame::bytes).collect::<Vec<_>>();
    match gather {
        Gather::Split(_) | Gather::Bundle { .. } | Gather::Migration | Gather::Pass => {
            out.extend_from_slice(first.0)
        }
        Gather::Walk => walk::advance(cx, client, failure, &replies, out)?,
        Gather::Shards(ShardMerge::AnySuccess) => {
            out.extend_from_slice(keyspace::any_success(&replies).0)
        }
        Gather::Shards(merge) => {
            failure.map(|()| keyspace::merge(merge, &replies, cx.now_us, out))?
        }
        Gather::Scan { shard, shards } => {
            failure.map(|()| keyspace::scanned(first, shard, shards, out))?
        }
        Gather::Select { database } => {
            connection::selected(cx, client, &parts[0], first, database, out)
        }
        Gather::Exec => transaction::executed(cx, client, &context, first, out),
        Gather::Info => info::merge(cx, client, &request(), &replies, out),
        Gather::ConfigGet => server_config::filter(cx, client, first, out),
        Gather::ScriptLoad => scripting::loaded(cx, &context, keyspace::any_success(&replies), out),
        Gather::Publish(kind) => subscriptions::published(cx, kind, &context, first, out),
        Gather::CountSubscribers(kind) => {
            failure.map(|()| subscriptions::counted(cx, kind, &request(), &replies, out))?
        }
        Gather::Admin(action) => {
            failure.map(|()| admin::answered(cx, client, action, first, out))?
        }
        Gather::ClientList => failure.map(|()| client_list::listed(client, &replies, out))?,
        Gather::ClientKill => {
            failure.and_then(|()| client_list::killed(&request(), &replies, out))?
        }
        Gather::Describe => plugin::listing::merge(cx, client.resp3(), &request(), first, out),
        Gather::Plugin(run) => plugin::advance(cx, client, run, &context, out)?,
        Gather::Tracking => tracking::started(cx, client, failure, out)?,
    }
    if cx.routes.migration.is_some() {
        migration::hide_side_keys(gather, out);
    }
    Ok(())
}

/// The first error among the parts. If other parts of a write have taken effect, or may have,
/// the client must not take it to mean that nothing happened.
fn failure(cx: &Context, parts: &[Entry]) -> Outcome {
    let error = |part: &Entry| Frame(cx.shell.buffer(part.reply)).error();
    let Some(first) = parts.iter().find_map(error) else { return Ok(()) };
    let may_have_written = |part| error(part).is_none_or(|error| error.starts_with(b"UNCERTAIN"));
    let partly = parts.iter().any(|part| part.has(mark::WRITES) && may_have_written(part));
    if !partly || first.starts_with(b"UNCERTAIN") {
        return Err(Error(first.to_vec()));
    }
    Err(Error(
        [b"UNCERTAIN the command failed on one shard and has run on others: ", first].concat(),
    ))
}
