//! A client's replies, in the order of its requests.

use std::collections::VecDeque;

use respool_abi::{BufferId, ConnId, Host, Shell};
use serde::{Deserialize, Serialize};

use super::entry::{Entry, Marks, Reply, State, mark};
use crate::metrics::trip::Answer;
use crate::state::is_default;

/// An entry's number is how many came before it, wrapping round.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Queue {
    pub conn: ConnId,
    pub entries: VecDeque<Entry>,
    /// The number of the front entry.
    first: u32,
    /// Entries that are `Sent`.
    #[serde(skip_serializing_if = "is_default")]
    pub sent: usize,
    /// Of replies that wait for their turn.
    #[serde(skip_serializing_if = "is_default")]
    pub held_bytes: usize,
    /// No less than what the shell has yet to send.
    #[serde(skip_serializing_if = "is_default")]
    pub output_bytes: usize,
    /// Of replies that have not been charged to the tenant yet.
    #[serde(skip_serializing_if = "is_default")]
    pub received_bytes: usize,
    /// In this turn, the reply went out that ends a batch.
    #[serde(skip_serializing_if = "is_default")]
    pub batch_answered: bool,
    /// While it is set, replies collect here and do not go to the connection.
    #[serde(skip_serializing_if = "is_default")]
    pub outbox: BufferId,
    /// The replies to a plugin's calls, so far. They count as held.
    #[serde(skip_serializing_if = "is_default")]
    pub captured: BufferId,
    /// What is being queued is a plugin's call.
    #[serde(skip)]
    pub capturing: bool,
    /// The command being taken in gets no reply.
    #[serde(skip)]
    pub silent: bool,
    /// What the command being taken in was answered with.
    #[serde(skip)]
    pub answer: Answer,
    /// How many entries at the front are finished parts. A cache.
    #[serde(skip)]
    parts_done: usize,
}

impl Queue {
    pub fn new(conn: ConnId) -> Self {
        Self { conn, ..Self::default() }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.entries.is_empty()
    }

    /// What the client costs in replies that it has not taken.
    pub fn unsent_bytes(&self) -> usize {
        self.held_bytes + self.output_bytes
    }

    #[inline]
    pub fn number_at(&self, index: usize) -> u32 {
        self.first.wrapping_add(index as u32)
    }

    #[inline]
    pub fn next_number(&self) -> u32 {
        self.number_at(self.entries.len())
    }

    /// Whether every entry before this number has left the queue.
    #[inline]
    pub fn has_passed(&self, number: u32) -> bool {
        !(1..=self.entries.len()).contains(&self.index_of(number))
    }

    #[inline]
    pub fn index_of(&self, number: u32) -> usize {
        number.wrapping_sub(self.first) as usize
    }

    #[inline]
    pub fn get_mut(&mut self, number: u32) -> Option<&mut Entry> {
        self.entries.get_mut(self.index_of(number))
    }

    /// The index of the first entry that may be unfinished.
    pub fn first_open(&self) -> usize {
        self.parts_done
    }

    #[inline(always)]
    pub fn push(&mut self, mut entry: Entry) -> u32 {
        entry.marks |= if self.silent { mark::SILENT } else { 0 };
        entry.marks |= self.capture_mark();
        self.sent += usize::from(entry.state == State::Sent);
        self.entries.push_back(entry);
        self.number_at(self.entries.len() - 1)
    }

    /// Keeps the requests of the last `count` entries, whose spans are in `requests`.
    #[inline]
    pub fn hold_requests(&mut self, shell: &mut Shell, count: usize, requests: &[u8]) {
        let Some(last) = self.entries.back_mut().filter(|_| count > 0) else { return };
        last.marks |= mark::ENDS_BUFFER;
        let buffer = shell.hold(requests);
        self.entries.iter_mut().rev().take(count).for_each(|entry| entry.request = buffer);
    }

    /// Puts an entry that is not on a link ahead of all others, which keep their numbers.
    pub fn push_front(&mut self, entry: Entry) {
        (self.first, self.parts_done) = (self.first.wrapping_sub(1), 0);
        self.entries.push_front(entry);
    }

    /// Answers the command being taken in.
    #[inline]
    pub fn reply(&mut self, shell: &mut Shell, bytes: &[u8]) {
        if self.silent {
            self.answer = Answer { bytes: 0, ..Answer::of(bytes) };
        } else {
            self.append(shell, bytes);
        }
    }

    /// Sends bytes after every reply that is owed so far.
    #[inline]
    pub fn append(&mut self, shell: &mut Shell, bytes: &[u8]) {
        self.answer = Answer::of(bytes);
        if self.is_empty() && !self.capturing {
            return self.send_now(shell, bytes);
        }
        self.held_bytes += bytes.len();
        let reply = shell.hold(bytes);
        let marks = self.capture_mark();
        self.entries.push_back(Entry { state: State::Done, marks, reply, ..Entry::default() });
    }

