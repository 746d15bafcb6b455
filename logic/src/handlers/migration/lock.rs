//! Lets proxies that differ on a key's authority take turns.
//!
//! The lock has two sides, one for each pool. Any number of writers may hold it for one side, so
//! a hot key is no slower than another while the proxies agree. It changes sides when they have
//! all mirrored and left. If one could not, the lock notes a debt, which the other side pays by
//! copying the key before it enters, but only if the debtor's side was entered during the handover
//! that the payer is in. Keys are locked in order, so there is no deadlock.

use respool_abi::Host;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::copy::Copier;
use super::plan::{Plan, is_up, target_in};
use super::task::{Parts, cause_in};
use crate::backends::PoolId;
use crate::context::Context;
use crate::migration::stored;
use crate::protocol::frame::Frame;

const RETRY_US: u64 = 1_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Locks {
    token: String,
    /// Those that are held, and then the one that is being asked for.
    locks: Vec<Lock>,
    awaits: Awaits,
    began_us: u64,
    /// Half of the first lease: the rest is for what is on its way by then.
    pub until_us: u64,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Lock {
    key: ByteBuf,
    side: PoolId,
    debt: ByteBuf,
}

#[derive(Default, Serialize, Deserialize)]
enum Awaits {
    #[default]
    Nothing,
    Entry,
    Repair(Copier),
    /// A pause, or the leaving after a repair.
    Retry,
}

#[derive(Clone, Copy)]
pub enum Left {
    Copied,
    Owed,
    Unused,
}

impl Locks {
    pub fn new(cx: &mut Context, plan: Plan) -> Self {
        let (token, until_us) =
            (stored::token(cx.shell.wall_us()), cx.now_us + plan.lease_us(cx) / 2);
        Self { token, began_us: cx.now_us, until_us, ..Self::default() }
    }

    /// It has all of `keys`, which are sorted, when it adds no parts.
    pub fn step(
        &mut self,
        cx: &mut Context,
        plan: Plan,
        keys: &[ByteBuf],
        replies: &[Frame],
        parts: &mut Parts,
    ) -> Result<(), String> {
        let reply = replies.first().copied().unwrap_or_default();
        match (std::mem::take(&mut self.awaits), self.locks.last_mut()) {
            (Awaits::Entry, Some(lock)) => {
                lock.debt = reply.item(1).bytes().unwrap_or_default().to_vec().into();
                match reply.item(0).text() {
                    Some("in") => {}
                    Some("wait") => {
                        self.awaits = Awaits::Retry;
                        parts.pause(cx.now_us + RETRY_US);
                    }
                    Some("repair") => {
                        let key = [(lock.key.clone(), plan.other(lock.side))].into_iter();
                        self.awaits = Awaits::Repair(Copier::new(key, Some(self.until_us)));
                        return self.step(cx, plan, keys, &[], parts);
                    }
                    _ => return Err(cause_in(reply)),
                }
            }
            (Awaits::Repair(mut copier), Some(lock)) => {
                copier.step(cx, plan, replies, parts);
                if let Some((_, cause)) = copier.failed.pop() {
                    return Err(format!("it needs a repair first: {cause}"));
                }
                self.awaits = if parts.is_empty() {
                    lock.leave(cx, plan, &self.token, Left::Copied, parts);
                    Awaits::Retry
                } else {
                    Awaits::Repair(copier)
                };
            }
            (Awaits::Retry, _) => _ = self.locks.pop(),
            _ => {}
        }
        if !parts.is_empty() {
            return Ok(());
        }
        // The write and its mirror need time too.
        if cx.now_us > self.began_us.midpoint(self.until_us) {
            return Err("it took too long to get".into());
        }
        if let Some(key) = keys.get(self.locks.len()) {
            self.enter(cx, plan, key, parts)?;
        }
        Ok(())
    }

    fn enter(
        &mut self,
        cx: &mut Context,
        plan: Plan,
        key: &ByteBuf,
        parts: &mut Parts,
    ) -> Result<(), String> {
        if cx.backends.pool(plan.old).kind.is_none() {
            return Err(cx.backends.pool(plan.old).trouble());
        }
        let side = plan.authority(key);
        let age = (cx.migrations.handover_age_us(plan.tenant, cx.now_us) / 1000).to_string();
        let lease = (plan.lease_us(cx) / 1000).to_string();
        let arguments = [self.token.as_str(), plan.side(side), &lease, &age].map(str::as_bytes);
        let target = target_in(cx, plan.old, key);
        let script = if side == plan.old { stored::ENTER_IF_FULL } else { stored::ENTER };
        parts.eval(cx, (target, 0), script, &[&stored::lock_of(key)], &arguments);
        self.locks.push(Lock { key: key.clone(), side, ..Lock::default() });
        self.awaits = Awaits::Entry;
        Ok(())
    }

    /// Whether no reload has moved a key's authority since it was locked.
    pub fn are_current(&self, plan: Plan) -> bool {
        self.locks.iter().all(|lock| lock.side == plan.authority(&lock.key))
    }

    pub fn leave(
        self,
        cx: &mut Context,
        plan: Plan,
        how: impl Fn(&ByteBuf) -> Left,
        parts: &mut Parts,
    ) {
        for lock in &self.locks {
            lock.leave(cx, plan, &self.token, how(&lock.key), parts);
        }
    }
}

impl Lock {
    /// If that fails, the lease runs out, which counts as a debt.
    fn leave(&self, cx: &mut Context, plan: Plan, token: &str, how: Left, parts: &mut Parts) {
        let how: &[u8] = match how {
            Left::Copied => b"copied",
            Left::Owed => b"owed",
            Left::Unused => b"unused",
        };
        if is_up(cx, plan.old, &self.key) {
            let (target, lock) = (target_in(cx, plan.old, &self.key), stored::lock_of(&self.key));
            parts.eval(
                cx,
                (target, 0),
                stored::LEAVE,
                &[&lock],
                &[token.as_bytes(), how, &self.debt],
            );
        }
    }
}
