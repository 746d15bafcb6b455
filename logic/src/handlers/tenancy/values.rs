//! Compresses the values in a request, and keeps commands that work on part of a string away
//! from the compressed form.

use crate::clients::Client;
use crate::commands::keys::{self, Keys};
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::handlers::errors::Outcome;
use crate::metrics::Family;
use crate::protocol::encode::Encode;
use crate::protocol::request::Request;
use crate::tenants::{Tenant, compression};

/// Runs the command in ARGV, unless one of the last ARGV[1] keys is
/// compressed. ARGV[2] is the protocol. Only a script can look and act in one step.
const REFUSE_IF_PACKED: &[u8] = b"for i = #KEYS - ARGV[1] + 1, #KEYS do \
    if redis.pcall('GETRANGE', KEYS[i], 0, 5) == '\\245RSPL\\0' then \
    return redis.error_reply('ERR the value is stored compressed, so it can only be read or written whole') \
    end end redis.setresp(ARGV[2] + 0) return redis.pcall(unpack(ARGV, 3))";

/// Runs the command in ARGV, or, if its key is compressed, returns the whole value in an array
/// for the proxy to answer from.
pub const FETCH_IF_PACKED: &[u8] =
    b"if redis.pcall('GETRANGE', KEYS[1], 0, 5) == '\\245RSPL\\0' then \
    return {redis.call('GET', KEYS[1])} end return redis.pcall(unpack(ARGV))";

/// Lua's `unpack` takes about 8,000 values, and its numbers have 53 bits.
const MAX_GUARDED_WORDS: usize = 4000;
const MAX_GUARDED_BITS: u32 = 53;

const PLAIN_BYTES: Family = Family::counter(
    "respool_compression_input_bytes_total",
    &["tenant"],
    "Bytes of the values that were compressed.",
);
const PACKED_BYTES: Family = Family::counter(
    "respool_compression_output_bytes_total",
    &["tenant"],
    "Bytes that those values became.",
);

/// The indexes of each whole value that the command stores or compares, and of its key.
fn value_positions(command: &Command, request: &Request) -> impl Iterator<Item = (usize, usize)> {
    let none = 0..0;
    let (values, key_before) = match command.name {
        "set" | "setnx" | "getset" => (2..3, 1),
        "setex" | "psetex" => (3..4, 2),
        "mset" | "msetnx" => (2..request.len(), 1),
        "" if request.arg_is(0, "msetex") => {
            (3..2 + 2 * command.keys.positions(request).count(), 1)
        }
        _ => (none, 1),
    };
    values.step_by(2).map(move |value| (value - key_before, value))
}

#[inline]
pub fn pack(
    cx: &mut Context,
    tenant: &Tenant,
    _: &Client,
    command: &Command,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    if !command.has(flags::WRITE) || command.has(flags::VERBATIM) {
        return Ok(());
    }
    // A part cannot be wrapped, and at the start of a value it would make that unreadable.
    let part = match command.name {
        "append" => request.arg(2),
        "setrange" if request.integer(2) == Some(0) => request.arg(3),
        _ => &[],
    };
    if part.starts_with(compression::MAGIC) {
        return Err("ERR data that starts like a compressed value can only be written whole".into());
    }
    let mut next = 1;
    for (key, value) in value_positions(command, request) {
        // It could be wrapped, but then nothing would keep APPEND and its kind away from it.
        if tenant.compression.is_none() && request.arg(value).starts_with(compression::MAGIC) {
            return Err(
                "ERR data that starts like a compressed value needs a compression setting".into()
            );
        }
        if let Some(packed) =
            compression::pack(tenant.compression.as_ref(), request.arg(key), request.arg(value))
        {
            if out.is_empty() {
                out.array(request.len()).bulk(request.arg(0));
            }
            out.extend_from_slice(request.encoded(next, value - next));
            PLAIN_BYTES.with(cx, &[&tenant.name]).add(request.arg(value).len() as u64);
            PACKED_BYTES.with(cx, &[&tenant.name]).add(packed.len() as u64);
            out.bulk(packed);
            next = value + 1;
        }
    }
    if !out.is_empty() {
        out.extend_from_slice(request.encoded(next, request.len() - next));
    }
    Ok(())
}

