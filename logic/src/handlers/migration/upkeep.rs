//! Work that no client waits for, and what a reload means for those that are connected.
//!
//! An *orphan* is a client without a connection, whose one task runs to its end like any other.

use respool_abi::{ConnId, Host};

use super::call::keys_in;
use super::compare::Compare;
use super::copy::BATCH_KEYS;
use super::plan::Plan;
use super::task::{self, Task};
use super::write::Write;
use crate::clients::entry::{Entry, Gather, Reply, State, mark};
use crate::clients::queue::Queue;
use crate::clients::session::Session;
use crate::clients::{Client, Clients};
use crate::context::Context;
use crate::flow::{borrowing, dispatch, replies, retry};
use crate::handlers::subscriptions;
use crate::migration::{Change, NO_TENANT, counts};
use crate::state;

/// A tick's worth of repairs. In a handover it is one batch, as their locks are held together.
const REPAIRS_AT_ONCE: usize = 8 * BATCH_KEYS;

/// Starts the repairs and comparisons that are due.
pub fn tick(cx: &mut Context, clients: &mut Clients) {
    for name in cx.migrations.backlogs.keys().cloned().collect::<Vec<_>>() {
        cx.routes = cx.config.routes_of(&name).unwrap_or(&cx.config.routes);
        let Some(plan) = Plan::of(cx) else {
            cx.migrations.backlogs.remove(&name);
            counts::PENDING.with(cx, &[&name]).set(0);
            continue;
        };
        let now_us = cx.now_us;
        if clients.peek(plan.backlog(cx).repairer).is_none() {
            let most = if plan.stage.handover { BATCH_KEYS } else { REPAIRS_AT_ONCE };
            let mut keys = plan.backlog(cx).take_due(now_us, most);
            for unmirrored in keys.extract_if(.., |key| !plan.mirrors(key)) {
                plan.settle(cx, &unmirrored, u64::MAX);
            }
            if !keys.is_empty() {
                plan.backlog(cx).repairer =
                    spawn(cx, clients, plan, Task::Write(Write::copy_of(keys)));
            }
        }
        if clients.peek(plan.backlog(cx).sampler).is_none() && !plan.backlog(cx).samples.is_empty()
        {
            let compare = Compare::new(std::mem::take(&mut plan.backlog(cx).samples), true);
            plan.backlog(cx).sampler = spawn(cx, clients, plan, Task::Compare(compare));
        }
    }
    cx.routes = &cx.config.routes;
}

fn spawn(cx: &mut Context, clients: &mut Clients, plan: Plan, task: Task) -> ConnId {
    let mut orphan = Client::new(clients.orphans.new_id(), Session::default());
    task::queue(cx, &mut orphan, &Task::For(plan.tenant.into(), Box::new(task)));
    let conn = orphan.conn();
    clients.adopt(orphan);
    conn
}

/// For a client that is ending: a write that it has begun must still be mirrored.
pub fn adopt_write(cx: &mut Context, clients: &mut Clients, client: &mut Client) {
    let gather = client.queue.entries.iter().find(|entry| !entry.has(mark::PART));
    let has_begun =
        gather.filter(|it| matches!(it.gather, Some(Gather::Migration))).is_some_and(|it| {
            match state::decode(cx.shell.buffer(it.request)) {
                Ok(Task::Write(write)) => write.has_begun(),
                Ok(Task::For(_, task)) => matches!(*task, Task::Write(write) if write.has_begun()),
                _ => false,
            }
        });
    if !has_begun {
        return;
    }
    let (conn, tenant) = (client.conn(), client.session.tenant.clone());
    let mut orphan = Client::new(conn, Session { tenant, ..Session::default() });
    orphan.session.profile = client.session.profile;
    orphan.queue = std::mem::replace(&mut client.queue, Queue::new(conn));
    orphan.retrying = std::mem::take(&mut client.retrying);
    client.queue.outbox = std::mem::take(&mut orphan.queue.outbox);
    // Its private links are about to be closed.
    for index in 0..orphan.queue.entries.len() {
        let (number, entry) = (orphan.queue.number_at(index), &orphan.queue.entries[index]);
        if entry.has(mark::PRIVATE) && entry.has(mark::PART) && entry.state != State::Done {
            orphan.retrying.retain(|&retrying| retrying != number);
            orphan.queue.complete(
                cx.shell,
                number,
                Reply::Bytes(b"-UNCERTAIN the client has gone\r\n"),
            );
        }
    }
    clients.adopt(orphan);
}

