//! CONFIG GET, for the settings that applications ask about. The rest stay hidden: they include
//! passwords, paths and addresses.

use super::errors::Outcome;
use super::forward;
use crate::clients::Client;
use crate::clients::entry::{Gather, mark};
use crate::commands::Command;
use crate::context::Context;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::{glob, intake};

const HARMLESS: [&str; 22] = [
    "appendfsync",
    "appendonly",
    "busy-reply-threshold",
    "databases",
    "hz",
    "lazyfree-*",
    "lfu-*",
    "lua-time-limit",
    "maxclients",
    "maxmemory",
    "maxmemory-policy",
    "maxmemory-samples",
    "notify-keyspace-events",
    "proto-max-bulk-len",
    "save",
    "slowlog-*",
    "stream-node-max-*",
    "timeout",
    "*-max-intset-*",
    "*-max-listpack-*",
    "*-max-ziplist-*",
    "hll-sparse-max-bytes",
];

pub fn get(cx: &mut Context, client: &mut Client, command: &Command, request: &Request) -> Outcome {
    forward::check_pool(cx)?;
    forward::send(
        cx,
        client,
        cx.home(),
        forward::marks_for(cx, client, command) | mark::PART,
        request.bytes,
    );
    forward::gather(cx, client, Gather::ConfigGet, &[]);
    Ok(())
}

pub fn filter(cx: &Context, client: &Client, reply: Frame, out: &mut Vec<u8>) {
    if reply.error().is_some() {
        return out.extend_from_slice(reply.0);
    }
    let words: Vec<_> = reply.items().map(|item| item.bytes().unwrap_or_default()).collect();
    let is_harmless = |name: &[u8]| {
        HARMLESS.iter().any(|it| glob::matches(it.as_bytes(), &name.to_ascii_lowercase()))
    };
    let shown: Vec<_> = words.as_chunks().0.iter().filter(|[name, _]| is_harmless(name)).collect();
    out.map(shown.len(), client.resp3());
    for [name, value] in shown {
        match name.to_ascii_lowercase().as_slice() {
            b"maxclients" => out.bulk(name).bulk(intake::max_clients(cx).to_string()),
            _ => out.bulk(name).bulk(value),
        };
    }
}
