//! Commands of newer servers and of modules, learned from a backend's `COMMAND`.

use serde::{Deserialize, Serialize};

use super::flags::{self, Flags};
use super::keys::Keys;
use super::{Command, CommandTable, Handler};
use crate::protocol::frame::Frame;

const MAX_LEARNED: usize = 4096;

/// A command that the built-in table lacks, or has with another arity.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Learned {
    name: String,
    arity: i8,
    /// `None` if the backend's description is more than `Keys` can express.
    keys: Option<Keys>,
    flags: Flags,
    has_subcommands: bool,
}

/// What is new in a reply to `COMMAND`, by name.
pub fn from_reply(reply: Frame, built_in: &CommandTable) -> Vec<Learned> {
    let described = reply.items().flat_map(|top| [top].into_iter().chain(top.item(9).items()));
    let is_new = |entry: &Frame| {
        let known = built_in.by_name.get(entry.item(0).bytes().unwrap_or_default());
        known.is_none_or(|known| Some(known.arity.into()) != entry.item(1).integer())
    };
    let mut learned: Vec<_> = described.filter(is_new).filter_map(read).take(MAX_LEARNED).collect();
    learned.sort_by(|a, b| a.name.cmp(&b.name));
    learned
}

fn read(entry: Frame) -> Option<Learned> {
    let name = entry.item(0).text()?.to_ascii_lowercase();
    let has = |flag: &str| entry.item(2).items().any(|item| item.text() == Some(flag));
    let by_flag = [
        ("write", flags::WRITE),
        ("readonly", flags::READ),
        ("denyoom", flags::GROWS),
        ("admin", flags::ADMIN | flags::DANGEROUS),
        ("pubsub", flags::PUBSUB),
        ("blocking", flags::BLOCKING),
        ("fast", flags::FAST),
    ];
    let by_flag = by_flag.into_iter().filter(|(flag, _)| has(flag)).map(|(_, bits)| bits);
    let categories =
        entry.item(6).items().filter_map(|item| flags::category(item.text()?.get(1..)?));
    let second_word = name.contains('|').then_some(flags::SUBCOMMAND);
    Some(Learned {
        arity: entry.item(1).integer()?.try_into().ok()?,
        keys: if has("movablekeys") { counted_keys(entry.item(8)) } else { fixed_keys(entry) },
        flags: by_flag.chain(categories).chain(second_word).fold(0, |all, bits| all | bits),
        has_subcommands: entry.item(9).items().next().is_some(),
        name,
    })
}

fn fixed_keys(entry: Frame) -> Option<Keys> {
    let [first, last, step] = [3, 4, 5].map(|index| entry.item(index).integer());
    if first? == 0 {
        return Some(Keys::None);
    }
    let (first, step) = (first?.try_into().ok()?, step?.try_into().ok()?);
    Some(Keys::Range { first, last: last?.try_into().ok()?, step })
}

/// Understands a count followed by keys, alone or after a key in argument 1.
fn counted_keys(specs: Frame) -> Option<Keys> {
    let number =
        |spec: Frame, part: &str, name: &str| spec.field(part).field("spec").field(name).integer();
    let (leading, spec) = match specs.items().collect::<Vec<_>>()[..] {
        [spec] => (false, spec),
        [first, spec] => {
            let shape =
                (number(first, "begin_search", "index")?, number(first, "find_keys", "lastkey")?);
            (shape == (1, 0)).then_some((true, spec))?
        }
        _ => return None,
    };
    let count_offset = number(spec, "find_keys", "keynumidx")?;
    let count_at =
        number(spec, "begin_search", "index")?.checked_add(count_offset)?.try_into().ok()?;
    let step = number(spec, "find_keys", "keystep")?.try_into().ok()?;
    let keys_follow = number(spec, "find_keys", "firstkey")? == count_offset.checked_add(1)?;
    keys_follow.then_some(Keys::Counted { leading, count_at, step })
}

impl CommandTable {
    /// `sharded` says whether a command without keys would have to pick among servers.
    pub fn from_learned(learned: &[Learned], sharded: bool) -> Self {
        let entry = |it: &Learned| (it.name.as_bytes().into(), it.to_command(sharded));
        Self { by_name: learned.iter().map(entry).collect(), ..Self::default() }
    }

    /// Like `find`, but a subcommand is found even if its container is not in this table.
    pub fn find_learned(&self, request: &crate::protocol::request::Request) -> Option<Command> {
        self.by_words(request.arg(0), Some(request.arg(1))).copied().or_else(|| self.find(request))
    }
}

impl Learned {
    fn to_command(&self, sharded: bool) -> Command {
        const NOT_DATA: Flags = flags::CONNECTION | flags::TRANSACTION | flags::PUBSUB;
        let has = |bits: Flags| self.flags & bits != 0;
        let handler = match self.keys {
            _ if self.has_subcommands => Handler::Container,
            _ if has(flags::ADMIN) => Handler::Refused("it administers one server; send it there"),
            _ if has(NOT_DATA) => Handler::Refused("it may change a link that other clients share"),
            _ if self.name.starts_with("cluster|") => Handler::Refused("it is about one server"),
            None if sharded => Handler::Refused("the proxy cannot tell which arguments are keys"),
            Some(Keys::None) if sharded => Handler::Refused("it has no key to choose a shard by"),
            _ => Handler::Forward,
        };
        let keys = self.keys.unwrap_or(Keys::None);
        Command { name: "", arity: self.arity, keys, flags: self.flags, handler, index: 0 }
    }
}
