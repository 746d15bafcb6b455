//! A client and its work in flight.

use respool_abi::{BufferId, ConnId, Host, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::entry::{Entry, Gather, mark};
use super::exchange::Exchange;
use super::queue::Queue;
use super::session::Session;
use crate::backends::{Place, PoolId};
use crate::conn_table::Freeze;
use crate::protocol::request::Progress;
use crate::state::{self, is_default};

/// Why a whole request is being left in the shell's input buffer.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Stall {
    #[default]
    None,
    /// The client has as many requests in flight as it may.
    Window,
    /// The request, or the one before it, must run alone.
    Alone,
    /// The client is not reading its replies.
    Output,
    /// The pool has not been reached yet.
    Pool(PoolId),
    /// The client has had its share of this turn.
    Turn,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Client {
    pub queue: Queue,
    /// The backends' epoch at which all its requests in flight were on their slots' shared
    /// links, and none was waiting. While that holds, new requests go straight out.
    #[serde(skip_serializing_if = "is_default")]
    pub clear_epoch: u64,
    /// The numbers of entries that were on a link and wait to be sent again.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub retrying: Vec<u32>,
    #[serde(skip_serializing_if = "is_default")]
    pub stall: Stall,
    /// No request is taken in until the queue is empty.
    #[serde(skip_serializing_if = "is_default")]
    pub alone: bool,
    /// It is closed when the queue is empty.
    #[serde(skip_serializing_if = "is_default")]
    pub closing: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub input_ended: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub reading_paused: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub transaction: Option<Box<Transaction>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub watch: Option<Box<Watch>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub walk: Option<Box<Walk>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub exchange: Option<Box<Exchange>>,
    /// The private links that it has borrowed, at most one per node.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub borrowed: Vec<(Place, ConnId)>,
    /// It has no connection.
    #[serde(skip_serializing_if = "is_default")]
    pub is_orphan: bool,
    /// It is in the list to be settled at the end of the turn.
    #[serde(skip_serializing_if = "is_default")]
    pub touched: bool,
    /// It is in the list to be settled when the backends change or the clock ticks.
    #[serde(skip_serializing_if = "is_default")]
    pub waiting: bool,

    #[serde(skip)]
    pub session: Session,
    #[serde(skip)]
    session_changed: bool,
    /// The place of the session's tenant in the config, once it has been looked up.
    #[serde(skip)]
    pub tenant: Option<usize>,
    /// The entries before this number may write to cached keys.
    #[serde(skip)]
    pub writing_until: Option<u32>,
    /// Its HTTP request may have done so.
    #[serde(skip)]
    pub has_written: bool,
    /// The cache's fills up to this one may be older than its own writes.
    #[serde(skip)]
    pub cache_floor: u64,
    /// Nothing has happened to it since the last look for clients to freeze.
    #[serde(skip_serializing_if = "is_default")]
    pub resting: bool,
    /// Nothing has arrived behind the request that is being taken in.
    #[serde(skip)]
    pub input_ends_here: bool,
    #[serde(skip)]
    pub progress: Progress,
    /// What the shell was last told, if this instance has told it.
    #[serde(skip)]
    busy: Option<bool>,
}

/// From MULTI to EXEC. The commands stay in the proxy until EXEC, so nothing abandoned can run.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Transaction {
    pub commands: BufferId,
    /// The pool and slot of its keys.
    pub target: Option<(PoolId, u16)>,
    /// A command was refused, so EXEC must fail.
    pub spoiled: bool,
    /// The proxy has a part in some reply.
    pub edited: bool,
    pub publishes: bool,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Watch {
    pub target: (PoolId, u16),
    /// The link on which the backend is watching. Zero until the first WATCH has succeeded.
    pub link: ConnId,
    /// The keys were found by following an `ASK`.
    pub asked: bool,
    /// The watch was lost or split over two nodes, so EXEC must answer as if a key had changed.
    pub broken: bool,
}

/// A walk over the keys of a namespace.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Walk {
    pub purpose: Purpose,
    pub pattern: ByteBuf,
    pub prefix_bytes: usize,
    /// The client's own, to return to.
    pub home_database: u32,
    /// The shards whose lists of databases are on their way.
    pub databases_of: Vec<(PoolId, u16)>,
    /// Each shard and database that is left. The last is being scanned.
    pub stops: Vec<((PoolId, u16), u32)>,
    pub count: u64,
    pub names: BufferId,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    #[default]
    Count,
    List,
    Pick,
    Delete,
}

