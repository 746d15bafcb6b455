//! One place in a client's order of replies.

use std::ops::Range;

use respool_abi::{BufferId, ConnId, Host, Shell};
use serde::{Deserialize, Serialize};

use crate::backends::{NodeId, PoolId};
use crate::commands::{Admin, ShardMerge, SplitMerge, TopicKind};
use crate::flow::pull::Pull;
use crate::metrics::requests::SeriesId;
use crate::state::is_default;
use crate::tenants::filter::Filter;

pub type Marks = u32;

/// Bits of [`Entry::marks`]. They are parked as a number, so a bit's meaning never changes.
pub mod mark {
    use super::Marks;

    /// The request may change something, so it is never sent twice.
    pub const WRITES: Marks = 1 << 0;
    /// The reply is for the next `Gather` in the queue, not for the client.
    pub const PART: Marks = 1 << 1;
    /// The last of the requests that arrived together.
    pub const ENDS_BATCH: Marks = 1 << 2;
    /// `CLIENT REPLY` has turned its reply off.
    pub const SILENT: Marks = 1 << 3;
    /// It needs a link that the client has to itself.
    pub const PRIVATE: Marks = 1 << 4;
    /// The backend may take any time to answer.
    pub const BLOCKS: Marks = 1 << 5;
    /// It was sent to an unproven slot.
    pub const PROBES: Marks = 1 << 6;
    /// It names scripts by their hash.
    pub const BY_HASH: Marks = 1 << 7;
    /// It runs a script, which can make up any error.
    pub const SCRIPTED: Marks = 1 << 8;
    /// It may be done key by key while its slot is half moved.
    pub const DIVISIBLE: Marks = 1 << 9;
    /// An `EXEC` that is only right on the link that holds the client's watch.
    pub const WATCHED: Marks = 1 << 10;
    /// An error among the skipped replies is the answer.
    pub const STRICT: Marks = 1 << 11;
    /// A `WATCH`.
    pub const WATCHES: Marks = 1 << 12;
    /// A `PUBLISH` or `SPUBLISH`.
    pub const PUBLISHES: Marks = 1 << 13;
    /// A replica may answer it.
    pub const ANY_COPY: Marks = 1 << 14;
    /// It may run in any database, since a backend that is busy with a script refuses `SELECT`.
    pub const URGENT: Marks = 1 << 15;
    /// It goes over a link of the tenant's script user.
    pub const AS_SCRIPT_USER: Marks = 1 << 16;
    /// Several reads for one node, with their replies in one piece. It is never sent again.
    pub const BUNDLE: Marks = 1 << 17;
    /// The reply is for a plugin's next step, not for the client.
    pub const CAPTURED: Marks = 1 << 18;
    /// It goes over a RESP2 link, though the client speaks RESP3.
    pub const IN_RESP2: Marks = 1 << 19;
    /// A plugin is waiting until `sent_us`.
    pub const PAUSES: Marks = 1 << 20;
    /// The last of those that share a `request`, which is released when it leaves the queue.
    pub const ENDS_BUFFER: Marks = 1 << 21;
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum State {
    /// On a link.
    #[default]
    Sent,
    /// For a link, its turn or a retry.
    Waiting,
    /// For something other than a backend's reply: the control thread, another worker, the hub.
    Awaiting,
    Done,
}

/// There are many of these at a swap, hence the short names.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    #[serde(rename = "st", skip_serializing_if = "is_default")]
    pub state: State,
    #[serde(rename = "m", skip_serializing_if = "is_default")]
    pub marks: Marks,
    #[serde(rename = "p", skip_serializing_if = "is_default")]
    pub pool: PoolId,
    #[serde(rename = "s", skip_serializing_if = "is_default")]
    pub slot: u16,
    /// Kept until the reply, in case the backend refuses it.
    #[serde(rename = "q", skip_serializing_if = "is_default")]
    pub request: BufferId,
    /// Where it starts and ends in that buffer, if neighbouring entries have theirs there too.
    #[serde(rename = "b", skip_serializing_if = "is_default")]
    pub span: (u32, u32),
    /// A gather has the client's request here instead, for the slow log.
    #[serde(rename = "r", skip_serializing_if = "is_default")]
    pub reply: BufferId,
    /// How many of the request's commands come before the one whose reply counts.
    #[serde(rename = "k", skip_serializing_if = "is_default")]
    pub skip: u32,
    #[serde(rename = "l", skip_serializing_if = "is_default")]
    pub link: ConnId,
    /// With a series, it is when the command arrived until it is sent.
    #[serde(rename = "t", skip_serializing_if = "is_default")]
    pub sent_us: u64,
    /// How long before `sent_us` the command arrived.
    #[serde(rename = "w", skip_serializing_if = "is_default")]
    pub waited_us: u32,
    /// Where its reply is counted, if that is the reply to a client's command.
    #[serde(rename = "c", skip_serializing_if = "is_default")]
    pub series: SeriesId,
    #[serde(rename = "x", skip_serializing_if = "Option::is_none")]
    pub trouble: Option<Box<Trouble>>,
    /// Makes one reply from the `PART`s before it.
    #[serde(rename = "g", skip_serializing_if = "Option::is_none")]
    pub gather: Option<Gather>,
    #[serde(rename = "f", skip_serializing_if = "is_default")]
    pub filter: Filter,
}

