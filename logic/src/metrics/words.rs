//! A command as the slow log shows it: short, in its tenant's terms, and without secrets.

use respool_abi::{BufferId, Host};

use crate::clients::entry::Entry;
use crate::commands::keys::Keys;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::{Request, RequestScanner};
use crate::tenants::compression;

/// As in Redis.
const MAX_WORDS: usize = 32;
const MAX_WORD_BYTES: usize = 128;
/// A longer request is shortened before it is kept.
const MAX_KEPT_BYTES: usize = 4096;
/// Starts a request that has been shortened.
const SHORT: u8 = b'~';

type Words = Vec<Vec<u8>>;

/// For a gather, whose parts no longer say what the client asked.
#[inline]
pub fn keep(cx: &mut Context, request: &Request) -> BufferId {
    if request.bytes.len() <= MAX_KEPT_BYTES {
        return cx.shell.hold(request.bytes);
    }
    let mut short = encoded(|out| out.command(&shorten(cx, request, &[])));
    short[0] = SHORT;
    cx.shell.hold(&short)
}

/// `name` is that of the command that the client sent.
pub fn of_entry(cx: &Context, entry: &Entry, name: &str, prefix: &[u8]) -> Words {
    let (held, prefix) = match entry.gather {
        Some(_) => (cx.shell.buffer(entry.reply), &[][..]),
        // A transaction's request is all of its commands.
        None if entry.skip > 0 => (&[][..], prefix),
        None => (entry.whole_request(cx.shell), prefix),
    };
    if held.first() == Some(&SHORT) {
        return Frame(held).items().filter_map(Frame::bytes).map(Vec::from).collect();
    }
    let mut scanner = RequestScanner::default();
    let Some(request) = scanner.scan_trusted(held) else {
        return name.to_uppercase().split('|').map(Vec::from).collect();
    };
    let unwrapped = unwrap(&request, name);
    let mut scanner = RequestScanner::default();
    shorten(cx, &scanner.scan_trusted(&unwrapped).unwrap_or(request), prefix)
}

/// With compression, some commands run inside a script that has them as its last arguments.
fn unwrap(request: &Request, name: &str) -> Vec<u8> {
    if !request.arg(0).starts_with(b"EVAL") || name.starts_with("eval") {
        return Vec::new();
    }
    let after_keys = 3usize.saturating_add(request.integer(2).unwrap_or(0).max(0) as usize);
    let start = (after_keys..request.len()).find(|&index| request.arg_is(index, name));
    let inner = |start| encoded(|out| out.command(&request.args_from(start).collect::<Vec<_>>()));
    start.map(inner).unwrap_or_default()
}

fn shorten(cx: &Context, request: &Request, prefix: &[u8]) -> Words {
    let command = cx.commands.find(request).or_else(|| cx.learned_command(request));
    let Some(command) = command.filter(|command| !may_hold_secret(command)) else {
        let named = 1 + usize::from(command.is_some_and(|it| it.has(flags::SUBCOMMAND)));
        let rest = (request.len() > named).then(|| b"(redacted)".into());
        return request.args_from(0).take(named).map(shorten_word).chain(rest).collect();
    };
    // Patterns and channels have the prefix too, and are not among the keys.
    let is_name = |index| {
        matches!(command.keys, Keys::None | Keys::Sort)
            || command.keys.positions(request).take(MAX_WORDS).any(|key| key == index)
    };
    let shown = if request.len() > MAX_WORDS { MAX_WORDS - 1 } else { request.len() };
    let words = (0..shown).map(|index| {
        let word = request.arg(index);
        shorten_word(
            word.strip_prefix(prefix).filter(|_| index > 0 && is_name(index)).unwrap_or(word),
        )
    });
    let more = request.len() - shown;
    words.chain((more > 0).then(|| format!("... ({more} more arguments)").into())).collect()
}

/// Nothing is known of the arguments of a backend's or plugin's own command, unless it has keys.
fn may_hold_secret(command: &Command) -> bool {
    let is_foreign = command.name.is_empty() || matches!(command.handler, Handler::Plugin { .. });
    command.has(flags::ADMIN | flags::CONNECTION)
        || command.name.starts_with("acl")
        || (is_foreign && command.keys == Keys::None)
}

fn shorten_word(word: &[u8]) -> Vec<u8> {
    match word.split_at_checked(MAX_WORD_BYTES) {
        _ if word.starts_with(compression::MAGIC) => {
            format!("({} bytes, compressed)", word.len()).into()
        }
        Some((start, rest @ [_, ..])) => {
            [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat()
        }
        _ => word.into(),
    }
}