impl Client {
    pub fn new(conn: ConnId, session: Session) -> Self {
        Self { queue: Queue::new(conn), session, ..Self::default() }
    }

    #[inline]
    pub fn conn(&self) -> ConnId {
        self.queue.conn
    }

    #[inline]
    pub fn resp3(&self) -> bool {
        self.session.profile.resp3
    }

    /// Gives a resumed client what is not parked.
    pub fn revive(&mut self, session: Session) {
        self.session = session;
        // The last generation may have had no cache, and so no note of what writes.
        self.note_write();
    }

    /// What is in the queue may write to cached keys.
    pub fn note_write(&mut self) {
        (self.writing_until, self.has_written) = (Some(self.queue.next_number()), true);
    }

    /// The session, to change it.
    pub fn edit_session(&mut self) -> &mut Session {
        self.session_changed = true;
        &mut self.session
    }

    #[inline]
    pub fn needs_parking(&self) -> bool {
        self.has_work() || self.touched || self.waiting
    }

    /// Whether it could not be rebuilt from its record.
    #[inline]
    fn has_work(&self) -> bool {
        !self.queue.is_empty()
            || self.stall != Stall::None
            || self.closing
            || self.input_ended
            || self.reading_paused
            || self.transaction.is_some()
            || self.watch.is_some()
            || self.exchange.is_some()
            || !self.borrowed.is_empty()
    }

    /// Tells the shell what it needs to carry the client through a swap or a panic.
    #[inline]
    pub fn checkpoint(&mut self, shell: &mut Shell) {
        if std::mem::take(&mut self.session_changed) {
            self.session.save(shell, self.conn());
        }
        // After a panic a subscriber would have missed messages, so it is better closed.
        let busy = self.has_work() || self.session.is_subscribed();
        if self.busy.replace(busy) != Some(busy) {
            shell.set_busy(self.conn(), busy);
        }
    }

    /// The bytes of all the buffers that the shell holds for it.
    pub fn held_bytes(&self, shell: &Shell) -> usize {
        let owns = |entry: &&Entry| !entry.shares_buffer() || entry.has(mark::ENDS_BUFFER);
        let requests = self.queue.entries.iter().filter(owns).map(|entry| entry.request);
        let buffers = requests.chain(self.queue.entries.iter().map(|entry| entry.reply));
        let queued = self.transaction.as_ref().map(|transaction| transaction.commands);
        buffers
            .chain(queued)
            .chain([self.queue.captured])
            .chain(self.walk.as_ref().map(|walk| walk.names))
            .chain(self.exchange.iter().flat_map(|it| [it.target, it.content, self.queue.outbox]))
            .map(|buffer| shell.buffer(buffer).len())
            .sum()
    }

    pub fn runs_plugin(&self, id: u32) -> bool {
        let runs =
            |entry: &Entry| matches!(entry.gather, Some(Gather::Plugin(run)) if run.plugin == id);
        self.queue.entries.iter().any(runs)
    }

    pub fn is_blocked(&self) -> bool {
        self.alone && self.queue.entries.iter().any(|entry| entry.has(mark::BLOCKS))
    }
}

/// With its session, since there is no shell at hand when it is thawed.
impl Freeze for Client {
    fn freeze(&self) -> Vec<u8> {
        state::encode(&(self, &self.session))
    }

    fn thaw(bytes: &[u8]) -> Result<Box<Self>, String> {
        let (mut client, session): (Box<Self>, _) = state::decode(bytes)?;
        client.revive(session);
        Ok(client)
    }
}
