//! The values that cross the boundary. Their names, fields and order are all part of the ABI.

use abi_stable::StableAbi;
use abi_stable::std_types::{RSlice, RStr, RString, RVec};
use serde::{Deserialize, Serialize};

/// A connection of one worker. The id of a closed connection is never valid again, and calls
/// that name it do nothing. Zero is no connection.
#[repr(transparent)]
#[derive(
    StableAbi,
    Serialize,
    Deserialize,
    Clone,
    Copy,
    Debug,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
)]
#[serde(transparent)]
pub struct ConnId(pub u64);

impl ConnId {
    /// A small number that no other open connection of the worker has, for indexing a table.
    #[inline]
    pub fn index(self) -> usize {
        self.0 as u32 as usize
    }
}

/// Bytes that the shell keeps for the logic of one worker. Zero is no buffer, and reads as empty.
#[repr(transparent)]
#[derive(StableAbi, Serialize, Deserialize, Clone, Copy, Debug, Default, PartialEq, Eq)]
#[serde(transparent)]
pub struct BufferId(pub u32);

impl BufferId {
    pub const NONE: Self = Self(0);

    #[inline]
    pub fn is_none(&self) -> bool {
        self.0 == 0
    }
}

/// What the shell tells an instance.
#[repr(u8)]
#[derive(StableAbi, Clone, Copy, Debug)]
pub enum Event<'a> {
    /// The instance serves from now on: at start-up, after a swap, or in place of one that panicked.
    Started,
    /// A listener accepted `conn`, which made `open` accepted connections in the whole process.
    Accepted { conn: ConnId, open: u64 },
    /// A `connect` succeeded.
    Connected { conn: ConnId },
    /// All of the connection's unconsumed input. The handler returns how much of it is consumed,
    /// and is shown the rest again when more arrives or on `redeliver`.
    Data { conn: ConnId, bytes: RSlice<'a, u8> },
    /// The output is empty. Sent once for each `watch_drain`.
    Drained { conn: ConnId },
    /// No more input will come. The peer may still be reading; if it is not, output is dropped.
    InputEnded { conn: ConnId },
    /// The connection broke or could not be made. Not sent after the logic's own `close`.
    Closed { conn: ConnId, reason: RStr<'a> },
    /// A timer is due.
    Timer { token: u64 },
    /// A worker, perhaps this one, called `post`.
    Message { from: u32, bytes: RSlice<'a, u8> },
    /// The answer to `ask`: the service's reply if `ok`, otherwise the cause as text.
    Answer { token: u64, ok: bool, bytes: RSlice<'a, u8> },
    /// The process is stopping. The shell reads no more from accepted connections, and closes
    /// each once it is not busy.
    Stopping,
    /// Everything that was ready has been delivered. Output is sent after this.
    TurnEnded,
}

/// Facts about a connection.
#[repr(C)]
#[derive(StableAbi, Clone, Debug, Default)]
pub struct ConnInfo {
    /// Counts accepted connections from 1, across all workers. Zero for one made by `connect`.
    pub serial: u64,
    /// Which `[[listener]]` accepted it, from 0.
    pub listener: u32,
    /// `IP:PORT`, `[IPv6]:PORT` or `unix:PATH`.
    pub peer: RString,
    pub local: RString,
    pub opened_us: u64,
    pub last_input_us: u64,
    pub last_output_us: u64,
    /// Received and not consumed.
    pub input_bytes: u64,
    /// Written and not sent.
    pub output_bytes: u64,
    pub received_bytes: u64,
    pub sent_bytes: u64,
    /// The peer's own TLS certificate, in DER form. Empty if it has shown none.
    pub certificate: RVec<u8>,
}

/// A record that all workers share.
#[repr(C)]
#[derive(StableAbi, Clone, Debug, Default)]
pub struct SharedRecord {
    /// Rises with every change. Zero means that there is no such record.
    pub revision: u64,
    pub bytes: RVec<u8>,
}

#[repr(u8)]
#[derive(StableAbi, Clone, Copy, Debug, PartialEq, Eq)]
pub enum Level {
    Error,
    Warn,
    Info,
    Debug,
}

/// What a library says of itself.
#[repr(C)]
#[derive(StableAbi, Clone, Debug)]
pub struct Description {
    pub version: RString,
    /// The oldest and newest state version, of records and parked work, that it reads.
    pub reads_state_from: u32,
    pub reads_state_to: u32,
    pub writes_state: u32,
}

impl Description {
    pub fn reads_state(&self, version: u32) -> bool {
        (self.reads_state_from..=self.reads_state_to).contains(&version)
    }
}

/// A name and its value. It has no `Debug`, as the value may be a secret.
#[repr(C)]
#[derive(StableAbi, Serialize, Deserialize, Clone, PartialEq, Eq)]
pub struct Pair {
    pub name: RString,
    pub value: RString,
}

/// The configuration, as the shell read it.
#[repr(C)]
#[derive(StableAbi, Serialize, Deserialize, Clone, Default, PartialEq, Eq)]
pub struct Settings {
    /// Where `text` came from, for error messages.
    pub origin: RString,
    /// The whole TOML file, the shell's own tables included, so that line numbers are right.
    pub text: RString,
    /// Command-line flags that are the logic's to interpret, without their dashes.
    pub flags: RVec<Pair>,
    /// The values of the file's `{ file = "PATH" }` and `{ env = "NAME" }`, as `file:PATH` and
    /// `env:NAME`.
    pub secrets: RVec<Pair>,
}

/// Where an instance will run.
#[repr(C)]
#[derive(StableAbi, Clone, Copy, Debug)]
pub struct Placement {
    pub worker: u32,
    pub workers: u32,
    /// How many connections of all kinds the process has descriptors for.
    pub max_connections: u64,
    pub random_seed: u64,
}
