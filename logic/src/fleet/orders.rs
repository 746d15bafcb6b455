//! The steps of a rollout, and what came of the last one.

use respool_abi::Host;
use respool_fleet::{Action, Order, Outcome};
use serde_json::{Value, json};

use super::Question;
use super::wanted::{Step, Wanted};
use crate::context::Context;

/// It outlives a panic, so that an order for a library that panics is not carried out for ever.
const OUTCOME_RECORD: &str = "~fleet/outcome";

pub fn last_outcome(cx: &mut Context) -> Option<Outcome> {
    serde_json::from_slice(&cx.shell.get_shared(OUTCOME_RECORD).bytes).ok()
}

/// `None` means that there was nothing to do.
pub fn finish(cx: &mut Context, order: u64, result: Result<Option<Value>, String>) {
    let (changed, error) = (matches!(result, Ok(Some(_))), result.clone().err());
    let outcome =
        Outcome { order, changed, error, answer: result.ok().flatten().unwrap_or_default() };
    cx.shell.put_shared(OUTCOME_RECORD, respool_fleet::encode(&outcome).as_bytes(), None);
}

fn runs(status: &Value, sha256: &str) -> bool {
    status["logic_sha256"].as_str().is_some_and(|it| it.eq_ignore_ascii_case(sha256))
}

fn is_on_probation(status: &Value) -> bool {
    status["logic_on_probation"] == true
}

/// Without etcd, an order that seems to stand may be long gone.
pub fn is_cut_off(status: &Value) -> bool {
    status["etcd_leased"] == false
}

/// The request that keeps an upgrade in place a while longer, if its order still stands.
pub fn reprieve(order: &Order, status: &Value) -> Option<Value> {
    let Action::Upgrade { sha256, probation_ms, .. } = &order.action else { return None };
    let is_due = is_on_probation(status) && runs(status, sha256) && !is_cut_off(status);
    probation_ms.filter(|_| is_due).map(|time_ms| json!({ "probation_ms": time_ms }))
}

pub fn carry_out(wanted: &Wanted, order: &Order, status: &Value) -> Step {
    let ask = |service, mut request: Value| {
        request["by"] = format!("{}, through etcd", order.by).into();
        Step::Ask(service, request, Question::Order(order.id))
    };
    let refuse = |cause: &str| Step::Finish(order.id, Err(cause.into()));
    let on_probation = is_on_probation(status);
    match &order.action {
        Action::Check { config } => ask("configure", wanted.check(config)),
        Action::Upgrade { path, sha256, probation_ms } if !runs(status, sha256) => {
            ask("upgrade", json!({ "path": path, "sha256": sha256, "probation_ms": probation_ms }))
        }
        Action::Keep { sha256 } if !runs(status, sha256) => {
            refuse("it no longer runs that library")
        }
        Action::Keep { .. } if on_probation => ask("confirm", json!({})),
        // A library that has failed its probation may also fail to park.
        Action::Rollback { sha256 } if runs(status, sha256) => {
            ask("rollback", json!({ "force": on_probation }))
        }
        Action::Watch if on_probation => {
            refuse("it is about to undo an upgrade that was not finished; try again shortly")
        }
        Action::Unknown => refuse("this logic does not know the order"),
        _ => Step::Finish(order.id, Ok(())),
    }
}
