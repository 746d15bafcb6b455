//! A write: lock in a handover, run on the authority, mirror, unlock, and only then reply. Without
//! a command it is a backfill or a repair.

use std::collections::BTreeSet;

use respool_abi::{Host, Level};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::blocking::is_nil;
use super::call::Call;
use super::copy::Copier;
use super::lock::{Left, Locks};
use super::plan::Plan;
use super::task::{Parts, error};
use crate::backends::PoolId;
use crate::clients::Client;
use crate::clients::entry::mark;
use crate::context::Context;
use crate::flow::borrowing;
use crate::handlers::transaction;
use crate::migration::counts;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Write {
    call: Call,
    phase: Phase,
    /// The keys to mirror, sorted, and the pool in which each was written.
    keys: Vec<ByteBuf>,
    sources: Vec<PoolId>,
    locks: Option<Locks>,
    /// Empty if it is to begin again.
    reply: ByteBuf,
    copy_began_us: u64,
}

#[derive(Default, Serialize, Deserialize)]
enum Phase {
    #[default]
    Begin,
    Lock,
    Run,
    Expire,
    Mirror(Copier),
    Leave,
}

impl Write {
    pub fn of(call: Call) -> Self {
        Self { call, ..Self::default() }
    }

    /// Its reply lists each key that could not be copied, with the cause.
    pub fn copy_of(keys: Vec<ByteBuf>) -> Self {
        let mut write = Self::default();
        write.call.keys = keys;
        write
    }

    fn is_copy(&self) -> bool {
        self.call.request.is_empty()
    }

    pub fn has_begun(&self) -> bool {
        !matches!(self.phase, Phase::Begin)
    }

    pub fn step(
        &mut self,
        cx: &mut Context,
        client: &mut Client,
        mut replies: &[Frame],
        parts: &mut Parts,
    ) -> Option<Vec<u8>> {
        let plan = Plan::of(cx);
        while parts.is_empty() {
            self.phase = match std::mem::take(&mut self.phase) {
                Phase::Begin => self.begin(cx, plan),
                Phase::Lock => self.lock_and_run(cx, plan, client, replies, parts),
                Phase::Run => self.ran(cx, plan, client, replies, parts),
                Phase::Expire => self.begin_mirror(cx),
                Phase::Mirror(copier) => self.mirror(cx, plan, copier, replies, parts),
                Phase::Leave if self.reply.is_empty() => Phase::Begin,
                Phase::Leave => return Some(std::mem::take(&mut self.reply).into_vec()),
            };
            replies = &[];
        }
        None
    }

    fn begin(&mut self, cx: &mut Context, plan: Option<Plan>) -> Phase {
        let changes = self.is_copy() || self.call.marks & mark::WRITES != 0;
        let mirrored = |key: &&ByteBuf| changes && plan.is_some_and(|plan| plan.mirrors(key));
        let keys: BTreeSet<_> = self.call.keys.iter().filter(mirrored).collect();
        self.keys = keys.into_iter().cloned().collect();
        self.locks = plan.filter(|plan| plan.stage.handover).map(|plan| Locks::new(cx, plan));
        Phase::Lock
    }

