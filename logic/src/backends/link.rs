//! A connection to a backend, and the replies that it owes.

use std::collections::{BTreeSet, VecDeque};

use respool_abi::{BufferId, ConnId, Host, Shell};
use serde::{Deserialize, Serialize};

use super::Place;
use crate::config::Login;
use crate::conn_table::{ConnTable, Freeze, Frozen};
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::reply::ReplyScanner;
use crate::state::{self, is_default};

/// The state of a connection that decides what a command does and how its reply looks.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Profile {
    #[serde(skip_serializing_if = "is_default")]
    pub database: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub resp3: bool,
    /// A tenant's script user, or zero for the pool's own.
    #[serde(skip_serializing_if = "is_default")]
    pub user: u64,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Role {
    #[default]
    Shared,
    /// Lent to one client at a time, for WATCH, blocking commands and tracking.
    Private,
    /// Carries the subscriptions of all the worker's clients.
    Subscriber,
    /// Hears which cached keys have changed.
    Tracker,
}

/// Why the proxy sent a command of its own.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Errand {
    /// Nobody wants the reply.
    #[default]
    Ignore,
    /// No client's command is sent until it has succeeded.
    Setup,
    /// Like `Setup`, but `BUSY` passes too: `SCRIPT KILL` has to get through.
    Greet,
    Slots,
    ServerInfo,
    Commands,
    /// Finds out whether our user may run transactions.
    TryMulti,
    /// Makes a node say where a key is.
    Locate,
    Replication,
    /// Questions to a sentinel about the group with this index.
    FailoverEpoch(u16),
    PrimaryAddress(u16),
    OtherSentinels(u16),
    /// The three steps of sampling for quotas.
    Databases,
    SamplePage,
    SampleSize,
    /// The two requests of the cache's fill with the ticket's number.
    CacheTtl,
    CacheFill,
    TrackerPing,
    /// The steps of logging in for an epoch. The second has the epoch's low bits.
    EnterEpoch,
    FindOpened(u16),
    CheckEpoch,
    ListEpochs,
    /// Moves the keys of a request of the ticket's client.
    Pull,
    /// Asks for tokens of a fleet-wide limit.
    Lease,
}

impl Errand {
    pub fn is_about_epochs(self) -> bool {
        matches!(self, Self::EnterEpoch | Self::FindOpened(_) | Self::CheckEpoch | Self::ListEpochs)
    }

    pub fn is_setup(self) -> bool {
        matches!(self, Self::Setup | Self::Greet | Self::CheckEpoch | Self::ListEpochs)
    }

    pub fn is_sampling(self) -> bool {
        matches!(self, Self::Databases | Self::SamplePage | Self::SampleSize)
    }
}

/// Stands for one request on a link. There are many at a swap, hence the short names.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Ticket {
    /// Zero for an errand other than a pull.
    #[serde(rename = "c")]
    pub client: ConnId,
    /// The entry in the client's queue.
    #[serde(rename = "n")]
    pub number: u32,
    /// Replies that come before the one that counts: `ASKING`'s, `MULTI`'s and each `QUEUED`.
    #[serde(rename = "s", skip_serializing_if = "is_default")]
    pub skip: u32,
    /// Replies after the first that are taken together with it.
    #[serde(rename = "m", skip_serializing_if = "is_default")]
    pub more_replies: u16,
    #[serde(rename = "e", skip_serializing_if = "is_default")]
    pub errand: Errand,
    /// No request was written for it. It takes the reply of the fill before it.
    #[serde(rename = "h", skip_serializing_if = "is_default")]
    pub shares: bool,
}

