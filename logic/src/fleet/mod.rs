//! The first worker's agent in a fleet. It watches what is wanted, has the shell change to it, and
//! reports what runs. It compares the two each time, so it can be swapped or lost at any step.
//!
//! | module | job |
//! |---|---|
//! | `wanted` | what etcd says, and the next step towards it |
//! | `orders` | the steps of a rollout, and what came of the last one |
//! | `report` | what the proxy says of itself |

mod orders;
mod report;
mod wanted;

use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{BufferId, Host, Level};
use respool_fleet::{Action, Layout, Refused, keys};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use self::wanted::{Settled, Step, Wanted};
use crate::config::fleet::{Applied, Fleet};
use crate::context::Context;
use crate::metrics::Family;

/// The tokens of its questions. Each question has its own, so that an answer which was meant for an
/// instance that has panicked is not taken for another's.
pub const TOKENS: Range<u64> = 1 << 16..1 << 32;
/// Nobody waits for this answer.
const IGNORED: u64 = TOKENS.start;
/// What was refused is tried again, since a secret that it lacked may have been put in place.
const RETRY_US: u64 = 10_000_000;
const STATUS_EVERY_US: u64 = 250_000;
/// The generation before may have dropped the answer to its watch, so that is asked anew.
const INHERITED_WATCH_US: u64 = 1_000_000;
const SETTLED_RECORD: &str = "~fleet/settled";

const REFUSING: Family =
    Family::gauge("respool_fleet_refusing", &[], "1 if it refuses what its fleet has published.");

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Agent {
    last_token: u64,
    /// The token of the open watch. Zero if there is none.
    watch: u64,
    /// The shell's last answer to it, kept as it came so that a swap need not copy it.
    watched: BufferId,
    version: u64,
    /// The one change that the shell is making.
    question: Option<(u64, Question)>,
    /// At most a config, and the routing without it.
    refusals: Vec<Refusal>,
    #[serde(skip)]
    wanted: Option<Result<Wanted, String>>,
    /// The shell's, as of this generation.
    #[serde(skip)]
    status: Option<Value>,
    /// The token of the open question for it. Zero if there is none.
    #[serde(skip)]
    status_asked: u64,
    #[serde(skip)]
    watch_ends_us: u64,
    #[serde(skip)]
    status_due_us: u64,
    #[serde(skip)]
    reported: Option<respool_fleet::Report>,
}

