//! The pub/sub commands. The hub does the subscribing; this is what clients see of it.

use respool_abi::Host;

use super::errors::Outcome;
use super::forward;
use crate::clients::entry::{Entry, Gather, Reply, State, mark};
use crate::clients::{Client, Clients};
use crate::commands::{Command, TopicKind};
use crate::context::Context;
use crate::metrics::trip;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::pubsub::{Join, Leave, Topic, verb};

const MAX_BYTES_PER_CLIENT: usize = 32 << 20;

fn topics_in(cx: &Context, request: &Request, kind: TopicKind) -> Vec<Topic> {
    request
        .args_from(1)
        .map(|name| Topic { pool: cx.pool_id(), kind, name: name.to_vec().into() })
        .collect()
}

pub fn subscribe(
    cx: &mut Context,
    client: &mut Client,
    request: &Request,
    kind: TopicKind,
) -> Outcome {
    forward::check_pool(cx)?;
    let more: usize = request.args_from(1).map(Topic::cost).sum();
    if client.session.subscription_bytes + more > MAX_BYTES_PER_CLIENT {
        return Err("ERR the client's subscriptions would take more than 32 MiB".into());
    }
    if cx.hub.bytes + more > cx.config.limits.memory / cx.placement.workers as usize / 4 {
        return Err("OOM subscriptions would take more than a quarter of limits.memory".into());
    }
    // Confirmations are pushes, which CLIENT REPLY does not turn off.
    client.queue.silent = false;
    cx.hub.start_join(Join {
        client: client.conn(),
        number: client.queue.push(Entry { state: State::Awaiting, ..Entry::default() }),
        topics: topics_in(cx, request, kind),
        deadline_us: cx.now_us + cx.pool().config.timeout_us,
        ..Join::default()
    });
    Ok(())
}

pub fn finish_join(cx: &mut Context, clients: &mut Clients, join: Join) {
    let Some(client) = clients.touch(cx.shell, join.client) else { return };
    cx.enter(client);
    let mut out = Vec::new();
    match join.error {
        Some(error) => _ = out.error(error),
        None => {
            join.topics.into_iter().for_each(|topic| set_member(cx, client, topic, true, &mut out))
        }
    }
    trip::complete(cx, client, join.number, Reply::Bytes(&out));
}

pub fn unsubscribe(
    cx: &mut Context,
    client: &mut Client,
    request: &Request,
    kind: TopicKind,
) -> Outcome {
    let mut topics = topics_in(cx, request, kind);
    if topics.is_empty() && client.session.subscriptions[kind as usize] > 0 {
        topics = cx.hub.topics_of(client.conn());
        topics.retain(|topic| topic.kind == kind);
    }
    let mut out = Vec::new();
    if topics.is_empty() {
        confirm(client, kind, false, None, &mut out);
    }
    topics.iter().for_each(|topic| set_member(cx, client, topic.clone(), false, &mut out));
    reply_once_left(cx, client, &topics, out);
    Ok(())
}

/// Returns the topics that it has left.
pub fn leave_all(cx: &mut Context, client: &mut Client) -> Vec<Topic> {
    if !client.session.is_subscribed() {
        return Vec::new();
    }
    client.edit_session().subscription_bytes = 0;
    let topics = cx.hub.topics_of(client.conn());
    for topic in &topics {
        cx.hub.set_member(cx.backends, cx.shell, topic, client.conn(), false);
    }
    topics
}

/// The reply is sent even under CLIENT REPLY OFF.
pub fn reply_once_left(cx: &mut Context, client: &mut Client, topics: &[Topic], reply: Vec<u8>) {
    let backlogs = cx.hub.drop_unwanted(cx.backends, cx.shell, topics);
    if backlogs.is_empty() {
        return client.queue.append(cx.shell, &reply);
    }
    client.queue.silent = false;
    let leave = Leave {
        client: client.conn(),
        number: client.queue.push(Entry { state: State::Awaiting, ..Entry::default() }),
        reply: reply.into(),
        deadline_us: cx.now_us + cx.pool().config.timeout_us,
        backlogs,
        worker: None,
    };
    cx.hub.leaves.push(leave);
}

/// Like `reply_once_left`, with a message for a worker.
pub fn post_once_left(cx: &mut Context, worker: u32, topics: &[Topic], message: Vec<u8>) {
    // Less than the asking worker waits.
    const PATIENCE_US: u64 = 4_000_000;
    let leave = Leave {
        worker: Some(worker),
        reply: message.into(),
        deadline_us: cx.now_us + PATIENCE_US,
        backlogs: cx.hub.drop_unwanted(cx.backends, cx.shell, topics),
        ..Leave::default()
    };
    cx.hub.leaves.push(leave);
}

