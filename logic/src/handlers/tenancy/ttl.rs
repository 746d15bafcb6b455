//! `max_ttl` and `ttl_jitter`.
//!
//! An expiry that a request names is changed in place. Any other write that may make a key is
//! followed by `PEXPIRE key ... NX`, whose reply the client does not see.

use std::hash::BuildHasher;

use respool_abi::Host;

use super::values;
use crate::clients::Client;
use crate::clients::entry::mark;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::flow::dispatch::OTHER_PROFILE;
use crate::handlers::errors::Outcome;
use crate::handlers::forward;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::request::Request;
use crate::tenants::Tenant;

#[derive(Clone, Copy)]
struct Unit {
    ms: i64,
    absolute: bool,
}

const SECONDS: Unit = Unit { ms: 1000, absolute: false };
const MILLISECONDS: Unit = Unit { ms: 1, absolute: false };
const AT_SECONDS: Unit = Unit { ms: 1000, absolute: true };
const AT_MILLISECONDS: Unit = Unit { ms: 1, absolute: true };

/// From 0 up to the tenant's jitter.
fn jitter(cx: &Context, tenant: &Tenant, key: &[u8]) -> f64 {
    let random = foldhash::fast::FixedState::with_seed(cx.now_us).hash_one(key);
    tenant.ttl_jitter * (random >> 11) as f64 / (1u64 << 53) as f64
}

/// What a key gets that asks for no expiry, or for too much.
fn longest_ms(cx: &Context, tenant: &Tenant, key: &[u8]) -> Option<i64> {
    tenant
        .max_ttl_ms
        .map(|max_ms| (max_ms - (max_ms as f64 * jitter(cx, tenant, key)) as i64).max(1))
}

/// Jitter only ever lengthens what was asked for: a lock must not end early.
fn adjust(cx: &mut Context, tenant: &Tenant, key: &[u8], asked: i64, unit: Unit) -> i64 {
    let origin_ms = if unit.absolute { (cx.shell.wall_us() / 1000) as i64 } else { 0 };
    let asked_ms = asked.saturating_mul(unit.ms).saturating_sub(origin_ms);
    let max_ms = tenant.max_ttl_ms.unwrap_or(i64::MAX);
    match longest_ms(cx, tenant, key) {
        Some(longest_ms) if asked_ms > max_ms => ((origin_ms + longest_ms) / unit.ms).max(1),
        _ if unit.absolute || asked <= 0 => asked,
        _ => asked
            .saturating_add((asked as f64 * jitter(cx, tenant, key)) as i64)
            .min(max_ms / unit.ms),
    }
}

/// The expiry among the options of SET, GETEX or MSETEX.
fn option_expiry(request: &Request, first: usize) -> Option<(usize, Unit)> {
    let units =
        [("ex", SECONDS), ("px", MILLISECONDS), ("exat", AT_SECONDS), ("pxat", AT_MILLISECONDS)];
    // Redis lets the same option come twice, and takes the last.
    options(request, first)
        .filter_map(|at| {
            units.iter().find(|(word, _)| request.arg_is(at, word)).map(|&(_, unit)| (at + 1, unit))
        })
        .last()
}

/// The indexes of the words that are options, and not the value that IFEQ compares with.
fn options(request: &Request, first: usize) -> impl Iterator<Item = usize> {
    let after = |&at: &usize| {
        Some(
            at + 1
                + usize::from(
                    request.arg(at).len() > 3 && request.arg(at)[..2].eq_ignore_ascii_case(b"if"),
                ),
        )
    };
    std::iter::successors(Some(first), after).take_while(|&at| at < request.len())
}

fn leaves_database(command: &Command, request: &Request) -> bool {
    match command.name {
        "select" | "move" => true,
        "copy" => (3..request.len()).any(|at| request.arg_is(at, "db")),
        _ => false,
    }
}

