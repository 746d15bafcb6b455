//! Which filter a command's reply needs.

use super::values::{self, FETCH_IF_PACKED};
use crate::clients::Client;
use crate::clients::entry::{Gather, mark};
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::handlers::forward;
use crate::protocol::request::Request;
use crate::tenants::Tenant;
use crate::tenants::filter::Filter;

#[inline]
pub fn choose(tenant: &Tenant, command: &Command, stored: &Request) -> Filter {
    if command.has(flags::STRING | flags::SCRIPTING)
        && values::is_guard(stored)
        && stored.arg(1) == FETCH_IF_PACKED
    {
        return match stored.len() {
            6 => Filter::Length,
            _ => Filter::Range(stored.integer(6).zip(stored.integer(7))),
        };
    }
    match command.name {
        "get" | "mget" | "getdel" | "getex" | "getset" | "set" if command.has(flags::VERBATIM) => {
            Filter::None
        }
        // Whether or not compression is on now.
        "get" | "mget" | "getdel" | "getex" | "getset" => Filter::Values,
        "set" if stored.len() > 3 => Filter::Values,
        _ if tenant.prefix.is_empty() => Filter::None,
        "blpop" | "brpop" | "bzpopmin" | "bzpopmax" | "lmpop" | "blmpop" | "zmpop" | "bzmpop" => {
            Filter::FirstName
        }
        "xread" | "xreadgroup" => Filter::Streams,
        "scan" => Filter::Page,
        "pubsub|channels" | "pubsub|shardchannels" | "pubsub|numsub" | "pubsub|shardnumsub" => {
            Filter::Names
        }
        _ => Filter::None,
    }
}

/// Puts the filter on the reply to the request that has just been queued.
#[inline]
pub fn attach(
    cx: &mut Context,
    tenant: &Tenant,
    client: &mut Client,
    command: &Command,
    stored: &Request,
) {
    let filter = choose(tenant, command, stored);
    let Some(last) = client.queue.entries.back_mut().filter(|_| filter != Filter::None) else {
        return;
    };
    if last.gather.is_none() && filter != Filter::Values {
        last.marks |= mark::PART;
        forward::gather(cx, client, Gather::Pass, &[]);
    }
    client.queue.entries.back_mut().into_iter().for_each(|last| last.filter = filter);
}