    fn lock_and_run(
        &mut self,
        cx: &mut Context,
        plan: Option<Plan>,
        client: &mut Client,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Phase {
        let mut outcome = Ok(());
        if let Some((locks, plan)) = self.locks.as_mut().zip(plan) {
            outcome = locks.step(cx, plan, &self.keys, replies, parts).map_err(|cause| {
                format!("UNAVAILABLE the migration's lock on a key is not to be had: {cause}")
                    .into()
            });
            if !parts.is_empty() {
                return Phase::Lock;
            }
            if outcome.is_ok() && !locks.are_current(plan) {
                return self.leave(cx, Some(plan), |_| Left::Unused, parts);
            }
        }
        self.sources = self.keys.iter().map(|key| cx.target_of(key).0).collect();
        match outcome {
            Ok(()) if self.is_copy() => return Phase::Expire,
            Ok(()) if client.is_orphan => outcome = Err("UNAVAILABLE the client has gone".into()),
            Ok(()) => outcome = self.call.send(cx, client, parts),
            Err(_) => {}
        }
        let Err(cause) = outcome else { return Phase::Run };
        if self.call.is_exec() {
            borrowing::unwatch(cx, client);
        }
        self.reply = error(cause.0).into();
        self.leave(cx, plan, |_| Left::Unused, parts)
    }

    fn ran(
        &mut self,
        cx: &mut Context,
        plan: Option<Plan>,
        client: &mut Client,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Phase {
        let mut reply = self.call.merge(replies);
        let timed_out = self.call.marks & mark::BLOCKS != 0 && is_nil(&reply);
        if timed_out && self.call.patience.as_ref().is_some_and(|it| !it.is_over(cx.now_us)) {
            return self.leave(cx, plan, |_| Left::Unused, parts);
        }
        let did_nothing = timed_out
            || self.call.is_exec() && is_nil(&reply)
            || reply.starts_with(b"-UNAVAILABLE") && self.call.marks & mark::SCRIPTED == 0;
        if let Some(commands) = &self.call.edited {
            let plain = std::mem::take(&mut reply);
            transaction::executed(cx, client, commands, Frame(&plain), &mut reply);
        }
        self.reply = reply.into();
        if did_nothing {
            return self.leave(cx, plan, |_| Left::Unused, parts);
        }
        for (key, request) in &self.call.expiries {
            let source = self.keys.binary_search(key).ok().map(|index| self.sources[index]);
            let pool = source.unwrap_or(cx.target_of(key).0);
            if cx.backends.pool(pool).kind.is_some() {
                parts.send(cx, super::plan::target_in(cx, pool, key), 0, request);
            }
        }
        Phase::Expire
    }

    fn begin_mirror(&mut self, cx: &Context) -> Phase {
        self.copy_began_us = cx.now_us;
        let keys = self.keys.iter().cloned().zip(self.sources.iter().copied());
        Phase::Mirror(Copier::new(keys, self.locks.as_ref().map(|locks| locks.until_us)))
    }

    fn mirror(
        &mut self,
        cx: &mut Context,
        plan: Option<Plan>,
        mut copier: Copier,
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Phase {
        let Some(plan) = plan else {
            if self.is_copy() {
                self.reply = error(super::admin::ENDED).into();
            }
            return Phase::Leave;
        };
        copier.step(cx, plan, replies, parts);
        if !parts.is_empty() {
            return Phase::Mirror(copier);
        }
        let failed: BTreeSet<_> = copier.failed.iter().map(|(key, _)| key).collect();
        // Such a write may yet land, after its mirror.
        let is_open = self.reply.starts_with(b"-UNCERTAIN");
        for key in &self.keys {
            if is_open {
                plan.owe(cx, key, plan.timeout_us(cx));
            } else if !failed.contains(key) {
                plan.settle(cx, key, self.copy_began_us);
            } else if !self.is_copy() {
                plan.owe(cx, key, 0);
            }
        }
        if self.is_copy() {
            self.reply.array(copier.failed.len());
            for (key, cause) in &copier.failed {
                self.reply.command(&[key, cause.as_bytes()]);
            }
        } else {
            plan.count(cx, &counts::MIRRORED, self.keys.len() - failed.len());
            plan.count(cx, &counts::FAILURES, failed.len());
            if let Some((_, cause)) = copier.failed.first()
                && plan.backlog(cx).may_warn(self.copy_began_us)
            {
                let message =
                    format!("migration of {}: a key was not mirrored: {cause}", plan.tenant);
                cx.shell.log(Level::Warn, &message);
            }
        }
        // A copy that changed nothing leaves no debt of its own.
        let unpaid = if self.is_copy() { Left::Unused } else { Left::Owed };
        let how =
            |key: &ByteBuf| if is_open || failed.contains(key) { unpaid } else { Left::Copied };
        self.leave(cx, Some(plan), how, parts)
    }

    fn leave(
        &mut self,
        cx: &mut Context,
        plan: Option<Plan>,
        how: impl Fn(&ByteBuf) -> Left,
        parts: &mut Parts,
    ) -> Phase {
        if let Some((locks, plan)) = self.locks.take().zip(plan) {
            locks.leave(cx, plan, how, parts);
        }
        Phase::Leave
    }
}