#[inline]
pub fn rewrite(
    cx: &mut Context,
    tenant: &Tenant,
    client: &Client,
    command: &Command,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    if tenant.max_ttl_ms.is_none() && tenant.ttl_jitter == 0.0 {
        return Ok(());
    }
    let (key, capped) = (request.arg(1), tenant.max_ttl_ms.is_some());
    let has = |first, word| options(request, first).any(|at| request.arg_is(at, word));
    let expiry = match command.name {
        "persist" if capped => {
            return Err("ERR the tenant's max_ttl does not let a key stay for ever".into());
        }
        "getex" if capped && has(2, "persist") => {
            return Err("ERR the tenant's max_ttl does not let a key stay for ever".into());
        }
        // A transaction's keys get their expiries at its end, in the database that it began in.
        _ if capped && client.transaction.is_some() && leaves_database(command, request) => {
            return Err("ERR with max_ttl, a transaction has to stay in one database".into());
        }
        "expire" | "setex" => Some((2, SECONDS)),
        "pexpire" | "psetex" => Some((2, MILLISECONDS)),
        "expireat" => Some((2, AT_SECONDS)),
        "pexpireat" => Some((2, AT_MILLISECONDS)),
        "restore" => Some((2, if has(4, "absttl") { AT_MILLISECONDS } else { MILLISECONDS })),
        "set" => option_expiry(request, 3),
        "getex" => option_expiry(request, 2),
        "" if request.arg_is(0, "msetex") => {
            option_expiry(request, 2 + 2 * command.keys.positions(request).count())
        }
        _ => return Ok(()),
    };
    let mut words: Vec<_> = request.args_from(0).collect();
    let number;
    if let Some((at, unit)) = expiry {
        // What is not a number is left for Redis to refuse.
        let Some(asked) = request.integer(at) else { return Ok(()) };
        number = adjust(cx, tenant, key, asked, unit).to_string();
        words[at] = number.as_bytes();
    } else if let Some(longest_ms) =
        longest_ms(cx, tenant, key).filter(|_| command.name == "set" && !has(3, "keepttl"))
    {
        number = longest_ms.to_string();
        words.splice(3..3, [b"PX".as_slice(), number.as_bytes()]);
    }
    out.command(&words);
    Ok(())
}

/// The keys that a request may leave without an expiry.
fn keys_to_expire<'a>(command: &Command, stored: &Request<'a>) -> Vec<&'a [u8]> {
    let mut keys: Vec<_> = command.keys.positions(stored).map(|index| stored.arg(index)).collect();
    let name = if values::is_guard(stored) && stored.arg_is(5 + keys.len(), "bitop") {
        "bitop"
    } else {
        command.name
    };
    let script = command.has(flags::SCRIPTING) && command.may_write();
    // Keys that it only reads are left alone.
    match name {
        "set" if !options(stored, 3).any(|at| stored.arg_is(at, "keepttl")) => keys.clear(),
        "setex" | "psetex" => keys.clear(),
        "copy" if leaves_database(command, stored) => keys.clear(),
        "bitop" | "pfmerge" => keys.truncate(1),
        _ if name.ends_with("store") => keys.truncate(1),
        "sort" | "georadius" | "georadiusbymember" | "copy" | "rename" | "renamenx" | "smove"
        | "lmove" | "blmove" | "rpoplpush" | "brpoplpush" => _ = keys.drain(..keys.len().min(1)),
        _ if command.has(flags::GROWS) || script => {}
        _ => keys.clear(),
    }
    keys
}

/// Each request that has to follow this one, with its key.
pub fn expiries<'a>(
    cx: &Context,
    tenant: &Tenant,
    command: &Command,
    stored: &Request<'a>,
) -> Vec<(&'a [u8], Vec<u8>)> {
    let Some(max_ms) = tenant.max_ttl_ms else { return Vec::new() };
    if matches!(command.handler, Handler::Publish(_)) {
        return Vec::new();
    }
    // These can give a key an expiry that the proxy has not seen.
    let may_exceed = (command.has(flags::SCRIPTING) && !values::is_guard(stored))
        || matches!(command.name, "" | "copy" | "rename" | "renamenx");
    let mut requests = Vec::new();
    for key in keys_to_expire(command, stored) {
        let mut expire = |ms: i64, condition: &[u8]| {
            let ms = ms.to_string();
            let request = encoded(|out| out.command(&[b"PEXPIRE", key, ms.as_bytes(), condition]));
            requests.push((key, request));
        };
        expire(longest_ms(cx, tenant, key).unwrap_or(max_ms), b"NX");
        if may_exceed {
            expire(max_ms, b"LT");
        }
    }
    requests
}

#[inline]
pub fn follow_up(
    cx: &mut Context,
    tenant: &Tenant,
    client: &mut Client,
    command: &Command,
    stored: &Request,
) {
    for (key, request) in expiries(cx, tenant, command, stored) {
        // Sending it twice does no harm, so it is no write, and is repeated if its link breaks.
        let link = forward::marks_for(cx, client, command) & (mark::PRIVATE | OTHER_PROFILE);
        forward::send(cx, client, cx.target_of(key), mark::SILENT | link, &request);
    }
}
