//! A short way in for *simple* requests: those with one key that go to its primary as they are,
//! or with a tenant's prefix. It asks once for a client's batch, and once for a run of the same
//! command, what [`super::handle`] asks for each request. Whatever is in doubt is left to that, so
//! nothing here makes an error or a reply.

use super::forward;
use super::tenancy::{self, filters, login};
use crate::backends::PoolId;
use crate::backends::link::Ticket;
use crate::clients::Client;
use crate::clients::entry::{Entry, Marks, mark};
use crate::clients::session::Replies;
use crate::commands::Command;
use crate::context::Context;
use crate::flow::dispatch;
use crate::metrics::keys;
use crate::metrics::trip::Counter;
use crate::protocol::request::{Head, Request, RequestScanner};
use crate::tenants::filter::Filter;

/// Takes in up to `most` simple requests from the start of `input`, for a client that has no
/// obstacle. Returns how many, and their length.
#[inline]
pub fn take_requests(
    cx: &mut Context,
    client: &mut Client,
    scanner: &mut RequestScanner,
    input: &[u8],
    most: usize,
) -> (usize, usize) {
    let Some(pool) = only_pool(cx, client) else { return (0, 0) };
    let most = most.min(cx.config.limits.client_requests - client.queue.entries.len());
    // A request that is larger has to run alone.
    let input = &input[..input.len().min(dispatch::LARGE_REQUEST_BYTES)];
    cx.with_buffer(|cx, prefixed| {
        let mut batch = Batch { pool, count: 0, length: 0, prefixed, stored: 0 };
        batch.take(cx, client, scanner, input, most);
        let stored = if cx.prefix().is_empty() { input } else { batch.prefixed };
        client.queue.hold_requests(cx.shell, batch.count, &stored[..batch.stored]);
        (batch.count, batch.length)
    })
}

/// The pool that has all the client's keys, if nothing about either needs a closer look.
#[inline]
fn only_pool(cx: &Context, client: &mut Client) -> Option<PoolId> {
    let (session, pool) = (&client.session, cx.pool());
    let is_simple = !client.progress.has_begun()
        && client.transaction.is_none()
        && session.tracking.is_none()
        && session.replies == Replies::On
        && !session.is_subscribed()
        && !login::is_stranger(cx, session)
        && cx.tenant.is_none_or(|tenant| tenant.stores_as_sent())
        && cx.cache_rules().is_none()
        && !cx.config.has_pool_limits
        && cx.routes.migration.is_none()
        && cx.routes.pools.len() == 1
        && pool.kind.is_some()
        && pool.config.moving().is_none();
    (is_simple && dispatch::is_clear(cx, client)).then(|| cx.pool_id())
}

/// The requests that have been taken in so far.
struct Batch<'a> {
    pool: PoolId,
    count: usize,
    length: usize,
    /// Their stored form, if the tenant has a prefix.
    prefixed: &'a mut Vec<u8>,
    /// Their length as they are stored.
    stored: usize,
}

/// What requests with the same head have in common.
#[derive(Clone, Copy)]
struct Run<'a> {
    command: &'a Command,
    marks: Marks,
    filter: Filter,
    counter: Counter,
}

impl Batch<'_> {
    #[inline(always)]
    fn take(
        &mut self,
        cx: &mut Context,
        client: &mut Client,
        scanner: &mut RequestScanner,
        input: &[u8],
        most: usize,
    ) -> Option<()> {
        let limits = cx.config.limits.request;
        client.queue.silent = false;
        loop {
            let head = Head::of(&input[self.length..])?;
            let (command, mut known) = (cx.commands.find_simple(&head)?, None);
            loop {
                let rest = &input[self.length..];
                let request = scanner.scan_after(&head, rest, &mut client.progress, limits)?;
                let run = match &known {
                    Some(run) => run,
                    None => known.insert(self.begin_run(cx, client, command, &request)?),
                };
                self.send(cx, client, run, &request)?;
                (self.count < most).then_some(())?;
                if !input[self.length..].starts_with(head.bytes) {
                    break;
                }
            }
        }
    }

    #[inline(always)]
    fn begin_run<'c>(
        &self,
        cx: &mut Context,
        client: &Client,
        command: &'c Command,
        request: &Request,
    ) -> Option<Run<'c>> {
        let marks = forward::marks_for(cx, client, command)
            | forward::copy_mark(cx, client, command, (self.pool, 0));
        let filter = match cx.tenant {
            Some(tenant) if !tenant.rules.allows(command, request) => return None,
            Some(tenant) => filters::choose(tenant, command, request),
            None => Filter::None,
        };
        (marks & !mark::WRITES == 0 && matches!(filter, Filter::None | Filter::Values)).then(|| {
            Run { command, marks, filter, counter: Counter::of(cx, client, Some(command), request) }
        })
    }

    /// `None` leaves the request to the general way, and ends the batch.
    #[inline(always)]
    fn send(
        &mut self,
        cx: &mut Context,
        client: &mut Client,
        run: &Run,
        request: &Request,
    ) -> Option<()> {
        let (key, stored) = match cx.prefix() {
            [] => (request.arg(1), request.bytes),
            prefix => {
                let key = tenancy::append_prefixed(prefix, request, self.prefixed);
                (&self.prefixed[key], &self.prefixed[self.stored..])
            }
        };
        let pool = cx.backends.pool(self.pool);
        let slot = pool.slot_of(key);
        let conn = pool.node(pool.slots.proven_owner(slot)?).shared_link(client.session.profile)?;
        cx.backends.links.get(conn).filter(|link| link.is_ready())?;
        // Last, since it charges for the request.
        cx.tenant.is_none_or(|it| tenancy::admits(cx, it, run.command, request)).then_some(())?;
        let entry = Entry {
            span: (self.stored as u32, (self.stored + stored.len()) as u32),
            series: run.counter.series,
            filter: run.filter,
            ..Entry::to_slot(self.pool, slot, run.marks)
        };
        dispatch::send_now(cx, client, entry, Ticket::default(), conn, stored);
        self.stored += stored.len();
        run.counter.count(request);
        keys::note_request(cx, client, run.command, request);
        (self.count, self.length) = (self.count + 1, self.length + request.bytes.len());
        Some(())
    }
}
