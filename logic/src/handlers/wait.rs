//! WAIT and WAITAOF.
//!
//! Redis waits for the writes of the connection that asks, and the client's writes went over a
//! shared link, which must not block. So each shard is asked on a private link, after a write
//! there that leaves nothing behind. Replication is one stream, so a replica that has this write
//! has all earlier ones.

use super::errors::Outcome;
use super::forward;
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, mark};
use crate::commands::ShardMerge;
use crate::context::{Context, Target};
use crate::flow::dispatch;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::request::Request;
use crate::pubsub::WAIT_KEY;

/// Enough to hit a shard that has only one slot.
const MOST_KEYS_TRIED: u32 = 1 << 18;

pub fn run(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    forward::check_all_pools(cx)?;
    let mut shards = cx.shards();
    if let Some(pool) = cx.gaining_pool() {
        forward::check_reachable(cx, pool)?;
        shards.extend(cx.backends.pool(pool).shards().iter().map(|shard| (pool, shard.slot)));
    }
    let shards = shards.into_iter().map(|shard| key_on(cx, shard));
    let keys: Vec<_> =
        shards.collect::<Option<_>>().ok_or("UNAVAILABLE a shard has no slot to write to")?;
    for (key, (pool, slot)) in keys {
        let mut part = encoded(|out| {
            out.command(&["MULTI"])
                .command(&["SET", &key, ""])
                .command(&["DEL", &key])
                .command(&["EXEC"])
        });
        part.extend_from_slice(request.bytes);
        let marks = mark::PART | mark::PRIVATE | mark::BLOCKS | mark::STRICT;
        dispatch::submit(cx, client, Entry { skip: 4, ..Entry::to_slot(pool, slot, marks) }, &part);
    }
    forward::gather(cx, client, Gather::Shards(ShardMerge::Smallest), &[]);
    Ok(())
}

fn key_on(cx: &Context, (pool_id, first_slot): Target) -> Option<(String, Target)> {
    let pool = cx.backends.pool(pool_id);
    (0..MOST_KEYS_TRIED).map(|number| format!("{WAIT_KEY}{number}")).find_map(|key| {
        let slot = pool.slot_of(key.as_bytes());
        // Only a cluster minds which keys a server is given.
        let slot = if pool.is_cluster() { slot } else { first_slot };
        (pool.slots.owner(slot) == pool.slots.owner(first_slot)).then_some((key, (pool_id, slot)))
    })
}
