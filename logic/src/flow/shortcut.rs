//! A short way back for replies that only have to be counted and passed on. It looks a client up
//! once for a run of its replies, and counts those of one turn's requests together. Whatever is in
//! doubt is left to [`super::replies`].

use respool_abi::ConnId;

use crate::backends::link::Ticket;
use crate::clients::Clients;
use crate::clients::entry::{Entry, Reply, State, mark};
use crate::context::Context;
use crate::metrics::backends::Meter;
use crate::metrics::trip::ReplyRun;
use crate::protocol::frame::Frame;
use crate::protocol::reply::{Strings, line_length};
use crate::tenants::filter::{self, Filter};

/// Hands over whole replies from the start of `input`. Returns their length. It stops behind the
/// last reply of a client's bundles, and then also returns that client.
#[inline]
pub fn take_replies(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    meter: Meter,
    input: &[u8],
) -> (usize, Option<ConnId>) {
    let Some(link) = cx.backends.links.get_mut(conn).filter(|link| link.is_between_replies())
    else {
        return (0, None);
    };
    let (mut rest, mut strings, mut run) = (input, Strings::default(), ReplyRun::new(meter));
    let (slow_us, mut answered) = (cx.config.metrics.slow_us, None);
    'clients: while let Some(owner) = link.tickets.front().map(|ticket| ticket.client)
        && owner.0 != 0
        && !rest.is_empty()
        && let Some(client) = clients.touch(cx.shell, owner).filter(|it| it.retrying.is_empty())
    {
        while let Some(&ticket) = link.tickets.front().filter(|ticket| ticket.client == owner) {
            let entry = client.queue.entries.get(client.queue.index_of(ticket.number));
            let Some(entry) = entry.filter(|entry| is_simple(&ticket, entry)) else {
                break 'clients;
            };
            let length = match ticket.more_replies {
                0 if let Some(length) = strings.whole_at(rest) => Some(length),
                0 if matches!(rest, [b'+' | b':', ..]) => line_length(rest),
                _ if matches!(rest, [] | [b'-' | b'>', ..]) => None,
                more => Frame::first_several(rest, 1 + more).map(<[u8]>::len),
            };
            let Some((reply, after)) = length.map(|length| rest.split_at(length)) else {
                break 'clients;
            };
            let duration_us = cx.now_us.saturating_sub(entry.sent_us);
            let is_bundle = entry.has(mark::BUNDLE);
            if duration_us >= slow_us
                || (entry.filter != Filter::None && filter::may_be_packed(reply))
                || !(is_bundle || cx.metrics.keys.passes_over(reply.len()))
            {
                break 'clients;
            }
            run.add(cx.metrics, cx.shell, entry.series, duration_us, reply.len());
            link.tickets.pop_front();
            client.queue.complete(cx.shell, ticket.number, Reply::Bytes(reply));
            rest = after;
            if is_bundle && client.queue.sent == 0 {
                answered = Some(owner);
                break 'clients;
            }
        }
    }
    run.flush(cx.metrics, cx.shell);
    (input.len() - rest.len(), answered)
}

#[inline(always)]
fn is_simple(ticket: &Ticket, entry: &Entry) -> bool {
    const UNUSUAL: u32 = mark::PROBES | mark::WATCHES | mark::WATCHED | mark::BLOCKS | mark::SILENT;
    ticket.takes_next_reply()
        && entry.state == State::Sent
        && entry.trouble.is_none()
        && entry.waited_us == 0
        && !entry.has(UNUSUAL)
}
