//! EVAL, SCRIPT LOAD and SCRIPT FLUSH, which also keep the proxy's own list of scripts.

use super::errors::Outcome;
use super::{forward, keyspace};
use crate::clients::Client;
use crate::clients::entry::Gather;
use crate::commands::{Command, ShardMerge};
use crate::context::Context;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::scripts::{self, Quota};

pub fn eval(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    forward::to_its_slot(cx, client, command, request)?;
    note_eval(cx, request);
    Ok(())
}

/// After one EVAL a client may use EVALSHA, whatever shard its keys are on.
pub fn note_eval(cx: &mut Context, request: &Request) {
    if cx.is_sharded() {
        remember(cx, request.arg(1), scripts::EVALUATED);
    }
}

pub fn load(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    forward::check_pool(cx)?;
    forward::to_every_shard(cx, client, forward::marks_for(cx, client, command), request.bytes);
    forward::gather(cx, client, Gather::ScriptLoad, request.arg(2));
    Ok(())
}

/// One shard is enough: the others get the script when they first need it.
pub fn loaded(cx: &mut Context, body: &[u8], reply: Frame, out: &mut Vec<u8>) {
    if reply.error().is_none() {
        remember(cx, body, scripts::LOADED);
    }
    out.extend_from_slice(reply.0);
}

fn remember(cx: &mut Context, body: &[u8], quota: Quota) {
    let pool = cx.pool_id();
    cx.scripts.remember(cx.shell, (pool, &cx.backends.pool(pool).config.name), body, quota);
}

pub fn flush(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    keyspace::everywhere(cx, client, command, request, ShardMerge::AllAgree)?;
    note_flush(cx, request);
    Ok(())
}

pub fn note_flush(cx: &mut Context, request: &Request) {
    let valid_mode =
        request.len() == 3 && (request.arg_is(2, "sync") || request.arg_is(2, "async"));
    if request.len() == 2 || valid_mode {
        cx.scripts.forget_all(cx.shell, &cx.backends.pool(cx.pool_id()).config.name);
    }
}
