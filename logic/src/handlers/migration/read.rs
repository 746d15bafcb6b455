//! A switched read. A reply cannot tell a miss from an empty result, so `EXISTS` goes before it.

use serde::{Deserialize, Serialize};

use super::call::Call;
use super::plan::{Plan, is_up, target_in};
use super::task::{self, Parts, Task, error};
use crate::clients::Client;
use crate::clients::entry::mark;
use crate::commands::keys::Keys;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::handlers::forward;
use crate::migration::counts;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;

/// One hit in this many has its key compared in the background.
const SAMPLE_EVERY: u32 = 100;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Read {
    call: Call,
    has_fallen_back: bool,
    /// How many of the keys the new pool has, if it has said.
    found: Option<i64>,
}

/// Cursors, watches and tracking belong to one server, and a script may read any key.
pub fn is_switched(
    cx: &Context,
    plan: Plan,
    client: &Client,
    command: &Command,
    request: &Request,
) -> bool {
    let keys = || command.keys.positions(request).map(|index| request.arg(index));
    let slot = |key| target_in(cx, plan.new, key);
    command.has(flags::READ)
        && !command.may_write()
        && !command.blocks(request)
        && command.keys != Keys::Sort
        && !matches!(command.name, "hscan" | "sscan" | "zscan" | "touch" | "dump")
        && client.watch.is_none()
        && client.session.tracking.is_none()
        && keys()
            .all(|key| plan.switches(key) && !plan.is_owed(cx, key) && is_up(cx, plan.new, key))
        && (matches!(command.handler, Handler::Split(_))
            || keys().all(|key| Some(slot(key)) == keys().next().map(slot)))
}

impl Read {
    /// Its first step is sent at once, so that a pipeline of reads stays one.
    pub fn start(cx: &mut Context, plan: Plan, client: &mut Client, mut call: Call) {
        let divided = call.divide(cx, |key| target_in(cx, plan.new, key)).unwrap_or_default();
        for (index, (target, request)) in divided.into_iter().enumerate() {
            forward::send(cx, client, target, mark::PART | mark::DIVISIBLE, &call.exists(index));
            forward::send(cx, client, target, mark::PART | call.part_marks(), &request);
        }
        task::queue(cx, client, &Task::Read(Self { call, ..Self::default() }));
    }

    pub fn step(
        &mut self,
        cx: &mut Context,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Option<Vec<u8>> {
        let found: Option<i64> = replies.iter().step_by(2).map(|reply| reply.integer()).sum();
        let answers: Vec<_> = replies.iter().skip(1).step_by(2).copied().collect();
        let (plan, keys) = (Plan::of(cx), &self.call.keys);
        if self.has_fallen_back {
            if let Some(plan) = plan.filter(|_| self.found.is_some() && found > self.found) {
                plan.count(cx, &counts::MISMATCHES, 1);
                keys.iter().for_each(|key| plan.owe(cx, key, 0));
            }
            return Some(self.call.merge(&answers));
        }
        if found == Some(keys.len() as i64) && answers.iter().all(|it| it.error().is_none()) {
            if let Some(plan) = plan {
                plan.count(cx, &counts::NEW_READS, 1);
                if fastrand::u32(..SAMPLE_EVERY) == 0 {
                    plan.backlog(cx).sample(&keys[fastrand::usize(..keys.len())]);
                }
            }
            return Some(self.call.merge(&answers));
        }
        (self.has_fallen_back, self.found) = (true, found);
        plan.inspect(|plan| plan.count(cx, &counts::FALLBACKS, 1));
        match self.call.divide(cx, |key| cx.target_of(key)) {
            Err(cause) => return Some(error(cause.0)),
            Ok(divided) => {
                for (index, (target, request)) in divided.into_iter().enumerate() {
                    parts.send(cx, target, mark::DIVISIBLE, &self.call.exists(index));
                    parts.send(cx, target, self.call.part_marks(), &request);
                }
            }
        }
        None
    }
}
