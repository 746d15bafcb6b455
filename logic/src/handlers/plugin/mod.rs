//! Runs a plugin's command, step by step.
//!
//! A step's calls join the client's queue like its own requests, so they get the same routing,
//! order and retries. Their replies are captured, and the gather behind them takes the next step.

mod calls;
pub mod listing;

use respool_abi::{Host, MAX_PLUGIN_STEPS, RSlice, StepInput, StepOutput};

use super::errors::{Error, Outcome};
use super::forward;
use crate::clients::Client;
use crate::clients::entry::{Entry, Gather, PluginRun, Reply, State, mark};
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::plugins::Plugin;
use crate::plugins::host::Services;
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::{Frame, Items};
use crate::protocol::request::Request;

const MAX_CALLS_PER_STEP: usize = 100_000;
const MAX_PAUSE_US: u64 = 1_000_000;
const MAX_STATE_BYTES: usize = 64 << 20;

pub fn start(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    (plugin, index): (u8, u8),
) -> Outcome {
    let plugin = cx.plugins.at(plugin);
    let writes = command.has(flags::WRITE);
    let run = PluginRun { plugin: plugin.id, command: index, writes, ..PluginRun::default() };
    if let Some(reply) = step(cx, client, plugin, run, request, &[], &[])? {
        client.queue.reply(cx.shell, &reply);
    }
    Ok(())
}

/// `context` is the request and then the plugin's state. Leaves `out` empty if the command goes on.
pub fn advance(
    cx: &mut Context,
    client: &mut Client,
    mut run: PluginRun,
    context: &[u8],
    out: &mut Vec<u8>,
) -> Outcome {
    let replies = client.queue.take_captured(cx.shell);
    let ran = |reply: Frame| !reply.error().is_some_and(did_not_run);
    run.has_written |= run.calls_write && Items(&replies).any(ran);

    let mut scanner = cx.scratch.scanners.pop().unwrap_or_default();
    let outcome = match (cx.plugins.by_id(run.plugin), scanner.scan_trusted(context)) {
        (Some(plugin), Some(request)) => {
            let state = &context[request.bytes.len()..];
            step(cx, client, plugin, run, &request, state, &replies)
        }
        _ => Err(GONE.into()),
    };
    cx.scratch.scanners.push(scanner);
    out.extend(
        outcome.unwrap_or_else(|error| Some(encoded(|out| out.error(error.0)))).unwrap_or_default(),
    );

    // The client would take it for safe to send again.
    if let Some(error) = Frame(out).error().filter(|error| run.has_written && did_not_run(error)) {
        return Err(Error([b"UNCERTAIN a part of the command may have run: ", error].concat()));
    }
    Ok(())
}

const GONE: &str = "UNAVAILABLE the plugin that began this command is gone";

fn did_not_run(error: &[u8]) -> bool {
    error.starts_with(b"UNAVAILABLE") || error.starts_with(b"RATELIMITED")
}

/// Returns the reply, or queues the calls.
fn step<'a>(
    cx: &mut Context<'a, '_>,
    client: &mut Client,
    plugin: &'a Plugin,
    mut run: PluginRun,
    request: &Request,
    state: &[u8],
    replies: &[u8],
) -> Result<Option<Vec<u8>>, Error> {
    let fault = |what: &str| Error::from(format!("ERR plugin '{}' {what}", plugin.name));
    let library = plugin.library.ok_or(GONE)?;
    if run.steps == 0 && plugin.is_disabled(cx.shell) {
        return Err(fault("is disabled, as it kept panicking; load it again to use it"));
    }
    let arguments: Vec<RSlice<u8>> = request.args_from(0).map(RSlice::from).collect();
    let input = StepInput {
        command: run.command.into(),
        arguments: arguments.as_slice().into(),
        state: state.into(),
        replies: replies.into(),
        config: plugin.config.as_str().into(),
        tenant: cx.tenant.map_or("", |tenant| &tenant.name).into(),
        scope: cx.tenant.map_or(cx.config.routes_stamp, |tenant| tenant.scope)
            ^ u64::from(client.session.profile.database),
        wall_us: cx.shell.wall_us(),
        resp3: client.resp3(),
    };
    let output = library.step(&input, &mut Services { cx, plugin }).map_err(|message| {
        plugin.note_panic(cx, &message);
        fault("panicked; the proxy's log has the cause")
    })?;
    let (calls, state, last, pause_us) = match output {
        StepOutput::Reply(reply) if is_one_reply(&reply) => return Ok(Some(reply.to_vec())),
        StepOutput::Reply(_) => return Err(fault("made a reply that is not one RESP value")),
        StepOutput::Calls { calls, state, last, pause_us } => (calls, state, last, pause_us),
    };
    run.steps += 1;
    if run.last || u32::from(run.steps) >= MAX_PLUGIN_STEPS {
        return Err(fault(&format!(
            "went on past its last step, or past {MAX_PLUGIN_STEPS} steps"
        )));
    }
    if calls.len() > MAX_CALLS_PER_STEP || !(1..=MAX_STATE_BYTES).contains(&state.len()) {
        return Err(fault("is over the limit of 100000 calls, or 64 MiB of state, in one step"));
    }
    (run.last, run.calls_write) = (last, calls::make(cx, client, run.writes, &calls));
    if pause_us > 0 && !last {
        let (marks, sent_us) =
            (mark::PART | mark::PAUSES, cx.now_us + MAX_PAUSE_US.min(pause_us.into()));
        client.queue.push(Entry { state: State::Awaiting, marks, sent_us, ..Entry::default() });
    }
    forward::gather(cx, client, Gather::Plugin(run), &[request.bytes, &state].concat());
    // Further calls would otherwise be overtaken by the client's next commands.
    client.alone |= !last;
    Ok(None)
}

/// Ends a pause that is over. Returns whether the client is still in one.
pub fn is_pausing(cx: &mut Context, client: &mut Client) -> bool {
    // It stands just before the gather, behind which there can only be invalidations.
    let gather = client.queue.entries.iter().rposition(|entry| entry.gather.is_some());
    let Some(index) = gather.and_then(|gather| gather.checked_sub(1)) else { return false };
    let entry = &client.queue.entries[index];
    let (pauses, is_over) = (entry.has(mark::PAUSES), cx.now_us >= entry.sent_us);
    if pauses && is_over {
        client.queue.complete(cx.shell, client.queue.number_at(index), Reply::Bytes(&[]));
    }
    pauses && !is_over
}

fn is_one_reply(bytes: &[u8]) -> bool {
    !bytes.starts_with(b">") && Frame::first(bytes).is_some_and(|it| it.0.len() == bytes.len())
}
