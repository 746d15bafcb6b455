//! CLIENT TRACKING. A client that tracks has a private link to each node that it reads from, so
//! the backends' own tables decide who hears of what, exactly as without a proxy.

use serde_bytes::ByteBuf;

use super::errors::{self, Error, NOT_AN_INTEGER, Outcome, SYNTAX};
use super::forward;
use crate::backends::link::Errand;
use crate::clients::Client;
use crate::clients::entry::{Gather, mark};
use crate::clients::session::{Session, Tracking, TrackingMode};
use crate::context::Context;
use crate::flow::borrowing;
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::request::Request;

const MAX_PREFIXES: usize = 1024;
const MAX_PREFIX_BYTES: usize = 4096;

#[derive(Default)]
struct Options {
    broadcast: bool,
    opt_in: bool,
    opt_out: bool,
    no_loop: bool,
    prefixes: Vec<ByteBuf>,
}

fn parse(request: &Request) -> Result<Options, Error> {
    let (mut options, mut at) = (Options::default(), 3);
    while at < request.len() {
        let has_value = at + 1 < request.len();
        match request.arg(at).to_ascii_lowercase().as_slice() {
            b"bcast" => options.broadcast = true,
            b"optin" => options.opt_in = true,
            b"optout" => options.opt_out = true,
            b"noloop" => options.no_loop = true,
            b"prefix" if has_value => {
                at += 1;
                options.prefixes.push(request.arg(at).to_vec().into());
            }
            b"redirect" if has_value => {
                request.integer(at + 1).ok_or(NOT_AN_INTEGER)?;
                return Err(errors::refused(
                    "client|tracking",
                    "REDIRECT is not supported; use RESP3",
                ));
            }
            _ => return Err(SYNTAX.into()),
        }
        at += 1;
    }
    Ok(options)
}

/// What the options make of the present state, or Redis's objection.
fn apply(options: Options, old: Option<&Tracking>) -> Result<Tracking, Error> {
    let old_mode = old.map(|old| old.mode);
    let was = |mode| old_mode == Some(mode);
    let objection = match options {
        Options { broadcast: false, .. } if !options.prefixes.is_empty() => {
            "PREFIX option requires BCAST mode to be enabled"
        }
        _ if old.is_some() && was(TrackingMode::Broadcast) != options.broadcast => {
            "You can't switch BCAST mode on/off before disabling tracking for this client, and then re-enabling it with a different mode."
        }
        Options { broadcast: true, .. } if options.opt_in || options.opt_out => {
            "OPTIN and OPTOUT are not compatible with BCAST"
        }
        Options { opt_in: true, opt_out: true, .. } => {
            "You can't specify both OPTIN mode and OPTOUT mode"
        }
        _ if (options.opt_in && was(TrackingMode::OptOut))
            || (options.opt_out && was(TrackingMode::OptIn)) =>
        {
            "You can't switch OPTIN/OPTOUT mode before disabling tracking for this client, and then re-enabling it with a different mode."
        }
        _ => "",
    };
    if !objection.is_empty() {
        return Err(format!("ERR {objection}").into());
    }
    let old_prefixes = old.map_or(&[][..], |old| &old.prefixes);
    check_prefixes(old_prefixes, &options.prefixes)?;
    let mut prefixes = [old_prefixes, &options.prefixes].concat();
    if options.broadcast && options.prefixes.is_empty() {
        // Everything is covered, and a new link would refuse the narrower ones as overlapping.
        prefixes = vec![ByteBuf::new()];
    }
    prefixes.sort();
    let mode = match options {
        Options { broadcast: true, .. } => TrackingMode::Broadcast,
        Options { opt_in: true, .. } => TrackingMode::OptIn,
        Options { opt_out: true, .. } => TrackingMode::OptOut,
        _ => TrackingMode::Reads,
    };
    Ok(Tracking { mode, no_loop: options.no_loop, prefixes, exception: false })
}

fn check_prefixes(old: &[ByteBuf], new: &[ByteBuf]) -> Outcome {
    if old.len() + new.len() > MAX_PREFIXES || new.iter().any(|it| it.len() > MAX_PREFIX_BYTES) {
        return Err(format!(
            "ERR a client may track {MAX_PREFIXES} prefixes of {MAX_PREFIX_BYTES} bytes"
        )
        .into());
    }
    for (index, prefix) in new.iter().enumerate() {
        let others = old
            .iter()
            .map(|it| (it, "an existing"))
            .chain(new[index + 1..].iter().map(|it| (it, "another provided")));
        for (other, which) in others {
            if prefix.starts_with(other) || other.starts_with(prefix) {
                let mut error = errors::quoting(
                    "ERR Prefix '",
                    prefix,
                    &format!("' overlaps with {which} prefix '"),
                );
                error.0.extend(
                    errors::quoting("", other, "'. Prefixes for a single client must not overlap.")
                        .0,
                );
                return Err(error);
            }
        }
    }
    Ok(())
}