#[derive(Clone, Serialize, Deserialize)]
enum Question {
    Configure {
        stamp: u64,
        revision: u64,
    },
    /// With the order's id, like the next.
    Trial(u64),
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
        if self.watch_ends_us == 0 {
            self.watch_ends_us = cx.now_us + INHERITED_WATCH_US;
        }
        if self.watch == 0 || cx.now_us >= self.watch_ends_us {
            self.watch_ends_us = u64::MAX;
            let prefix = keys::state(&fleet.name) + keys::WANTED;
            self.watch =
                self.ask(cx, "kv_watch", &json!({ "prefix": prefix, "after": self.version }));
        }
        if self.wanted.is_none() && !self.watched.is_none() {
            self.wanted = Some(Wanted::read(cx.shell.buffer(self.watched), &fleet.applied));
        }
        if self.question.is_none() {
            self.take_step(cx, fleet);
        }
        if self.status_asked == 0 && cx.now_us >= self.status_due_us {
            self.status_asked = self.ask(cx, "status", &json!({}));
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
        } else if token == self.status_asked {
            self.handle_status(cx, serde_json::from_slice(bytes).ok().filter(|_| ok));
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

    fn handle_status(&mut self, cx: &mut Context, status: Option<Value>) {
        (self.status_asked, self.status_due_us) = (0, cx.now_us + STATUS_EVERY_US);
        self.status = status;
        let Some(status) = &self.status else { return };
        // The answer has been given, to a generation that dropped it.
        if status["changes_under_way"] == 0 {
            self.question = None;
        }
        let Some(Ok(wanted)) = &self.wanted else { return };
        let order = wanted.order_for(&report::id(status));
        if let Some(request) = order.and_then(|order| orders::reprieve(order, status)) {
            cx.shell.ask("confirm", IGNORED, request.to_string().as_bytes());
        }
    }

    fn answered(&mut self, cx: &mut Context, question: Question, answer: Result<Value, String>) {
        match question {
            Question::Trial(order) => orders::finish(cx, order, answer.map(Some)),
            Question::Order(order) => {
                (self.status, self.status_asked, self.status_due_us) = (None, 0, 0);
                orders::finish(cx, order, answer.map(Some));
            }
            Question::Configure { stamp, revision } => {
                self.refusals.retain(|refusal| refusal.stamp != stamp);
                if let Err(cause) = answer {
                    // Only the config and the routing that are wanted now can be asked for again.
                    self.refusals.retain(|it| (it.refused.revision == 0) != (revision == 0));
                    let (until_us, refused) = (cx.now_us + RETRY_US, Refused { revision, cause });
                    self.refusals.push(Refusal { stamp, until_us, refused });
                }
            }
        }
    }

    fn take_step(&mut self, cx: &mut Context, fleet: &Fleet) {
        let running = &fleet.applied;
        match self.next_step(cx, running) {
            None => {}
            Some(Step::Finish(order, outcome)) => orders::finish(cx, order, outcome.map(|()| None)),
            Some(Step::Ask(service, request, question)) => {
                match question {
                    Question::Order(order) => {
                        let lost =
                            "its logic panicked or fell silent; see `respoolctl generations`";
                        orders::finish(cx, order, Err(lost.into()));
                    }
                    Question::Trial(_) if !running.on_trial => {
                        let settled =
                            Settled { revision: running.revision, sha256: running.sha256.clone() };
                        cx.shell.put_shared(
                            SETTLED_RECORD,
                            respool_fleet::encode(&settled).as_bytes(),
                            None,
                        );
                    }
                    _ => {}
                }
                // A status from before the question would say that nothing is under way.
                self.status_asked = 0;
                self.question = Some((self.ask(cx, service, &request), question));
            }
        }
    }

    fn next_step(&self, cx: &mut Context, running: &Applied) -> Option<Step> {
        let wanted = self.wanted.as_ref()?.as_ref().ok()?;
        let order = match (&wanted.order, &self.status) {
            (None, _) => None,
            // A canary cannot tell that it is one before it knows its own name.
            (Some(_), None) => return None,
            (Some(_), Some(status)) => wanted.order_for(&report::id(status)).zip(Some(status)),
        };
        let outcome =
            order.and_then(|(order, _)| orders::last_outcome(cx).filter(|it| it.order == order.id));
        let has_failed = outcome.as_ref().is_some_and(|it| it.error.is_some());
        let change =
            match order.filter(|(it, _)| matches!(it.action, Action::Try { .. }) && !has_failed) {
                Some((order, status)) if orders::is_cut_off(status) => {
                    Some(Step::Finish(order.id, Err("it has lost etcd".into())))
                }
                Some((order, _)) => wanted.try_out(running, order.id),
                None => {
                    let now_us = cx.now_us;
                    let read =
                        || serde_json::from_slice(&cx.shell.get_shared(SETTLED_RECORD).bytes).ok();
                    let is_refused = |stamp| {
                        self.refusals.iter().any(|it| it.stamp == stamp && now_us < it.until_us)
                    };
                    wanted.configure(running, running.on_trial.then(read).flatten(), is_refused)
                }
            };
        let new = order.filter(|_| outcome.is_none());
        change.or_else(|| new.map(|(order, status)| orders::carry_out(wanted, order, status)))
    }

    fn report(&mut self, cx: &mut Context, fleet: &Fleet) {
        let Some(status) = self.status.as_ref().filter(|_| self.question.is_none()) else { return };
        let id = report::id(status);
        let mut report = report::make(cx, fleet, status);
        report.outcome = orders::last_outcome(cx);
        match &self.wanted {
            Some(Err(cause)) => {
                report.refused = Some(Refused { revision: 0, cause: cause.clone() })
            }
            Some(Ok(wanted)) => {
                let mut refusals =
                    self.refusals.iter().filter(|it| wanted.would_ask(&fleet.applied, it.stamp));
                report.refused = refusals.next().map(|it| it.refused.clone());
                report.kept_layouts = wanted.kept_layouts.clone();
                // Their revisions are another etcd's, and acknowledge nothing in this one.
                for pool in wanted.kept_layouts.keys() {
                    report.routing.remove(&format!("{}/{pool}", Layout::KIND));
                }
                let last = self.reported.as_ref().and_then(|last| last.traffic.as_ref());
                report.traffic = wanted.order_for(&id).map(|_| report::traffic(cx, last));
            }
            None => {}
        }
        if self.reported.as_ref() != Some(&report) {
            REFUSING.with(cx, &[]).set(report.refused.is_some().into());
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
