//! SLOWLOG, LATENCY, PROXY HOTKEYS and PROXY BIGKEYS: what the proxy itself has seen.

use super::errors::{self, Error, Outcome};
use crate::clients::Client;
use crate::commands::Report;
use crate::context::Context;
use crate::metrics::histogram::BOUNDS_US;
use crate::metrics::{keys, requests, slowlog};
use crate::protocol::encode::{Encode, OK};
use crate::protocol::request::Request;

const DEFAULT_COUNT: usize = 10;

pub fn report(
    cx: &mut Context,
    client: &Client,
    which: Report,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    // A reload can come between EXEC and its reply, and without a tenant the client would see all.
    if client.session.tenant.is_some() && cx.tenant.is_none() {
        return Err("NOPERM the tenant has been removed".into());
    }
    match which {
        Report::SlowlogGet => return slow_commands(cx, request, out),
        Report::SlowlogLen => _ = out.integer(slowlog::ids(cx).len()),
        Report::SlowlogReset => {
            slowlog::reset(cx);
            out.extend_from_slice(OK);
        }
        // The proxy has no latency monitor, which in Redis is off by default too.
        Report::LatencyLatest => _ = out.array(0),
        Report::LatencyHistogram => histograms(cx, request, client.resp3(), out),
    }
    Ok(())
}

/// The optional third word, where -1 asks for all.
fn count_in(request: &Request, name: &str) -> Result<usize, Error> {
    match (request.len(), request.integer(2)) {
        (2, _) => Ok(DEFAULT_COUNT),
        (3, Some(count @ -1..)) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        (3, _) => Err("ERR count should be greater than or equal to -1".into()),
        _ => Err(errors::wrong_arity(name)),
    }
}

fn slow_commands(cx: &mut Context, request: &Request, out: &mut Vec<u8>) -> Outcome {
    let count = count_in(request, "slowlog|get")?;
    let found = slowlog::ids(cx).into_iter().filter_map(|id| slowlog::get(cx, id));
    let entries: Vec<_> = found.take(count).collect();
    out.array(entries.len());
    for slow in entries {
        let name = match slow.tenant.filter(|_| cx.tenant.is_none()) {
            Some(tenant) if slow.client_name.is_empty() => tenant,
            Some(tenant) => format!("{tenant}/{}", slow.client_name),
            None => slow.client_name,
        };
        out.array(6).integer(slow.id).integer(slow.ended_s).integer(slow.duration_us);
        out.command(&slow.words).bulk(slow.address).bulk(name);
    }
    Ok(())
}

/// In Redis's shape: the buckets that have something, each with the count up to its bound.
fn histograms(cx: &mut Context, request: &Request, resp3: bool, out: &mut Vec<u8>) {
    let own = cx.tenant.map(|tenant| tenant.name.as_str());
    let wanted: foldhash::HashSet<_> =
        request.args_from(2).map(<[u8]>::to_ascii_lowercase).collect();
    let is_wanted = |command: &str| {
        let container = command.split('|').next().unwrap_or(command);
        let named = [command, container].iter().any(|it| wanted.contains(it.as_bytes()));
        !command.starts_with('(') && (wanted.is_empty() || named)
    };
    let readings = requests::read(cx, own);
    let mut commands = requests::group(&readings, |it| it.command);
    commands.retain(|(command, totals)| totals.durations.count() > 0 && is_wanted(command));
    out.map(commands.len(), resp3);
    for (command, totals) in commands {
        let mut buckets: Vec<_> =
            BOUNDS_US.into_iter().zip(totals.durations.cumulative()).collect();
        buckets.dedup_by_key(|&mut (_, count)| count);
        buckets.retain(|&(_, count)| count > 0);
        out.bulk(command).map(2, resp3).bulk("calls").integer(totals.durations.count());
        out.bulk("histogram_usec").map(buckets.len(), resp3);
        buckets.into_iter().for_each(|(bound, count)| _ = out.integer(bound).integer(count));
    }
}

pub fn hot_keys(cx: &mut Context, request: &Request, resp3: bool, out: &mut Vec<u8>) -> Outcome {
    let keys = keys::hottest(cx, count_in(request, "proxy|hotkeys")?);
    out.array(keys.len());
    for hot in keys {
        out.map(4, resp3).bulk("key").bulk(hot.named.key).bulk("tenant").bulk(hot.named.tenant);
        out.bulk("rate").integer(hot.rate).bulk("share").bulk(format!("{:.4}", hot.share));
    }
    Ok(())
}

pub fn big_keys(cx: &mut Context, request: &Request, resp3: bool, out: &mut Vec<u8>) -> Outcome {
    let keys = keys::biggest(cx, count_in(request, "proxy|bigkeys")?);
    out.array(keys.len());
    for big in keys {
        out.map(5, resp3).bulk("key").bulk(big.named.key).bulk("tenant").bulk(big.named.tenant);
        out.bulk("bytes").integer(big.bytes).bulk("command").bulk(big.named.command);
        out.bulk("age_seconds").integer(big.age_us / 1_000_000);
    }
    Ok(())
}