pub fn configure(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let options = parse(request)?;
    if request.arg_is(2, "off") {
        stop(cx, client);
        client.queue.reply(cx.shell, OK);
        return Ok(());
    }
    if !request.arg_is(2, "on") {
        return Err(SYNTAX.into());
    }
    forward::check_pool(cx)?;
    let added = options.prefixes.clone();
    let tracking = apply(options, client.session.tracking.as_deref())?;
    // The links that it has already are told only what is new.
    borrowing::run_on_each(
        cx,
        client,
        Errand::Setup,
        &Tracking { prefixes: added, ..tracking.clone() }.command(cx.prefix()),
    );
    if tracking.mode == TrackingMode::Broadcast {
        forward::to_every_shard(cx, client, mark::PRIVATE, &encoded(|out| out.command(&["PING"])));
        forward::gather(cx, client, Gather::Tracking, &[]);
    } else {
        client.queue.reply(cx.shell, OK);
    }
    client.edit_session().tracking = Some(Box::new(tracking));
    Ok(())
}

pub fn started(
    cx: &mut Context,
    client: &mut Client,
    outcome: Outcome,
    out: &mut Vec<u8>,
) -> Outcome {
    outcome.inspect_err(|_| stop(cx, client)).map(|()| out.extend_from_slice(OK))
}

pub fn stop(cx: &mut Context, client: &mut Client) {
    if client.session.tracking.is_some() {
        client.edit_session().tracking = None;
        borrowing::run_on_each(cx, client, Errand::Setup, &["CLIENT", "TRACKING", "OFF"]);
        for &(_, conn) in &client.borrowed {
            cx.backends.links.get_mut(conn).into_iter().for_each(|link| link.has_tracked = true);
        }
    }
}

/// A backend pushes invalidations only to a link that speaks RESP3.
pub fn follow_profile(cx: &mut Context, client: &Client) {
    for &(_, conn) in &client.borrowed {
        cx.backends.switch(cx.shell, conn, client.session.profile);
    }
}

pub fn caching(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let Some(tracking) = &mut client.edit_session().tracking else {
        return Err("ERR CLIENT CACHING can be called only when the client is in tracking mode with OPTIN or OPTOUT mode enabled".into());
    };
    let (word, mode, mode_name) = match () {
        _ if request.arg_is(2, "yes") => ("YES", TrackingMode::OptIn, "OPTIN"),
        _ if request.arg_is(2, "no") => ("NO", TrackingMode::OptOut, "OPTOUT"),
        _ => return Err(SYNTAX.into()),
    };
    if tracking.mode != mode {
        return Err(format!(
            "ERR CLIENT CACHING {word} is only valid when tracking is enabled in {mode_name} mode."
        )
        .into());
    }
    tracking.exception = true;
    client.queue.reply(cx.shell, OK);
    Ok(())
}

/// CLIENT CACHING holds for the next command, or the next whole transaction.
pub fn after_command(client: &mut Client, request: &Request) {
    let used = client.transaction.is_none() && !request.arg_is(0, "client");
    if used && client.session.tracking.as_ref().is_some_and(|it| it.exception) {
        client.edit_session().tracking.iter_mut().for_each(|it| it.exception = false);
    }
}

pub fn redirect(session: &Session) -> i64 {
    if session.tracking.is_some() { 0 } else { -1 }
}

/// CLIENT TRACKINGINFO
pub fn describe<'o>(session: &Session, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
    let tracking = session.tracking.as_deref();
    let mut flags = vec![if tracking.is_some() { "on" } else { "off" }];
    if let Some(tracking) = tracking {
        let words: &[&str] = match tracking.mode {
            TrackingMode::Reads => &[],
            TrackingMode::Broadcast => &["bcast"],
            TrackingMode::OptIn => &["optin", "caching-yes"],
            TrackingMode::OptOut => &["optout", "caching-no"],
        };
        flags.extend(words.iter().take(1 + usize::from(tracking.exception)));
        flags.extend(tracking.no_loop.then_some("noloop"));
    }
    let resp3 = session.profile.resp3;
    out.map(3, resp3).bulk("flags").header(if resp3 { b'~' } else { b'*' }, flags.len());
    flags.into_iter().fold(&mut *out, Encode::bulk).bulk("redirect").integer(redirect(session));
    out.bulk("prefixes").command(tracking.map_or(&[][..], |tracking| &tracking.prefixes))
}
