//! Follows a client's command. It is counted when it arrives. If it is not answered at once, the
//! entry that makes its reply carries its series, and is timed when that reply is ready.

use respool_abi::{Host, Shell};

use super::backends::Meter;
use super::requests::{self, Row, SeriesId, User, error_code};
use super::table::add;
use super::{Metrics, histogram, keys, slowlog, words};
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, Reply, State, mark};
use crate::commands::Command;
use crate::context::Context;
use crate::protocol::request::Request;

/// A command that is being taken in.
pub struct Arrival {
    counter: Counter,
    /// The number that its first entry gets.
    first: u32,
}

/// Where one client's uses of one command are counted.
#[derive(Clone, Copy)]
pub struct Counter {
    pub series: SeriesId,
    row: Option<Row>,
}

impl Counter {
    #[inline(always)]
    pub fn of(
        cx: &mut Context,
        client: &Client,
        command: Option<&Command>,
        request: &Request,
    ) -> Self {
        let series = requests::series(cx, User::of(cx, client), command, request);
        Self { series, row: cx.metrics.requests.row(cx.shell, series) }
    }

    #[inline(always)]
    pub fn count(self, request: &Request) {
        if let Some(row) = self.row {
            add(&row[requests::REQUESTS], 1);
            add(&row[requests::REQUEST_BYTES], request.bytes.len() as u64);
        }
    }
}

/// Counts a run of one backend's replies that have the same series and took equally long.
pub struct ReplyRun {
    meter: Meter,
    series: SeriesId,
    duration_us: u64,
    replies: u64,
    bytes: usize,
}

impl ReplyRun {
    #[inline]
    pub fn new(meter: Meter) -> Self {
        Self { meter, series: 0, duration_us: 0, replies: 0, bytes: 0 }
    }

    /// For a reply that is neither an error nor slow.
    #[inline(always)]
    pub fn add(
        &mut self,
        metrics: &mut Metrics,
        shell: &mut Shell,
        series: SeriesId,
        duration_us: u64,
        bytes: usize,
    ) {
        if (series, duration_us) != (self.series, self.duration_us) {
            self.flush(metrics, shell);
            (self.series, self.duration_us) = (series, duration_us);
        }
        (self.replies, self.bytes) = (self.replies + 1, self.bytes + bytes);
    }

    #[inline(always)]
    pub fn flush(&mut self, metrics: &mut Metrics, shell: &mut Shell) {
        let (replies, bytes) = (std::mem::take(&mut self.replies), std::mem::take(&mut self.bytes));
        if replies == 0 {
            return;
        }
        self.meter.replied_in(self.duration_us, replies, bytes);
        if let Some(row) = metrics.requests.row(shell, self.series) {
            add(&row[requests::REPLY_BYTES], bytes as u64);
            histogram::observe_several(&row[requests::DURATIONS..], self.duration_us, replies);
        }
    }
}

/// What is counted of a reply.
#[derive(Clone, Copy, Default)]
pub struct Answer {
    pub bytes: usize,
    pub error: Option<u8>,
}

impl Answer {
    #[inline]
    pub fn of(reply: &[u8]) -> Self {
        Self { bytes: reply.len(), error: error_code(reply) }
    }

    #[inline]
    fn count(self, row: Row, silent: bool) {
        add(&row[requests::REPLY_BYTES], if silent { 0 } else { self.bytes as u64 });
        self.error.inspect(|&code| add(&row[requests::ERRORS + usize::from(code)], 1));
    }
}

#[inline(always)]
pub fn arrive(
    cx: &mut Context,
    client: &mut Client,
    command: Option<&Command>,
    request: &Request,
) -> Arrival {
    let counter = Counter::of(cx, client, command, request);
    counter.count(request);
    client.queue.answer = Answer::default();
    Arrival { counter, first: client.queue.number_at(client.queue.entries.len()) }
}

