//! Puts the tenant's prefix before every key, channel and pattern of a request.

use std::ops::Range;

use crate::clients::Client;
use crate::commands::keys::{self, Keys};
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::handlers::errors::Outcome;
use crate::protocol::encode::Encode;
use crate::protocol::request::Request;
use crate::tenants::Tenant;

/// Commands without keys that go to a backend, and neither show nor touch anyone's data.
const HARMLESS: [&str; 12] = [
    "time",
    "lolwut",
    "lastsave",
    "command",
    "acl|cat",
    "acl|genpass",
    "module|list",
    "script|exists",
    // These two are narrowed to the prefix below.
    "pubsub|channels",
    "pubsub|shardchannels",
    // These two need a trusted tenant.
    "script|kill",
    "script|show",
];

/// An allow-list, so that a command that is added to the table is refused until it is thought about.
pub fn can_confine(command: &Command, request: &Request) -> bool {
    match command.handler {
        // Their messages name the keys of everyone.
        Handler::Subscribe(_) => !request
            .args_from(1)
            .any(|name| name.starts_with(b"__keyspace@") || name.starts_with(b"__keyevent@")),
        Handler::Forward | Handler::Container | Handler::Everywhere(_) => {
            let name = command.name;
            command.keys != Keys::None
                || super::walk::covers(command)
                || HARMLESS.contains(&name)
                || name.ends_with("|help")
                || name.starts_with("command|")
                || name.starts_with("function|")
        }
        _ => true,
    }
}

pub fn channel_positions(command: &Command, request: &Request) -> Range<usize> {
    match command.handler {
        Handler::Publish(_) => 1..2,
        Handler::Subscribe(_) | Handler::Unsubscribe(_) => 1..request.len(),
        _ => 2..request.len(),
    }
}

#[inline]
pub fn rewrite(
    _: &mut Context,
    tenant: &Tenant,
    _: &Client,
    command: &Command,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    let prefix = tenant.prefix.as_slice();
    if prefix.is_empty() {
        return Ok(());
    }
    if !matches!(command.keys, Keys::None | Keys::Sort) && !command.has(flags::PUBSUB) {
        write(prefix, request, command.keys.positions(request), &[], out);
        return Ok(());
    }
    let mut with = |positions: &mut dyn Iterator<Item = usize>, extra: &[&[u8]]| {
        write(prefix, request, positions, extra, out)
    };
    let everything = || [prefix, b"*"].concat();
    match command.name {
        "keys" => with(&mut (1..2), &[]),
        "scan" => {
            let is_match = |at: &usize| request.arg_is(at - 1, "match");
            let mut patterns = (3..request.len()).step_by(2).filter(is_match).peekable();
            // With an odd word left over, it is a syntax error, and adding two more could hide that.
            match patterns.peek() {
                None if request.len().is_multiple_of(2) => {
                    with(&mut patterns, &[b"MATCH", &everything()])
                }
                _ => with(&mut patterns, &[]),
            }
        }
        "pubsub|channels" | "pubsub|shardchannels" if request.len() == 2 => {
            with(&mut (0..0), &[&everything()])
        }
        _ if command.has(flags::PUBSUB) => with(&mut channel_positions(command, request), &[]),
        _ if command.keys == Keys::Sort => {
            let mut positions = keys::sort_options(request).patterns;
            positions.extend(command.keys.positions(request));
            positions.sort_unstable();
            with(&mut positions.into_iter(), &[]);
        }
        _ => {}
    }
    Ok(())
}

/// Appends a request whose first argument is its one key. Returns where in `out` that key is.
#[inline]
pub fn append_prefixed(prefix: &[u8], request: &Request, out: &mut Vec<u8>) -> Range<usize> {
    let (key, rest) = (request.arg(1), request.encoded(2, request.len() - 2));
    out.extend_from_slice(request.head());
    let start = out.header(b'$', prefix.len() + key.len()).len();
    out.extend_from_slice(prefix);
    out.extend_from_slice(&request.bytes[request.bytes.len() - rest.len() - key.len() - 2..]);
    start..start + prefix.len() + key.len()
}

/// `positions` rise.
#[inline]
fn write(
    prefix: &[u8],
    request: &Request,
    positions: impl Iterator<Item = usize>,
    extra: &[&[u8]],
    out: &mut Vec<u8>,
) {
    if extra.is_empty() {
        out.extend_from_slice(request.head());
    } else {
        out.array(request.len() + extra.len()).bulk(request.arg(0));
    }
    let mut next = 1;
    for index in positions {
        out.extend_from_slice(request.encoded(next, index - next));
        out.header(b'$', prefix.len() + request.arg(index).len());
        out.extend_from_slice(prefix);
        out.extend_from_slice(request.arg(index));
        out.extend_from_slice(b"\r\n");
        next = index + 1;
    }
    out.extend_from_slice(request.encoded(next, request.len() - next));
    extra.iter().for_each(|word| _ = out.bulk(word));
}
