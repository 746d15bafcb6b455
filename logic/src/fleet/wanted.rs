//! What etcd says, and the next step towards it.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use respool_fleet::{Action, Order, Revision, decode, encode, keys};
use serde::Deserialize;
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::Question;
use crate::config::fleet::{Applied, NOTE, Stored};

pub struct Wanted {
    config: Option<Candidate>,
    routing: BTreeMap<String, Stored>,
    pub order: Option<Order>,
    /// The config of that order, if it has one.
    ordered: Option<Candidate>,
}

/// A config, and what an instance that runs it says of it.
struct Candidate {
    config: Revision,
    applied: Applied,
}

pub enum Step {
    Ask(&'static str, Value, Question),
    /// An order that needs nothing from the shell.
    Finish(u64, Result<(), String>),
}

#[derive(Deserialize)]
struct Answer<E> {
    version: u64,
    entries: E,
}

/// `None` if the watch has only timed out.
pub fn version_of(answer: &[u8]) -> Option<u64> {
    serde_json::from_slice::<Answer<serde::de::IgnoredAny>>(answer).ok().map(|it| it.version)
}

fn stamp(applied: &Applied) -> u64 {
    let routing = Vec::from_iter(applied.routing.iter().map(|(key, it)| (key, it.revision)));
    let all = (applied.revision, &applied.sha256, applied.on_trial, routing);
    foldhash::quality::FixedState::default().hash_one(all)
}

impl Wanted {
    pub fn read(answer: &[u8]) -> Result<Self, String> {
        let answer: Answer<BTreeMap<String, Stored>> =
            serde_json::from_slice(answer).map_err(|_| "the shell's answer is unreadable")?;
        let with_prefix = |(key, stored)| (format!("{}{key}", keys::WANTED), stored);
        let entries: BTreeMap<_, _> = answer.entries.into_iter().map(with_prefix).collect();
        let value = |key| entries.get(key).map(|stored| stored.value.as_str());
        respool_fleet::check_format(value(keys::FORMAT))?;
        let routing: BTreeMap<_, _> = entries
            .iter()
            .filter_map(|(key, it)| Some((key.strip_prefix(keys::ROUTING)?.to_owned(), it.clone())))
            .collect();
        let candidate = |config: Revision, on_trial| {
            let sha256 =
                Sha256::digest(&config.text).iter().map(|it| format!("{it:02x}")).collect();
            let applied =
                Applied { revision: config.number, sha256, on_trial, routing: routing.clone() };
            Candidate { config, applied }
        };
        let config = value(keys::CONFIG).map(|json| decode(keys::CONFIG, json)).transpose()?;
        // An order that cannot be read must not keep the proxy from following the rest.
        let order: Option<Order> =
            value(keys::ORDER).and_then(|json| decode(keys::ORDER, json).ok());
        let ordered = match order.as_ref().map(|order| &order.action) {
            Some(Action::Check { config } | Action::Try { config }) => {
                Some(candidate(config.clone(), true))
            }
            _ => None,
        };
        Ok(Self { config: config.map(|config| candidate(config, false)), routing, order, ordered })
    }

    pub fn order_for(&self, id: &str) -> Option<&Order> {
        self.order.as_ref().filter(|order| order.proxies.iter().any(|named| named == id))
    }

    /// A proxy that refuses the config still follows the routing, with the config that it has.
    pub fn configure(
        &self,
        running: &Applied,
        order: Option<&Order>,
        is_refused: impl Fn(u64) -> bool,
    ) -> Option<Step> {
        let trial = order.filter(|order| matches!(order.action, Action::Try { .. }));
        let trial = trial.and_then(|order| Some((self.ordered.as_ref()?, order.id)));
        for (candidate, order) in trial.into_iter().chain(self.config.as_ref().map(|it| (it, 0))) {
            let Candidate { config, applied } = candidate;
            if applied == running {
                return None;
            }
            if !is_refused(stamp(applied)) {
                let question =
                    Question::Configure { stamp: stamp(applied), revision: config.number, order };
                let has_text =
                    (running.revision, &running.sha256) == (applied.revision, &applied.sha256);
                return Some(Step::Ask(
                    "configure",
                    request((!has_text).then_some(config), applied),
                    question,
                ));
            }
        }
        let applied = self.with_routing(running);
        // An etcd that has lost its data wants nothing, and the proxy goes on as it is.
        let is_due = self.config.is_some() && running.revision != 0 && applied != *running;
        let question = Question::Configure { stamp: stamp(&applied), revision: 0, order: 0 };
        (is_due && !is_refused(stamp(&applied)))
            .then(|| Step::Ask("configure", request(None, &applied), question))
    }

    fn with_routing(&self, running: &Applied) -> Applied {
        Applied { routing: self.routing.clone(), ..running.clone() }
    }

    /// Whether a refusal is still of something that is wanted and does not run.
    pub fn would_ask(&self, running: &Applied, refused: u64) -> bool {
        let published = self.config.as_ref().map(|it| stamp(&it.applied));
        refused != stamp(running)
            && [published, Some(stamp(&self.with_routing(running)))].contains(&Some(refused))
    }

    pub fn carry_out(&self, order: &Order, status: &Value) -> Step {
        let runs = |sha256: &str| {
            status["logic_sha256"].as_str().is_some_and(|it| it.eq_ignore_ascii_case(sha256))
        };
        let ask = |service, mut request: Value| {
            request["by"] = format!("{}, through etcd", order.by).into();
            Step::Ask(service, request, Question::Order(order.id))
        };
        match (&order.action, &self.ordered) {
            (Action::Check { .. }, Some(Candidate { config, applied })) => {
                let mut request = request(Some(config), applied);
                request["check"] = true.into();
                ask("configure", request)
            }
            (Action::Upgrade { path, sha256 }, _) if !runs(sha256) => {
                ask("upgrade", json!({ "path": path, "sha256": sha256 }))
            }
            (Action::Rollback { sha256 }, _) if runs(sha256) => ask("rollback", json!({})),
            (Action::Unknown, _) => {
                Step::Finish(order.id, Err("this logic does not know the order".into()))
            }
            _ => Step::Finish(order.id, Ok(())),
        }
    }
}

/// With no config, the shell keeps the text that it has.
fn request(config: Option<&Revision>, applied: &Applied) -> Value {
    json!({
        "config": config.map(|config| (format!("revision {}", config.number), &config.text)),
        "notes": { NOTE: encode(applied) },
        "transient": applied.on_trial,
        "by": "etcd",
    })
}