impl Arrival {
    /// Its handler has returned.
    #[inline(always)]
    pub fn taken_in(self, cx: &mut Context, client: &mut Client, request: &Request) {
        match last_step(client, self.first) {
            Some(entry) => {
                entry.series = self.counter.series;
                if entry.state != State::Sent {
                    entry.sent_us = cx.now_us;
                }
                if entry.gather.is_some() {
                    entry.reply = words::keep(cx, request);
                }
            }
            None => {
                let Some(row) = self.counter.row else { return };
                client.queue.answer.count(row, false);
                histogram::observe(&row[requests::DURATIONS..], 0);
            }
        }
    }
}

/// The entry, from the number `first` on, that is still to make the command's reply. Parts and a
/// plugin's calls come before it, and requests of the proxy's own may follow.
#[inline]
fn last_step(client: &mut Client, first: u32) -> Option<&mut Entry> {
    let (start, entries) = (client.queue.index_of(first), &mut client.queue.entries);
    let index =
        (start..entries.len()).find(|&index| !entries[index].has(mark::PART | mark::CAPTURED))?;
    Some(&mut entries[index]).filter(|entry| entry.state != State::Done || entry.gather.is_some())
}

/// Finishes an entry as `Queue::complete` does, and counts its reply.
#[inline]
pub fn complete(cx: &mut Context, client: &mut Client, number: u32, reply: Reply) {
    let answer = Answer::of(reply.bytes(cx.shell));
    complete_as(cx, client, number, reply, answer);
}

/// For a caller that has looked at the reply already.
#[inline(always)]
pub fn complete_as(
    cx: &mut Context,
    client: &mut Client,
    number: u32,
    reply: Reply,
    answer: Answer,
) {
    if answer.bytes >= keys::LEAST_BIG_BYTES {
        keys::note_reply(cx, client, number, reply, answer.bytes);
    }
    if let Some(entry) = client.queue.entries.get(client.queue.index_of(number))
        && entry.series != 0
        && entry.state != State::Done
    {
        end(cx, client, entry, answer, !entry.has(mark::BLOCKS));
    }
    client.queue.complete(cx.shell, number, reply);
}

/// A gather that has left the queue has made `reply` from `parts`. If that is empty, the command
/// goes on with the entries from the number `next` on.
#[inline]
pub fn gathered(
    cx: &mut Context,
    client: &mut Client,
    entry: &Entry,
    parts: &[Entry],
    reply: &[u8],
    next: u32,
) {
    let words = entry.reply;
    if let Some(step) = last_step(client, next).filter(|_| reply.is_empty()) {
        let began_us = entry.sent_us.saturating_sub(entry.waited_us.into());
        (step.series, step.sent_us) = (entry.series, cx.now_us);
        step.waited_us = cx.now_us.saturating_sub(began_us).try_into().unwrap_or(u32::MAX);
        if step.gather.is_some() {
            step.reply = words;
            return;
        }
    } else if entry.series != 0 {
        // An upgrade takes long without anything being slow.
        let untimed = matches!(entry.gather, Some(Gather::Admin(_)))
            || parts.iter().any(|part| part.has(mark::BLOCKS));
        end(cx, client, entry, Answer::of(reply), !untimed);
    }
    cx.shell.release(words);
}

#[inline(always)]
fn end(cx: &mut Context, client: &Client, entry: &Entry, answer: Answer, timed: bool) {
    let Some(row) = cx.metrics.requests.row(cx.shell, entry.series) else { return };
    answer.count(row, entry.has(mark::SILENT));
    if timed {
        let duration_us = cx.now_us.saturating_sub(entry.sent_us) + u64::from(entry.waited_us);
        histogram::observe(&row[requests::DURATIONS..], duration_us);
        if duration_us >= cx.config.metrics.slow_us {
            add(&row[requests::SLOW], 1);
            slowlog::record(cx, client, entry, duration_us);
        }
    }
}

/// A message for a subscriber counts among the bytes that `subscribe` has brought its tenant.
pub fn pushed(cx: &mut Context, client: &Client, bytes: usize) {
    let user = User::of(cx, client);
    let series = requests::by_name(cx, user, [b"subscribe".as_slice()].into_iter());
    let row = cx.metrics.requests.row(cx.shell, series);
    row.inspect(|row| add(&row[requests::REPLY_BYTES], bytes as u64));
}
