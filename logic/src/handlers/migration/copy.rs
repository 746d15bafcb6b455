//! Copies the state of keys from one pool to the other.
//!
//! A copy takes a numbered ticket where it is going, then reads the source, and is stored only if
//! no later ticket has been. A later ticket was read later than any write that came before this
//! one was taken, so giving way loses nothing, and no copy waits for another or tries again.

use respool_abi::Host;
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::plan::{Plan, is_up, target_in};
use super::task::{Parts, cause_in};
use crate::backends::PoolId;
use crate::clients::entry::mark;
use crate::context::Context;
use crate::migration::stored;
use crate::protocol::frame::Frame;

pub const BATCH_KEYS: usize = 64;
const MOST_TRIES: u8 = 4;
/// Payloads count among the client's replies, and may take this part of its limit.
const OUTPUT_SHARE: usize = 2;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Copier {
    waiting: Vec<Item>,
    batch: Vec<Item>,
    awaits: Awaits,
    /// With locks, until when they hold.
    lease_until_us: Option<u64>,
    pub failed: Vec<(ByteBuf, String)>,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
enum Awaits {
    #[default]
    Tickets,
    States,
    Stores,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Item {
    key: ByteBuf,
    from: PoolId,
    series: ByteBuf,
    ticket: i64,
    tries: u8,
    /// The other pool cannot read this one's DUMP.
    plain: bool,
    /// It is too large to share a batch.
    alone: bool,
    /// It has no state to store, and only hands its ticket in.
    setback: Option<Setback>,
}

#[derive(Serialize, Deserialize)]
enum Setback {
    Again,
    Failed(String),
}

impl Copier {
    /// Takes each key with the pool that has its state.
    pub fn new(keys: impl Iterator<Item = (ByteBuf, PoolId)>, lease_until_us: Option<u64>) -> Self {
        let waiting = keys.map(|(key, from)| Item { key, from, ..Item::default() }).collect();
        Self { waiting, lease_until_us, ..Self::default() }
    }

    /// It is done when it adds no parts.
    pub fn step(&mut self, cx: &mut Context, plan: Plan, replies: &[Frame], parts: &mut Parts) {
        let (batch, awaited) = (std::mem::take(&mut self.batch), self.awaits);
        let size = batch.len();
        for (mut item, &reply) in batch.into_iter().zip(replies) {
            let outcome = match awaited {
                Awaits::Tickets => item.read(cx, reply, size, parts),
                Awaits::States => {
                    self.check(cx, plan, &item).map(|()| item.store(cx, plan, reply, size, parts))
                }
                Awaits::Stores => item.stored(reply),
            };
            match (outcome, awaited) {
                (Err(cause), _) => self.failed.push((item.key, cause)),
                (Ok(()), Awaits::Tickets | Awaits::States) => self.batch.push(item),
                (Ok(()), Awaits::Stores) => self.waiting.extend(item.setback.take().map(|_| item)),
            }
        }
        self.awaits = match awaited {
            _ if self.batch.is_empty() => Awaits::Tickets,
            Awaits::Tickets => Awaits::States,
            _ => Awaits::Stores,
        };
        if self.batch.is_empty() {
            self.take_tickets(cx, plan, parts);
        }
    }

    fn take_tickets(&mut self, cx: &mut Context, plan: Plan, parts: &mut Parts) {
        let series = stored::token(cx.shell.wall_us());
        let lifetime = (plan.lease_us(cx) / 1000).to_string();
        while self.batch.len() < BATCH_KEYS
            && self.batch.first().is_none_or(|first| !first.alone)
            && let Some(item) = self.waiting.pop_if(|item| !item.alone || self.batch.is_empty())
        {
            if let Err(cause) = self.check(cx, plan, &item) {
                self.failed.push((item.key, cause));
                continue;
            }
            let target = target_in(cx, plan.other(item.from), &item.key);
            let (tickets, arguments) = (stored::tickets_of(&item.key), [&series, &lifetime]);
            let arguments = arguments.map(String::as_bytes);
            parts.eval(cx, (target, 0), stored::TAKE_TICKET, &[&tickets], &arguments);
            self.batch.push(item);
        }
    }

    /// A copy must never land on a key that has gained authority since it began.
    fn check(&self, cx: &Context, plan: Plan, item: &Item) -> Result<(), String> {
        let stands = match self.lease_until_us {
            Some(until_us) => cx.now_us < until_us && [plan.old, plan.new].contains(&item.from),
            None => plan.authority(&item.key) == item.from,
        };
        if !stands {
            return Err("its authority may have moved meanwhile".into());
        }
        match [plan.old, plan.new].into_iter().find(|&pool| !is_up(cx, pool, &item.key)) {
            Some(pool) => {
                Err(format!("its backend in pool {} is down", cx.backends.pool(pool).config.name))
            }
            None => Ok(()),
        }
    }
}

impl Item {
    fn read(
        &mut self,
        cx: &mut Context,
        ticket: Frame,
        batch: usize,
        parts: &mut Parts,
    ) -> Result<(), String> {
        let (series, number) =
            ticket.item(0).bytes().zip(ticket.item(1).integer()).ok_or_else(|| cause_in(ticket))?;
        (self.series, self.ticket) = (series.to_vec().into(), number);
        if cx.backends.pool(self.from).retired {
            return Err("a reload has replaced its pool".into());
        }
        let most = (cx.config.limits.client_output / OUTPUT_SHARE / batch).to_string();
        let form: &[u8] = if self.plain { b"plain" } else { b"dump" };
        let target = target_in(cx, self.from, &self.key);
        let tickets = stored::tickets_of(&self.key);
        let arguments = [form, most.as_bytes(), tickets.as_slice(), series];
        parts.eval(cx, (target, 0), stored::READ, &[&self.key], &arguments);
        Ok(())
    }

    fn store(
        &mut self,
        cx: &mut Context,
        plan: Plan,
        state: Frame,
        batch: usize,
        parts: &mut Parts,
    ) {
        let mut items = state.items();
        let [form, payload, expiry] = [(); 3].map(|()| items.next().unwrap_or_default());
        // Switched reads fall back from a missing copy, but would trust a stale one.
        let is_read = self.from == plan.old && plan.authority(&self.key) == plan.old;
        let instead = if is_read { "none" } else { "skip" };
        let failed = |cause: &str| Some(Setback::Failed(cause.into()));
        let (form, setback) = match form.text() {
            Some("large") if batch > 1 => ("skip", Some(Setback::Again)),
            Some("large") => (instead, failed("it is larger than half of limits.client_output")),
            Some("foreign") => (instead, failed("the other pool cannot read a DUMP of its type")),
            Some("same") => ("skip", failed("the two pools are one server")),
            Some(form) => (form, None),
            None => ("skip", failed(&cause_in(state))),
        };
        self.alone |= matches!(setback, Some(Setback::Again));
        self.setback = setback;
        let [ticket, expiry] =
            [self.ticket, expiry.integer().unwrap_or(0)].map(|it| it.to_string());
        let payload = payload.bytes().unwrap_or_default();
        parts.eval(
            cx,
            (target_in(cx, plan.other(self.from), &self.key), mark::WRITES),
            stored::STORE,
            &[&self.key, &stored::tickets_of(&self.key)],
            &[&self.series, ticket.as_bytes(), form.as_bytes(), payload, expiry.as_bytes()],
        );
    }

    /// Leaves a setback if it is to be tried again.
    fn stored(&mut self, reply: Frame) -> Result<(), String> {
        self.tries += 1;
        let again = match (self.setback.take(), reply.text()) {
            (Some(Setback::Failed(cause)), _) => return Err(cause),
            (None, Some("ok")) => return Ok(()),
            (Some(Setback::Again), _) | (None, Some("late")) => "its ticket keeps being lost",
            (None, Some(error)) if !self.plain && error.contains("payload version") => {
                self.plain = true;
                error
            }
            (None, Some(error)) => return Err(error.into()),
            (None, None) => return Err(cause_in(reply)),
        };
        self.setback = Some(Setback::Again);
        if self.tries < MOST_TRIES { Ok(()) } else { Err(again.into()) }
    }
}
