//! Compares keys in the two pools, by digests that the backends make.

use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::admin::ENDED;
use super::plan::{Plan, target_in};
use super::task::{Parts, cause_in, error};
use crate::context::Context;
use crate::handlers::forward;
use crate::migration::{counts, stored};
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;

/// A sample must not keep a backend busy.
const MAX_SAMPLE_BYTES: &[u8] = b"65536";
/// Long enough for a mirror that was on its way.
const SECOND_LOOK_US: u64 = 1_000_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Compare {
    keys: Vec<ByteBuf>,
    /// A sample counts and repairs what it finds. Otherwise the differences are the reply.
    is_sample: bool,
    /// How many parts each key has on their way.
    asked: usize,
    first_look: Option<Vec<Difference>>,
}

#[derive(PartialEq, Serialize, Deserialize)]
struct Difference {
    key: ByteBuf,
    kind: String,
    /// Changes when the copy does, which shows that mirrors are arriving.
    copy: String,
}

impl Compare {
    pub fn new(keys: Vec<ByteBuf>, is_sample: bool) -> Self {
        Self { keys, is_sample, ..Self::default() }
    }

    pub fn step(
        &mut self,
        cx: &mut Context,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Option<Vec<u8>> {
        let Some(plan) = Plan::of(cx) else { return Some(error(ENDED)) };
        if self.asked == 0 {
            let reachable = [plan.old, plan.new].map(|pool| forward::check_reachable(cx, pool));
            if let Some(cause) = reachable.into_iter().find_map(Result::err) {
                return Some(error(cause.0));
            }
            self.ask(cx, plan, parts);
            return parts.is_empty().then(|| encoded(|out| out.array(0)));
        }
        if let Some(&failed) = replies.iter().find(|reply| reply.error().is_some()) {
            return Some(error(cause_in(failed)));
        }
        let looks = self.keys.iter().zip(replies.chunks_exact(std::mem::take(&mut self.asked)));
        let found: Vec<_> = looks.filter_map(|(key, replies)| difference(key, replies)).collect();
        match self.first_look.take() {
            None if self.is_sample && !found.is_empty() => {
                self.keys = found.iter().map(|it| it.key.clone()).collect();
                self.first_look = Some(found);
                parts.pause(cx.now_us + SECOND_LOOK_US);
                return None;
            }
            None => {}
            Some(first_look) => {
                for lasting in found.iter().filter(|it| first_look.contains(it)) {
                    plan.count(cx, &counts::MISMATCHES, 1);
                    plan.owe(cx, &lasting.key, 0);
                }
            }
        }
        let mut out = encoded(|out| out.array(found.len()));
        for Difference { key, kind, copy } in &found {
            out.command(&[key, kind.as_bytes(), copy.as_bytes()]);
        }
        Some(out)
    }

    fn ask(&mut self, cx: &mut Context, plan: Plan, parts: &mut Parts) {
        self.keys.retain(|key| plan.mirrors(key));
        self.asked = 2 + usize::from(plan.stage.handover);
        let most = if self.is_sample { MAX_SAMPLE_BYTES } else { b"0" };
        for key in &self.keys {
            for pool in [plan.authority(key), plan.other(plan.authority(key))] {
                parts.eval(cx, (target_in(cx, pool, key), 0), stored::DIGEST, &[key], &[most]);
            }
            if plan.stage.handover {
                let target = target_in(cx, plan.old, key);
                let arguments = ["", plan.side(plan.authority(key))].map(str::as_bytes);
                parts.eval(cx, (target, 0), stored::IS_OWED, &[&stored::lock_of(key)], &arguments);
            }
        }
    }
}

fn difference(key: &ByteBuf, replies: &[Frame]) -> Option<Difference> {
    let [authority, copy] = [replies[0], replies[1]]
        .map(|it| (it.item(0).text().unwrap_or_default(), it.item(1).integer().unwrap_or(0)));
    let kind = match (authority.0, copy.0) {
        ("large", _) | (_, "large") => return None,
        _ if authority == copy => (replies.get(2)?.integer() == Some(1)).then_some("unsettled")?,
        (_, "") => "missing",
        ("", _) => "extra",
        (a, b) if a != b => "value",
        _ => "expiry",
    };
    Some(Difference { key: key.clone(), kind: kind.into(), copy: format!("{} {}", copy.0, copy.1) })
}