impl Ticket {
    /// Whether the next reply on the link is the answer to a client's request.
    #[inline]
    pub fn takes_next_reply(&self) -> bool {
        self.skip == 0 && self.errand == Errand::Ignore && !self.shares
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Link {
    pub conn: ConnId,
    pub place: Place,
    #[serde(skip_serializing_if = "is_default")]
    pub profile: Profile,
    #[serde(skip_serializing_if = "is_default")]
    pub role: Role,
    /// The client that a private link is lent to.
    #[serde(skip_serializing_if = "is_default")]
    pub borrower: ConnId,
    pub tickets: VecDeque<Ticket>,
    #[serde(skip_serializing_if = "is_default")]
    pub setup_left: u32,
    pub was_ready: bool,
    /// `Backends::stamp` when it last logged in.
    #[serde(skip_serializing_if = "is_default")]
    pub stamp: u64,
    /// The stamp of the replies that are arriving, and when the backend accepted that login.
    #[serde(skip_serializing_if = "is_default")]
    pub checked: (u64, u64),
    /// The server has only users of earlier epochs, as after a start from an old file.
    #[serde(skip_serializing_if = "is_default")]
    pub is_ahead: bool,
    /// How many logins in a row were shut out.
    #[serde(skip_serializing_if = "is_default")]
    pub denials: u8,
    /// It has owed a reply for a whole timeout without a sign of life.
    #[serde(skip_serializing_if = "is_default")]
    pub stalled: bool,
    /// It takes no new requests, and is closed when it owes nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub draining: bool,
    /// Its client is in a blocking command, so silence means nothing.
    #[serde(skip_serializing_if = "is_default")]
    pub blocked: bool,
    /// The backend remembers what was read on it while tracking, and would report those keys to
    /// the next borrower that tracks.
    #[serde(skip_serializing_if = "is_default")]
    pub has_tracked: bool,
    /// The last sign of life, or when it began to owe a reply.
    pub heard_us: u64,
    /// How much had been sent when it was last checked for silence.
    #[serde(skip_serializing_if = "is_default")]
    pub sent_bytes: u64,
    /// Of clients' requests, until a reply adds them to the metrics.
    #[serde(skip_serializing_if = "is_default")]
    pub uncounted_bytes: usize,

    #[serde(skip_serializing_if = "is_default")]
    pub scanner: ReplyScanner,
    /// The start of a reply that is still arriving.
    #[serde(skip_serializing_if = "is_default")]
    pub partial: BufferId,
    /// That reply is too large for any client, and is being dropped.
    #[serde(skip_serializing_if = "is_default")]
    pub discarding: bool,
    /// A fill's reply, while tickets that share it are still at the front.
    #[serde(skip_serializing_if = "is_default")]
    pub shared_reply: BufferId,
    /// The first error among the replies that the front ticket has skipped.
    #[serde(skip_serializing_if = "is_default")]
    pub skipped_error: BufferId,

    /// Scripts that were loaded over this link. A cache.
    #[serde(skip)]
    pub scripts: LoadedScripts,
}

#[derive(Default)]
pub struct LoadedScripts {
    pub flushes: u64,
    pub hashes: BTreeSet<[u8; 40]>,
}

impl Link {
    /// Whether clients' commands may be sent.
    #[inline]
    pub fn is_ready(&self) -> bool {
        self.setup_left == 0 && !self.stalled
    }

    /// Whether nothing of the front ticket's replies has arrived.
    #[inline]
    pub fn is_between_replies(&self) -> bool {
        self.scanner == ReplyScanner::default() && self.skipped_error.is_none() && !self.blocked
    }

    /// It blocks, watches or tracks, so its silence says nothing.
    pub fn may_be_silent(&self) -> bool {
        self.blocked || (self.tickets.is_empty() && self.borrower != ConnId::default())
    }

    /// Notes a request that the caller writes to the connection.
    #[inline]
    pub fn expect(&mut self, ticket: Ticket, now_us: u64) {
        if self.tickets.is_empty() {
            self.heard_us = now_us;
        }
        self.tickets.push_back(ticket);
    }

    pub fn run_errand(&mut self, shell: &mut Shell, errand: Errand, words: &[impl AsRef<[u8]>]) {
        self.setup_left += u32::from(errand.is_setup());
        self.expect(Ticket { errand, ..Ticket::default() }, shell.now_us());
        shell.write(self.conn, &encoded(|out| out.command(words)));
    }

    pub fn log_in(&mut self, shell: &mut Shell, login: &Login) {
        let words = match &login.password {
            Some(password) => {
                login.username.as_deref().into_iter().chain([password.reveal()]).collect()
            }
            None => vec!["default", ""],
        };
        self.run_errand(shell, Errand::Setup, &[vec!["AUTH"], words].concat());
    }

    /// `login` is that of the profile's user.
    pub fn switch_to(&mut self, shell: &mut Shell, profile: Profile, login: &Login) {
        if profile.user != self.profile.user {
            self.log_in(shell, login);
        }
        if profile.resp3 != self.profile.resp3 {
            self.run_errand(
                shell,
                Errand::Setup,
                &["HELLO", if profile.resp3 { "3" } else { "2" }],
            );
        }
        if profile.database != self.profile.database {
            self.run_errand(shell, Errand::Setup, &["SELECT", &profile.database.to_string()]);
        }
        self.profile = profile;
    }
}

/// All of a worker's links.
#[derive(Default)]
pub struct Links {
    table: ConnTable<Link>,
    conns: BTreeSet<ConnId>,
    private: usize,
}

impl Links {
    #[inline]
    pub fn get(&self, conn: ConnId) -> Option<&Link> {
        self.table.get(conn)
    }

    #[inline]
    pub fn get_mut(&mut self, conn: ConnId) -> Option<&mut Link> {
        self.table.get_mut(conn)
    }

    pub fn insert(&mut self, link: Link) -> &mut Link {
        self.private += usize::from(link.role == Role::Private);
        self.conns.insert(link.conn);
        self.table.insert(link.conn, Box::new(link))
    }

    pub fn remove(&mut self, conn: ConnId) -> Option<Box<Link>> {
        let link = self.table.remove(conn)?;
        self.private -= usize::from(link.role == Role::Private);
        self.conns.remove(&conn);
        Some(link)
    }

    pub fn iter(&self) -> impl Iterator<Item = &Link> {
        self.conns.iter().filter_map(|&conn| self.table.get(conn))
    }

    /// All but the frozen ones, which are private and may be silent.
    pub fn awake(&self) -> impl Iterator<Item = &Link> {
        let awake = self.conns.iter().filter(|&&conn| !self.table.is_frozen(conn));
        awake.filter_map(|&conn| self.table.get(conn))
    }

    pub fn freeze_if_silent(&mut self, conn: ConnId) {
        if self.get(conn).is_some_and(|link| link.role == Role::Private && link.may_be_silent()) {
            self.table.freeze(conn);
        }
    }

    pub fn conns_where(&self, wanted: impl Fn(&Link) -> bool) -> Vec<ConnId> {
        self.iter().filter(|link| wanted(link)).map(|link| link.conn).collect()
    }

    pub fn private_count(&self) -> usize {
        self.private
    }
}

impl Freeze for Link {
    fn freeze(&self) -> Vec<u8> {
        state::encode(self)
    }

    fn thaw(bytes: &[u8]) -> Result<Box<Self>, String> {
        state::decode(bytes)
    }
}

#[derive(Serialize, Deserialize)]
struct Parked<L, F> {
    links: Vec<L>,
    frozen: F,
}

impl Serialize for Links {
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        Parked { links: self.awake().collect(), frozen: self.table.frozen() }.serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Links {
    fn deserialize<D: serde::Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let (parked, mut conns) = (Parked::<Link, Frozen>::deserialize(deserializer)?, Vec::new());
        let table = ConnTable::resume(parked.frozen, |conn| conns.push(conn));
        let table = table.map_err(serde::de::Error::custom)?;
        let mut links = Self { table, private: conns.len(), conns: conns.into_iter().collect() };
        for link in parked.links {
            links.insert(link);
        }
        Ok(links)
    }
}