    #[inline]
    fn capture_mark(&self) -> Marks {
        if self.capturing { mark::CAPTURED } else { 0 }
    }

    fn capture(&mut self, shell: &mut Shell, reply: Reply) {
        self.held_bytes += reply.bytes(shell).len();
        match self.captured {
            BufferId::NONE => self.captured = reply.keep(shell),
            captured => reply.append_to(shell, captured),
        }
    }

    pub fn take_captured(&mut self, shell: &mut Shell) -> Vec<u8> {
        let replies = Reply::Held(std::mem::take(&mut self.captured)).into_vec(shell);
        self.held_bytes -= replies.len();
        replies
    }

    /// Sends bytes ahead of the replies that are owed.
    #[inline]
    pub fn send_now(&mut self, shell: &mut Shell, bytes: &[u8]) {
        if self.outbox.is_none() {
            self.output_bytes = shell.write(self.conn, bytes);
        } else {
            self.collect(shell, Reply::Bytes(bytes));
        }
    }

    fn collect(&mut self, shell: &mut Shell, reply: Reply) {
        reply.append_to(shell, self.outbox);
        self.output_bytes = shell.buffer(self.outbox).len();
    }

    /// Finishes an entry, and sends whatever that lets out.
    #[inline(always)]
    pub fn complete(&mut self, shell: &mut Shell, number: u32, reply: Reply) {
        let index = self.index_of(number);
        let Some(entry) = self.entries.get_mut(index).filter(|entry| entry.state != State::Done)
        else {
            return reply.discard(shell);
        };
        self.sent -= usize::from(entry.state == State::Sent);
        entry.release_request(shell);
        let length = reply.bytes(shell).len();
        self.received_bytes += length;
        if index > 0 || entry.has(mark::PART) {
            self.held_bytes += length;
            (entry.state, entry.reply) = (State::Done, reply.keep(shell));
            return;
        }
        let marks = entry.marks;
        self.remove_front(shell);
        self.deliver(shell, marks, reply);
        self.deliver_ready(shell);
    }

    /// Sends the finished replies at the front, up to the first that needs gathering.
    #[inline]
    pub fn deliver_ready(&mut self, shell: &mut Shell) {
        while let Some(entry) = self.entries.front()
            && entry.state == State::Done
            && !entry.has(mark::PART)
            && entry.gather.is_none()
        {
            let (marks, reply) = (entry.marks, entry.reply);
            self.remove_front(shell);
            self.held_bytes -= shell.buffer(reply).len();
            self.deliver(shell, marks, Reply::Held(reply));
        }
    }

    /// If the front of the queue is a gather with all its parts done, moves the parts to `parts`
    /// and returns the gather. The caller releases their buffers and calls `deliver`.
    pub fn take_gather(&mut self, shell: &Shell, parts: &mut Vec<Entry>) -> Option<Entry> {
        let is_done_part = |entry: &Entry| entry.state == State::Done && entry.has(mark::PART);
        while self.entries.get(self.parts_done).is_some_and(is_done_part) {
            self.parts_done += 1;
        }
        self.entries.get(self.parts_done)?.gather?;
        for _ in 0..std::mem::take(&mut self.parts_done) {
            let part = self.pop()?;
            self.held_bytes -= shell.buffer(part.reply).len();
            parts.push(part);
        }
        self.pop()
    }

    /// Sends the reply of an entry that has left the queue.
    #[inline]
    pub fn deliver(&mut self, shell: &mut Shell, marks: Marks, reply: Reply) {
        self.batch_answered |= marks & mark::ENDS_BATCH != 0;
        match reply {
            _ if marks & mark::SILENT != 0 => reply.discard(shell),
            _ if marks & mark::CAPTURED != 0 => self.capture(shell, reply),
            Reply::Bytes(bytes) => self.send_now(shell, bytes),
            Reply::Held(_) if !self.outbox.is_none() => self.collect(shell, reply),
            Reply::Held(buffer) => self.output_bytes = shell.move_buffer(self.conn, buffer),
        }
    }

    #[inline(always)]
    fn remove_front(&mut self, shell: &mut Shell) {
        if let Some(entry) = self.pop().filter(|entry| entry.has(mark::ENDS_BUFFER)) {
            shell.release(entry.request);
        }
    }

    #[inline]
    fn pop(&mut self) -> Option<Entry> {
        self.first = self.first.wrapping_add(1);
        self.entries.pop_front()
    }

    pub fn release_all(&mut self, shell: &mut Shell) {
        shell.release(std::mem::take(&mut self.outbox));
        shell.release(std::mem::take(&mut self.captured));
        while let Some(entry) = self.entries.front_mut() {
            entry.release_request(shell);
            shell.release(entry.reply);
            self.remove_front(shell);
        }
    }
}