/// Finishes an orphan's turn.
#[cold]
pub fn settle_orphan(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    let Some(mut orphan) = clients.orphans.remove(conn) else { return };
    cx.enter(&mut orphan);
    loop {
        let must_wait = task::is_pausing(cx, &mut orphan) | dispatch::pump(cx, &mut orphan);
        let mut parts = Vec::new();
        let Some(mut gather) = orphan.queue.take_gather(cx.shell, &mut parts) else {
            return clients.keep_orphan(orphan, must_wait);
        };
        let goes_on = task::goes_on(cx, &mut orphan, &mut gather, &parts);
        parts.iter().for_each(|part| cx.shell.release(part.reply));
        if !goes_on {
            gather.release_request(cx.shell);
            cx.shell.release(gather.reply);
            return orphan.queue.release_all(cx.shell);
        }
    }
}

/// Applies a change of stage to what clients have under way. New percentages of dual writes or
/// switched reads need nothing.
pub fn reloaded(cx: &mut Context, clients: &mut Clients) {
    cx.migrations.attach(cx.shell, cx.now_us);
    let changes = std::mem::take(&mut cx.migrations.changes);
    if changes.is_empty() {
        return;
    }
    let mut stranded = Vec::new();
    for conn in clients.with_work().map(Client::conn).collect::<Vec<_>>() {
        let Some(client) = clients.touch(cx.shell, conn) else { continue };
        let name = client.session.tenant.as_deref().unwrap_or(NO_TENANT);
        let Some(&change) = changes.get(name) else { continue };
        cx.enter(client);
        // What is in flight finishes before anything takes the new way.
        client.alone = true;
        stranded.extend(follow_block(cx, client, change));
        let moves_keys = matches!(change, Change::AuthorityMoved | Change::Finished);
        if change == Change::AuthorityMoved {
            client.watch.iter_mut().for_each(|watch| watch.broken = true);
        }
        if let Some(transaction) = client.transaction.as_mut().filter(|_| moves_keys) {
            let keys = keys_in(cx, cx.shell.buffer(transaction.commands));
            transaction.target = keys.first().map(|key| cx.target_of(key));
            transaction.spoiled |=
                keys.iter().any(|key| Some(cx.target_of(key)) != transaction.target);
        }
        if change == Change::Finished {
            borrowing::invalidate(cx, client, borrowing::INVALIDATE_ALL);
        }
    }
    stranded.into_iter().for_each(|link| cut(cx, clients, link));
    if changes.values().any(|&change| change == Change::Finished) {
        subscriptions::move_to_current_pools(cx, clients);
    }
    cx.cache.empty();
}

/// Sees to a command that is blocked, and not in slices. Returns its link if it cannot stay.
fn follow_block(cx: &mut Context, client: &mut Client, change: Change) -> Option<ConnId> {
    let entries = &mut client.queue.entries;
    let is_task = |entry: &Entry| matches!(entry.gather, Some(Gather::Migration));
    if entries.iter().find(|entry| !entry.has(mark::PART)).is_some_and(is_task) {
        return None;
    }
    let entry = entries.iter_mut().find(|it| it.has(mark::BLOCKS) && !it.has(mark::STRICT))?;
    match change {
        Change::Begun if entry.has(mark::WRITES) => {
            let keys = keys_in(cx, entry.whole_request(cx.shell));
            let silent = std::mem::replace(&mut client.queue.silent, true);
            task::queue(cx, client, &Task::Write(Write::copy_of(keys)));
            client.queue.silent = silent;
            None
        }
        // It holds no lock, and could take an element from what is only a copy by then.
        Change::HandoverBegun if entry.has(mark::WRITES) => Some(entry.link),
        Change::Finished if !cx.pool_ids().any(|pool| pool == entry.pool) => {
            entry.trouble().lost_links = u8::MAX;
            Some(entry.link)
        }
        _ => None,
    }
}

fn cut(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    const CAUSE: &str = "it was blocked since an earlier stage of the migration";
    let Some(link) = cx.backends.links.get_mut(conn) else { return };
    // A link that is lost with tickets would count against its backend.
    let (place, tickets) = (link.place, std::mem::take(&mut link.tickets));
    replies::lose(cx, clients, conn, CAUSE);
    tickets.iter().for_each(|ticket| retry::link_lost(cx, clients, place, ticket, CAUSE));
}
