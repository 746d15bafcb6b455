//! Commands as data: arity, flags, key positions, and how the proxy serves each.

mod data;
#[cfg(test)]
mod docs;
pub mod flags;
pub mod keys;
pub mod learned;
mod server;

use std::cell::Cell;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};

use self::flags::Flags;
use self::keys::Keys;
use crate::protocol::request::{Head, Request};

/// Enough for `container|subcommand`.
const MAX_NAME_BYTES: usize = 64;
const RECENT: usize = 16;

#[derive(Clone, Copy)]
pub struct Command {
    /// Lower case; `client|list` for a subcommand. Empty if it was learned from a backend.
    pub name: &'static str,
    /// The number of words, or, if negative, the least number.
    pub arity: i8,
    pub keys: Keys,
    pub flags: Flags,
    pub handler: Handler,
    /// A number that no other name has in this instance, by which the metrics find its series.
    /// The table gives it. With zero they go by its name, which costs a hash look-up.
    pub index: u16,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Handler {
    /// To the shard that has its keys, or to the first shard if it has none.
    Forward,
    /// Its keys may lie in several slots.
    Split(SplitMerge),
    /// To every shard.
    Everywhere(ShardMerge),
    /// Answered at once from what the proxy knows.
    Local(Local),
    /// Has subcommands. Alone it goes to the backend, for its reply or its error.
    Container,
    /// Never sent to a backend, for this reason.
    Refused(&'static str),
    /// The start of an HTTP request.
    Http,
    Admin(Admin),
    Quit,
    Reset,
    Hello,
    Select,
    Info,
    ConfigGet,
    Scan,
    Multi,
    Exec,
    Discard,
    Watch,
    Wait,
    Eval,
    ScriptLoad,
    ScriptFlush,
    Subscribe(TopicKind),
    Unsubscribe(TopicKind),
    Publish(TopicKind),
    CountSubscribers(TopicKind),
    ClientList,
    ClientKill,
    ClientReply,
    ClientTracking,
    ClientCaching,
    /// The places of an active plugin and of its command.
    Plugin {
        plugin: u8,
        command: u8,
    },
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum SplitMerge {
    Values,
    Sum,
    AllOk,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum ShardMerge {
    /// The first reply, if none is an error.
    AllAgree,
    /// The first reply that is not an error.
    AnySuccess,
    Total,
    Largest,
    /// Of integers, or of arrays of them item by item.
    Smallest,
    Concat,
    Union,
    /// Any reply that is not nil.
    Random,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Local {
    Ping,
    Echo,
    Auth,
    Role,
    Unwatch,
    WhoAmI,
    ClientId,
    ClientInfo,
    ClientGetName,
    ClientSetName,
    ClientSetInfo,
    ClientGetRedirect,
    ClientTrackingInfo,
    ClientNoEvict,
    /// `READONLY`, `READWRITE` and `ASKING`.
    ClusterNoOp,
    Cluster(ClusterView),
    ProxyHelp,
    Report(Report),
}

#[derive(Clone, Copy, PartialEq)]
pub enum Report {
    SlowlogGet,
    SlowlogLen,
    SlowlogReset,
    LatencyLatest,
    LatencyHistogram,
}

#[derive(Clone, Copy, PartialEq)]
pub enum ClusterView {
    Info,
    Slots,
    Shards,
    Nodes,
    MyId,
    KeySlot,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Admin {
    Upgrade,
    Rollback,
    Reload,
    Generations,
    Nodes,
    Tenants,
    Metrics,
    HotKeys,
    BigKeys,
    /// LOAD and UNLOAD.
    Plugin,
    PluginList,
    Migrations,
    /// SCAN, COPY and COMPARE.
    Migration,
}

#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum TopicKind {
    #[default]
    Channel,
    Pattern,
    Shard,
}

const fn command(name: &'static str, arity: i8, keys: Keys, flags: Flags) -> Command {
    Command { name, arity, keys, flags, handler: Handler::Forward, index: 0 }
}

impl Command {
    const fn via(self, handler: Handler) -> Self {
        Self { handler, ..self }
    }

    #[inline]
    pub fn has(&self, flags: Flags) -> bool {
        self.flags & flags != 0
    }

    #[inline]
    pub fn accepts(&self, words: usize) -> bool {
        let wanted = usize::from(self.arity.unsigned_abs());
        if self.arity < 0 { words >= wanted } else { words == wanted }
    }

    /// Whether running it twice could differ from running it once.
    #[inline]
    pub fn may_write(&self) -> bool {
        self.has(flags::WRITE) || !self.has(flags::READ | flags::HARMLESS)
    }

    #[inline(always)]
    pub fn blocks(&self, request: &Request) -> bool {
        self.has(flags::BLOCKING)
            && (self.keys != Keys::Streams || keys::stream_options(request).blocks)
    }

    /// Its name as Redis writes it in errors.
    pub fn full_name(&self, request: &Request) -> String {
        let words = request.args_from(0).take(1 + usize::from(self.has(flags::SUBCOMMAND)));
        String::from_utf8_lossy(&words.collect::<Vec<_>>().join(&b'|')).to_lowercase()
    }
}

/// Every command that the proxy knows without asking a backend.
pub fn built_in() -> impl Iterator<Item = Command> {
    data::COMMANDS.iter().chain(server::COMMANDS).zip(1..).map(|(&command, index)| {
        let second_word = if command.name.contains('|') { flags::SUBCOMMAND } else { 0 };
        Command { flags: command.flags | second_word, index, ..command }
    })
}

/// Finds commands by name, in any case.
#[derive(Default)]
pub struct CommandTable {
    by_name: HashMap<Box<[u8]>, Command>,
    /// In the order of `Command::index`. Empty for learned commands.
    by_index: Vec<Command>,
    /// The indexes of the commands that were last found, by the word as the client wrote it.
    recent: [Cell<(u64, u16)>; RECENT],
}

impl CommandTable {
    pub fn built_in() -> Self {
        Self {
            by_name: built_in().map(|command| (command.name.as_bytes().into(), command)).collect(),
            by_index: built_in().collect(),
            ..Self::default()
        }
    }

    /// Returns false if the name is taken.
    pub fn add(&mut self, command: Command) -> bool {
        let is_free = !self.by_name.contains_key(command.name.as_bytes());
        let command = Command { index: self.by_index.len() as u16 + 1, ..command };
        if is_free {
            self.by_name.insert(command.name.as_bytes().into(), command);
            self.by_index.push(command);
        }
        is_free
    }

    /// For an unknown subcommand, or none, this is the container.
    #[inline(always)]
    pub fn find(&self, request: &Request) -> Option<Command> {
        let command = self.by_word(request.arg(0))?;
        let is_container = command.handler == Handler::Container && request.len() > 1;
        let inner = is_container.then(|| self.by_words(request.arg(0), Some(request.arg(1))));
        Some(*inner.flatten().unwrap_or(command))
    }

    /// The command, if the request's first argument is its one key, and it only has to be forwarded.
    #[inline(always)]
    pub fn find_simple(&self, head: &Head) -> Option<&Command> {
        const SPECIAL: Flags =
            flags::BLOCKING | flags::ALONE | flags::PUBSUB | flags::SCRIPTING | flags::DESCRIBES;
        let command = self.by_word(head.name)?;
        let has_one_key = match (command.handler, command.keys) {
            (Handler::Forward, keys::ONE) => head.words > 1,
            (Handler::Split(_), keys::ALL) => head.words == 2,
            _ => false,
        };
        (has_one_key && command.accepts(head.words) && !command.has(SPECIAL)).then_some(command)
    }

    #[inline(always)]
    fn by_word(&self, word: &[u8]) -> Option<&Command> {
        if word.len() >= 8 {
            return self.by_words(word, None);
        }
        let key = word.iter().fold(1, |key, &byte| key << 8 | u64::from(byte));
        let recent =
            &self.recent[(key.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32) as usize % RECENT];
        match recent.get() {
            (known, index @ 1..) if known == key => self.by_index.get(usize::from(index) - 1),
            _ => self.by_words(word, None).inspect(|command| recent.set((key, command.index))),
        }
    }

    fn by_words(&self, first: &[u8], second: Option<&[u8]>) -> Option<&Command> {
        let mut name = [0; MAX_NAME_BYTES];
        let mut length = first.len();
        name.get_mut(..length)?.copy_from_slice(first);
        if let Some(second) = second {
            *name.get_mut(length)? = b'|';
            name.get_mut(length + 1..length + 1 + second.len())?.copy_from_slice(second);
            length += 1 + second.len();
        }
        name[..length].make_ascii_lowercase();
        // A first word with a bar in it must not pass for a subcommand.
        let command = self.by_name.get(&name[..length])?;
        (command.has(flags::SUBCOMMAND) == second.is_some()).then_some(command)
    }
}
