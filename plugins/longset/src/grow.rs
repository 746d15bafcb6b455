//! LSADD that rebuilds a full set. The proxy builds the larger one, so that Redis is not held up,
//! and stores it only if the old one is still as it was read.

use respool_longset_builder::{Longset, build_with_room};
use respool_plugin::{Call, Context, Error, Reply, Result, Step, reply};
use sha1::{Digest, Sha1};

use crate::members::{add_call, full};
use crate::scripts;
use crate::whole::wrong_type;

/// Each takes two steps, and fails only because another client's write succeeded.
const MAX_ATTEMPTS: u32 = 100;

pub fn add(cx: &mut Context, attempts: u32) -> Result<Step> {
    if attempts == MAX_ATTEMPTS {
        let cause = "the set kept changing while it was being grown; nothing was added";
        return Err(Error::with_code("TRYAGAIN", cause));
    }
    add_call(cx)?.arg("fetch").then(attempts, |cx, attempts, answer| match answer {
        Reply::Bulk(blob) => rebuild(cx, attempts, &blob),
        other => reply(other),
    })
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

    let digest: String = Sha1::digest(old).iter().map(|byte| format!("{byte:02x}")).collect();
    let replace = Call::script(&scripts::REPLACE, [cx.arg(1)]).arg(digest).arg(new).verbatim();
    replace.then((attempts, added), |cx, (attempts, added), replaced| {
        if replaced.integer()? == 0 {
            return add(cx, attempts + 1);
        }
        cx.count("grown", 1);
        reply(added)
    })
}