#[inline]
pub fn finish_leaves(cx: &mut Context, clients: &mut Clients) {
    for leave in cx.hub.take_ended_leaves(cx.now_us) {
        if let Some(worker) = leave.worker {
            cx.shell.post(worker, &leave.reply);
        } else if let Some(client) = clients.touch(cx.shell, leave.client) {
            trip::complete(cx, client, leave.number, Reply::Bytes(&leave.reply));
        }
    }
}

/// After a reload, moves the subscriptions that are not in their client's default pool.
pub fn move_to_current_pools(cx: &mut Context, clients: &mut Clients) {
    for (topic, member) in cx.hub.memberships() {
        clients.touch(cx.shell, member).into_iter().for_each(|client| cx.enter(client));
        let pool = cx.pool_id();
        if topic.pool != pool {
            cx.hub.set_member(cx.backends, cx.shell, &topic, member, false);
            cx.hub.set_member(cx.backends, cx.shell, &Topic { pool, ..topic }, member, true);
        }
    }
}

fn set_member(
    cx: &mut Context,
    client: &mut Client,
    mut topic: Topic,
    member: bool,
    out: &mut Vec<u8>,
) {
    // A reload may have replaced the pool while the join was waiting.
    topic.pool = cx.pool_id();
    if cx.hub.set_member(cx.backends, cx.shell, &topic, client.conn(), member) {
        let (session, cost) = (client.edit_session(), Topic::cost(&topic.name) as isize);
        session.subscription_bytes =
            session.subscription_bytes.saturating_add_signed(if member { cost } else { -cost });
        let count = &mut session.subscriptions[topic.kind as usize];
        *count = count.saturating_add_signed(if member { 1 } else { -1 });
    }
    let name = cx.tenant.map_or(topic.name.as_slice(), |tenant| tenant.own_name(&topic.name));
    confirm(client, topic.kind, member, Some(name), out);
}

fn confirm(
    client: &Client,
    kind: TopicKind,
    subscribed: bool,
    name: Option<&[u8]>,
    out: &mut Vec<u8>,
) {
    let [channels, patterns, shard_channels] = client.session.subscriptions;
    out.header(if client.resp3() { b'>' } else { b'*' }, 3).bulk(verb(kind, subscribed));
    match name {
        Some(name) => out.bulk(name),
        None => out.null(client.resp3()),
    };
    out.integer(if kind == TopicKind::Shard { shard_channels } else { channels + patterns });
}

/// All ordinary messages go through the first shard, which keeps them in order across channels.
pub fn publish(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    kind: TopicKind,
) -> Outcome {
    let target = forward::target_of(cx, command, request)?.unwrap_or(cx.home());
    let marks = mark::WRITES | mark::PUBLISHES;
    if cx.hub.directory.was_ever_used() {
        forward::send(cx, client, target, marks | mark::PART, request.bytes);
        forward::gather(cx, client, Gather::Publish(kind), request.arg(1));
    } else {
        forward::send(cx, client, target, marks, request.bytes);
    }
    Ok(())
}

pub fn published(
    cx: &mut Context,
    kind: TopicKind,
    channel: &[u8],
    reply: Frame,
    out: &mut Vec<u8>,
) {
    let Some(counted) = reply.integer() else { return out.extend_from_slice(reply.0) };
    let pool = &cx.backends.pool(cx.pool_id()).config.name;
    out.integer(cx.hub.directory.receivers(cx.shell, pool, kind, channel).correct(counted, 1));
}

/// PUBSUB NUMSUB and SHARDNUMSUB
pub fn count(cx: &mut Context, client: &mut Client, request: &Request, kind: TopicKind) -> Outcome {
    forward::check_pool(cx)?;
    for shard in cx.pool().shards().to_vec() {
        forward::send(cx, client, (cx.pool_id(), shard.slot), mark::PART, request.bytes);
    }
    forward::gather(cx, client, Gather::CountSubscribers(kind), request.bytes);
    Ok(())
}

pub fn counted(
    cx: &mut Context,
    kind: TopicKind,
    request: &[&[u8]],
    replies: &[Frame],
    out: &mut Vec<u8>,
) {
    let names = request.get(2..).unwrap_or_default();
    let mut counts: Vec<_> = replies.iter().map(|reply| reply.items().skip(1).step_by(2)).collect();
    out.array(names.len() * 2);
    for name in names {
        let total = counts
            .iter_mut()
            .filter_map(|shard| shard.next()?.integer())
            .fold(0, i64::saturating_add);
        let topic = Topic { pool: cx.pool_id(), kind, name: name.to_vec().into() };
        let places = cx.hub.feeds.places(cx.backends, &topic).len();
        let ours = cx.hub.directory.subscribers(
            cx.shell,
            &cx.backends.pool(topic.pool).config.name,
            kind,
            name,
        );
        out.bulk(name).integer(ours.correct(total, places));
    }
}