/// Any key may be compressed, since the patterns may have been wider once.
#[inline]
pub fn guard(
    _: &mut Context,
    tenant: &Tenant,
    client: &Client,
    command: &Command,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    if tenant.compression.is_none() || command.has(flags::VERBATIM) {
        return Ok(());
    }
    let refuse = |why: &str| Err(format!("ERR with compression, {why}").into());
    let keys: Vec<_> = match command.name {
        "strlen" | "getrange" | "substr" | "append" | "setrange" | "lcs" => {
            command.keys.positions(request).collect()
        }
        _ if command.has(flags::BITMAP) => command.keys.positions(request).collect(),
        _ if command.keys == Keys::Sort && !keys::sort_options(request).patterns.is_empty() => {
            return refuse("SORT cannot read other keys");
        }
        _ => return check_comparisons(command, request),
    };
    let is_wide = |word: &[u8]| {
        let bits = word
            .strip_prefix(b"i")
            .or(word.strip_prefix(b"u"))
            .or(word.strip_prefix(b"I"))
            .or(word.strip_prefix(b"U"));
        bits.and_then(|bits| str::from_utf8(bits).ok()?.parse::<u32>().ok())
            .is_some_and(|bits| (MAX_GUARDED_BITS + 1..=64).contains(&bits))
    };
    if command.name.starts_with("bitfield") && request.args_from(2).any(is_wide) {
        return refuse("a bit field has at most 53 bits");
    }
    if request.len() > MAX_GUARDED_WORDS {
        return refuse("this command has at most 4000 arguments");
    }
    let fetches = matches!(command.name, "strlen" | "getrange" | "substr");
    out.array(3 + keys.len() + if fetches { 0 } else { 2 } + request.len());
    out.bulk(if command.may_write() { "EVAL" } else { "EVAL_RO" });
    out.bulk(if fetches { FETCH_IF_PACKED } else { REFUSE_IF_PACKED }).bulk(keys.len().to_string());
    keys.iter().for_each(|&index| _ = out.bulk(request.arg(index)));
    if !fetches {
        // Only LCS differs in RESP3, where Lua would cut BITFIELD's list short at its first null.
        let resp3 = client.resp3() && command.name == "lcs" && !command.has(flags::FROM_PLUGIN);
        // BITOP replaces its first key whole.
        out.bulk((keys.len() - usize::from(command.name == "bitop")).to_string()).bulk(if resp3 {
            "3"
        } else {
            "2"
        });
    }
    request.args_from(0).for_each(|word| _ = out.bulk(word));
    Ok(())
}

/// Newer servers can compare a stored value, which would be the compressed one. Values too short
/// to be compressed under any setting compare rightly.
fn check_comparisons(command: &Command, request: &Request) -> Outcome {
    const NEVER_COMPRESSED_BELOW: usize = 32;
    let compared = match command.name {
        "set" => (3..request.len())
            .find(|&at| {
                ["ifeq", "ifne", "ifdeq", "ifdne"].iter().any(|word| request.arg_is(at, word))
            })
            .map(|at| at + 1),
        "" if request.arg_is(0, "delifeq") => Some(2),
        "" if request.arg_is(0, "delex") => Some(3),
        _ => None,
    };
    let by_digest = command.name.is_empty() && request.arg_is(0, "digest");
    let unsound = |at: usize| {
        request.arg(at).len() >= NEVER_COMPRESSED_BELOW
            || request.arg_is(at - 1, "ifdeq")
            || request.arg_is(at - 1, "ifdne")
    };
    if by_digest || compared.is_some_and(unsound) {
        return Err(
            "ERR with compression, the server can only compare values shorter than 32 bytes".into(),
        );
    }
    Ok(())
}

pub fn is_guard(request: &Request) -> bool {
    request.arg(0).starts_with(b"EVAL")
        && [REFUSE_IF_PACKED, FETCH_IF_PACKED].contains(&request.arg(1))
}

/// A guarded command has become a script of ours, which has its keys elsewhere but is no tenant's script.
#[inline]
pub fn as_run(command: &Command, request: &Request) -> Command {
    if command.has(flags::STRING | flags::BITMAP) && is_guard(request) {
        return Command { keys: keys::counted(2), handler: Handler::Forward, ..*command };
    }
    *command
}