/// What only a request that did not go through at once needs.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trouble {
    /// When to stop trying. Zero until something is in the way.
    pub deadline_us: u64,
    pub not_before_us: u64,
    pub refusals: u8,
    pub lost_links: u8,
    /// Where an `ASK` sent it.
    pub asked_to: Option<NodeId>,
    /// The last refusal or failure, for the error if it never goes through.
    pub cause: String,
    pub key_by_key: Option<KeyByKey>,
    pub pull: Option<Pull>,
    /// The stamp under which it was last denied, and when that first happened.
    pub denied: (u64, u64),
    /// The denial, until it is sent again.
    pub denial: String,
}

/// A multi-key request that is being done one key at a time.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct KeyByKey {
    pub whole: BufferId,
    /// Where the next key starts in `whole`.
    pub offset: usize,
    pub keys_done: usize,
    pub values: BufferId,
    pub sum: i64,
}

/// How to make a reply from parts. The entry's `request` holds what else that takes.
#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Gather {
    /// For `Values`, `request` has each key's part as four bytes.
    Split(SplitMerge),
    /// `request` has, as two bytes each, the keys' places in the order sent, and then the request.
    Bundle {
        keys: u16,
    },
    Shards(ShardMerge),
    Scan {
        shard: u32,
        shards: u32,
    },
    Select {
        database: u32,
    },
    /// `request` has the queued commands.
    Exec,
    Info,
    ConfigGet,
    ScriptLoad,
    Publish(TopicKind),
    CountSubscribers(TopicKind),
    Admin(Admin),
    ClientList,
    ClientKill,
    /// The one part, for the sake of the filter.
    Pass,
    /// A step of the client's `Walk`.
    Walk,
    /// `CLIENT TRACKING`, which waited for a link to each shard.
    Tracking,
    /// `COMMAND`, to which the plugins' commands are added.
    Describe,
    /// A step that has no parts, and waits for the `CAPTURED` entries before it.
    Plugin(PluginRun),
    /// `request` has a migration's task, and in the end its reply.
    Migration,
}

/// How far a plugin's command has come.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct PluginRun {
    /// The id of the version that it began on.
    pub plugin: u32,
    pub command: u8,
    pub steps: u16,
    /// It has said that it makes no further calls.
    pub last: bool,
    /// It is declared to write.
    pub writes: bool,
    /// Some of the calls that it waits for may write.
    pub calls_write: bool,
    pub has_written: bool,
}

impl Entry {
    #[inline]
    pub fn to_slot(pool: PoolId, slot: u16, marks: Marks) -> Self {
        Self { pool, slot, marks, ..Self::default() }
    }

    #[inline]
    pub fn has(&self, marks: Marks) -> bool {
        self.marks & marks != 0
    }

    /// Keeps the time that the command has taken so far.
    pub fn set_sent(&mut self, link: ConnId, now_us: u64) {
        if self.series != 0 {
            let more_us = now_us.saturating_sub(self.sent_us).try_into().unwrap_or(u32::MAX);
            self.waited_us = self.waited_us.saturating_add(more_us);
        }
        (self.state, self.link, self.sent_us) = (State::Sent, link, now_us);
    }

    pub fn trouble(&mut self) -> &mut Trouble {
        self.trouble.get_or_insert_default()
    }

    pub fn asked_to(&self) -> Option<NodeId> {
        self.trouble.as_ref()?.asked_to
    }

    pub fn key_by_key(&self) -> Option<&KeyByKey> {
        self.trouble.as_ref()?.key_by_key.as_ref()
    }

    #[inline]
    pub fn shares_buffer(&self) -> bool {
        self.span.1 != 0
    }

    /// The part of `request` that is sent.
    pub fn request_range(&self, shell: &Shell) -> Range<usize> {
        match self.span {
            (_, 0) => 0..shell.buffer(self.request).len(),
            (start, end) => start as usize..end as usize,
        }
    }

    /// All of the request, also while only one key of it is on its way.
    pub fn whole_request<'s>(&self, shell: &'s Shell) -> &'s [u8] {
        match self.key_by_key() {
            Some(progress) => shell.buffer(progress.whole),
            None => shell.buffer(self.request).get(self.request_range(shell)).unwrap_or_default(),
        }
    }

    /// Releases all that is its own, but for the reply.
    #[inline]
    pub fn release_request(&mut self, shell: &mut Shell) {
        if !self.shares_buffer() {
            shell.release(std::mem::take(&mut self.request));
        }
        if let Some(progress) = self.trouble.take().and_then(|trouble| trouble.key_by_key) {
            shell.release(progress.whole);
            shell.release(progress.values);
        }
    }
}

/// A reply that is either still in the link's input, or was put together in a buffer.
#[derive(Clone, Copy)]
pub enum Reply<'a> {
    Bytes(&'a [u8]),
    Held(BufferId),
}

impl<'a> Reply<'a> {
    #[inline]
    pub fn bytes<'s>(self, shell: &'s Shell) -> &'s [u8]
    where
        'a: 's,
    {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Held(buffer) => shell.buffer(buffer),
        }
    }

    #[inline]
    pub fn keep(self, shell: &mut Shell) -> BufferId {
        match self {
            Self::Bytes(bytes) => shell.hold(bytes),
            Self::Held(buffer) => buffer,
        }
    }

    pub fn append_to(self, shell: &mut Shell, buffer: BufferId) {
        match self {
            Self::Bytes(bytes) => shell.append(buffer, bytes),
            Self::Held(_) => {
                let bytes = self.into_vec(shell);
                shell.append(buffer, &bytes);
            }
        }
    }

    pub fn into_vec(self, shell: &mut Shell) -> Vec<u8> {
        let bytes = self.bytes(shell).to_vec();
        self.discard(shell);
        bytes
    }

    pub fn discard(self, shell: &mut Shell) {
        if let Self::Held(buffer) = self {
            shell.release(buffer);
        }
    }
}
