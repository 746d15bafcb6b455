//! The first worker's agent in a fleet. It watches what is wanted, has the shell change to it, and
//! reports what runs. It compares the two each time, so it can be swapped or lost at any step.
//!
//! | module | job |
//! |---|---|
//! | `wanted` | what etcd says, and the next step towards it |
//! | `report` | what the proxy says of itself |

mod report;
mod wanted;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{BufferId, Host, Level};
use respool_fleet::{Outcome, Refused, keys};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::wanted::{Step, Wanted};
use crate::config::fleet::Fleet;
use crate::context::Context;

/// The tokens of its questions. Each question has its own, so that an answer which was meant for an
/// instance that has panicked is not taken for another's.
pub const TOKENS: Range<u64> = 1 << 16..1 << 32;
/// Nobody waits for this answer.
const IGNORED: u64 = TOKENS.start;
/// What was refused is tried again, since a secret that it lacked may have been put in place.
const RETRY_US: u64 = 10_000_000;
const STATUS_EVERY_US: u64 = 250_000;
/// It outlives a panic, so that an order for a library that panics is not carried out for ever.
const OUTCOME_RECORD: &str = "~fleet/outcome";

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Agent {
    last_token: u64,
    /// The token of the open watch. Zero if there is none.
    watch: u64,
    /// The shell's last answer to it, kept as it came so that a swap need not copy it.
    watched: BufferId,
    version: u64,
    /// The one other question that is open.
    question: Option<(u64, Question)>,
    /// At most a config, and the routing without it.
    refusals: Vec<Refusal>,
    #[serde(skip)]
    wanted: Option<Result<Wanted, String>>,
    /// The shell's, as of this generation.
    #[serde(skip)]
    status: Option<Value>,
    #[serde(skip)]
    status_due_us: u64,
    #[serde(skip)]
    reported: Option<respool_fleet::Report>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Question {
    Status,
    /// `order` is zero unless the config is on trial.
    Configure {
        stamp: u64,
        revision: u64,
        order: u64,
    },
    Order(u64),
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Refusal {
    /// Of what was asked for.
    stamp: u64,
    until_us: u64,
    refused: Refused,
}

impl Agent {
    /// For each tick and each answer. The first worker alone calls it.
    pub fn poll(&mut self, cx: &mut Context) {
        let Some(fleet) = &cx.config.fleet else { return };
        if self.watch == 0 {
            let prefix = keys::state(&fleet.name) + keys::WANTED;
            self.watch =
                self.ask(cx, "kv_watch", &json!({ "prefix": prefix, "after": self.version }));
        }
        if self.wanted.is_none() && !self.watched.is_none() {
            self.wanted = Some(Wanted::read(cx.shell.buffer(self.watched)));
        }
        if self.question.is_none() {
            self.take_step(cx, fleet);
        }
        if self.question.is_none() && cx.now_us >= self.status_due_us {
            self.question = Some((self.ask(cx, "status", &json!({})), Question::Status));
        }
        self.report(cx, fleet);
    }

    pub fn handle_answer(&mut self, cx: &mut Context, token: u64, ok: bool, bytes: &[u8]) {
        if token == self.watch {
            self.watch = 0;
            if !ok {
                return cx.shell.log(Level::Debug, &String::from_utf8_lossy(bytes));
            }
            if let Some(version) = wanted::version_of(bytes) {
                cx.shell.release(self.watched);
                (self.watched, self.version, self.wanted) = (cx.shell.hold(bytes), version, None);
            }
        } else if let Some((_, question)) = self.question.take_if(|(asked, _)| *asked == token) {
            let answer = match ok {
                true => Ok(serde_json::from_slice(bytes).unwrap_or_default()),
                false => Err(String::from_utf8_lossy(bytes).into_owned()),
            };
            self.answered(cx, question, answer);
        } else {
            return;
        }
        self.poll(cx);
    }

    fn answered(&mut self, cx: &mut Context, question: Question, answer: Result<Value, String>) {
        match (question, answer) {
            (Question::Status, answer) => {
                (self.status, self.status_due_us) = (answer.ok(), cx.now_us + STATUS_EVERY_US);
            }
            (Question::Order(order), answer) => {
                (self.status, self.status_due_us) = (None, 0);
                finish_order(cx, order, answer.map(Some));
            }
            (Question::Configure { stamp, revision, order }, answer) => {
                self.refusals.retain(|refusal| refusal.stamp != stamp);
                if let Err(cause) = answer.clone() {
                    // Only the config and the routing that are wanted now can be asked for again.
                    self.refusals.retain(|it| (it.refused.revision == 0) != (revision == 0));
                    let (until_us, refused) = (cx.now_us + RETRY_US, Refused { revision, cause });
                    self.refusals.push(Refusal { stamp, until_us, refused });
                }
                if order != 0 {
                    finish_order(cx, order, answer.map(Some));
                }
            }
        }
    }

    fn take_step(&mut self, cx: &mut Context, fleet: &Fleet) {
        let Some(Ok(wanted)) = &self.wanted else { return };
        let order = self.status.as_ref().and_then(|status| {
            let order = wanted.order_for(&report::id(status))?;
            Some((order, status))
        });
        // A canary cannot tell that it is one before it knows its own name.
        if self.status.is_none() && wanted.order.is_some() {
            return;
        }
        let is_refused =
            |stamp| self.refusals.iter().any(|it| it.stamp == stamp && cx.now_us < it.until_us);
        let step = wanted.configure(&fleet.applied, order.map(|(order, _)| order), is_refused);
        let step = step.or_else(|| {
            let (order, status) = order?;
            let is_new = last_outcome(cx).is_none_or(|last| last.order != order.id);
            is_new.then(|| wanted.carry_out(order, status))
        });
        match step {
            None => {}
            Some(Step::Finish(order, outcome)) => finish_order(cx, order, outcome.map(|()| None)),
            Some(Step::Ask(service, request, question)) => {
                if let Question::Order(order) = question {
                    let lost = "the logic failed before it had the shell's answer";
                    finish_order(cx, order, Err(lost.into()));
                }
                self.question = Some((self.ask(cx, service, &request), question));
            }
        }
    }

    fn report(&mut self, cx: &mut Context, fleet: &Fleet) {
        let is_changing = !matches!(self.question, None | Some((_, Question::Status)));
        let Some(status) = self.status.as_ref().filter(|_| !is_changing) else { return };
        let id = report::id(status);
        let mut report = report::make(cx, fleet, status);
        report.outcome = last_outcome(cx);
        match &self.wanted {
            Some(Err(cause)) => {
                report.refused = Some(Refused { revision: 0, cause: cause.clone() })
            }
            Some(Ok(wanted)) => {
                let mut refusals =
                    self.refusals.iter().filter(|it| wanted.would_ask(&fleet.applied, it.stamp));
                report.refused = refusals.next().map(|it| it.refused.clone());
                let last = self.reported.as_ref().and_then(|last| last.traffic.as_ref());
                report.traffic = wanted.order_for(&id).map(|_| report::traffic(cx, last));
            }
            None => {}
        }
        if self.reported.as_ref() != Some(&report) {
            let key = format!("{}{}{id}", keys::state(&fleet.name), keys::PROXIES);
            let put =
                json!({ "key": key, "value": respool_fleet::encode(&report), "leased": true });
            cx.shell.ask("kv_put", IGNORED, put.to_string().as_bytes());
            self.reported = Some(report);
        }
    }

    fn ask(&mut self, cx: &mut Context, service: &str, request: &Value) -> u64 {
        // The clock gives a fresh instance a start that the lost one is unlikely to have reached.
        let count = if self.last_token == 0 { cx.now_us } else { self.last_token - IGNORED };
        self.last_token = IGNORED + 1 + count % (TOKENS.end - IGNORED - 1);
        cx.shell.ask(service, self.last_token, request.to_string().as_bytes());
        self.last_token
    }
}

/// Random, and the same for all workers and generations. It fits any JSON reader's numbers.
pub fn link_id(cx: &mut Context) -> u64 {
    let fresh = cx.placement.random_seed >> 12 | 1;
    let cell = cx.shell.cells("fleet/link_id", 1).first();
    cell.and_then(|cell| cell.compare_exchange(0, fresh, Relaxed, Relaxed).err()).unwrap_or(fresh)
}

fn last_outcome(cx: &mut Context) -> Option<Outcome> {
    serde_json::from_slice(&cx.shell.get_shared(OUTCOME_RECORD).bytes).ok()
}

/// `None` means that there was nothing to do.
fn finish_order(cx: &mut Context, order: u64, result: Result<Option<Value>, String>) {
    let (changed, error) = (matches!(result, Ok(Some(_))), result.clone().err());
    let outcome =
        Outcome { order, changed, error, answer: result.ok().flatten().unwrap_or_default() };
    cx.shell.put_shared(OUTCOME_RECORD, respool_fleet::encode(&outcome).as_bytes(), None);
}
