//! LSADD that rebuilds a full set. The proxy builds the larger one, so that Redis is not held up,
//! and stores it only if the old one is still as it was read.

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use respool_longset_builder::{Longset, build_with_room};
use respool_plugin::{Call, Context, Error, Reply, Result, Step, pause, reply};
use sha1::{Digest, Sha1};

use crate::members::{add_call, full};
use crate::scripts;
use crate::whole::wrong_type;

/// Each takes up to three steps.
const MAX_ATTEMPTS: u32 = 80;
const LONGEST_PAUSE_MS: u32 = 100;
/// After this the client that was growing a set is taken to have left.
const CLAIM: Duration = Duration::from_secs(3);

pub fn add(cx: &mut Context, attempts: u32) -> Result<Step> {
    if attempts == MAX_ATTEMPTS {
        let cause = "the set kept changing while it was being grown; nothing was added";
        return Err(Error::with_code("TRYAGAIN", cause));
    }
    add_call(cx)?.then(attempts, |cx, attempts, answer| match answer {
        Reply::Nil if claim(cx, true)? => add_call(cx)?.arg("fetch").then(attempts, fetched),
        Reply::Nil => {
            let length = Duration::from_millis(LONGEST_PAUSE_MS.min(2 + attempts * 5).into());
            pause(length, attempts + 1, add)
        }
        other => reply(other),
    })
}

/// Takes or gives up the right to grow the set. Without it, every writer that finds a set full would
/// fetch and rebuild it, and all but one for nothing. It binds only this proxy, and only saves work.
fn claim(cx: &mut Context, wanted: bool) -> Result<bool> {
    let set = hex_digest(&[cx.tenant().unwrap_or_default().as_bytes(), cx.arg(1)].join(&b' '));
    let now = cx.now();
    cx.update("growing", |claims: &mut BTreeMap<String, SystemTime>| {
        claims.retain(|name, until| now < *until && (wanted || *name != set));
        let is_free = wanted && !claims.contains_key(&set);
        claims.extend(is_free.then(|| (set.clone(), now + CLAIM)));
        is_free
    })
}

fn hex_digest(bytes: &[u8]) -> String {
    Sha1::digest(bytes).iter().map(|byte| format!("{byte:02x}")).collect()
}

fn fetched(cx: &mut Context, attempts: u32, answer: Reply) -> Result<Step> {
    let outcome = match answer {
        Reply::Bulk(blob) => match rebuild(cx, attempts, &blob) {
            Ok(step) => return Ok(step),
            failed => failed,
        },
        other => reply(other),
    };
    claim(cx, false).and(outcome)
}

/// `old` is empty if there is no set yet.
fn rebuild(cx: &mut Context, attempts: u32, old: &[u8]) -> Result<Step> {
    let mut ids = crate::ids(cx)?;
    ids.sort_unstable();
    ids.dedup();
    let set = (!old.is_empty()).then(|| Longset::open(old)).transpose().map_err(wrong_type)?;
    ids.retain(|&id| !set.is_some_and(|set| set.contains(id)));
    let added = ids.len();
    ids.extend(set.iter().flat_map(Longset::members));
    // By the members and not the old length, or ids chosen to collide could double it at will.
    let new = build_with_room(&ids, (ids.len() - added) * 2).map_err(full)?;

    let replace =
        Call::script(&scripts::REPLACE, [cx.arg(1)]).arg(hex_digest(old)).arg(new).verbatim();
    replace.then((attempts, added), |cx, (attempts, added), replaced| {
        claim(cx, false)?;
        if replaced.integer()? == 0 {
            return add(cx, attempts + 1);
        }
        cx.count("grown", 1);
        reply(added)
    })
}
