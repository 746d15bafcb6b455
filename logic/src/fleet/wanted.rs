//! What etcd says, and the next step towards it.

use std::collections::BTreeMap;
use std::hash::BuildHasher;

use respool_fleet::{Action, Layout, Order, Primaries, Revision, decode, encode, keys};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::Question;
use crate::config::fleet::{Applied, NOTE, Stored};

pub struct Wanted {
    config: Option<Candidate>,
    routing: BTreeMap<String, Stored>,
    /// By pool, those in `routing` that are the proxy's own and not etcd's.
    pub kept_layouts: BTreeMap<String, Layout>,
    pub order: Option<Order>,
    /// The config of that order, if it is a trial.
    ordered: Option<Candidate>,
}

/// A config, and what an instance that runs it says of it.
struct Candidate {
    config: Revision,
    applied: Applied,
}

/// The config that ran before a trial.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Settled {
    pub revision: u64,
    pub sha256: String,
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

/// An etcd that has lost data must not take the proxy back to where keys no longer are.
fn keep_own(routing: &mut BTreeMap<String, Stored>, running: &Applied) -> BTreeMap<String, Layout> {
    let mut layouts = BTreeMap::new();
    for (key, own) in &running.routing {
        let read = |it: &Stored| decode::<Layout>(key, &it.value);
        match key.split_once('/') {
            Some((Layout::KIND, pool)) if routing.get(key) != Some(own) => {
                if let (Ok(ours), Ok(theirs)) = (read(own), routing.get(key).map(read).transpose())
                    && ours.is_ahead_of(theirs.as_ref())
                {
                    routing.insert(key.clone(), own.clone());
                    layouts.insert(pool.into(), ours);
                }
            }
            Some((Primaries::KIND, _)) => {
                routing.entry(key.clone()).or_insert_with(|| own.clone());
            }
            _ => {}
        }
    }
    layouts
}

impl Candidate {
    fn new(config: Revision, on_trial: bool, routing: &BTreeMap<String, Stored>) -> Self {
        let sha256 = respool_config::hex(Sha256::digest(&config.text));
        let applied =
            Applied { revision: config.number, sha256, on_trial, routing: routing.clone() };
        Self { config, applied }
    }

    fn has_text_of(&self, running: &Applied) -> bool {
        (running.revision, &running.sha256) == (self.applied.revision, &self.applied.sha256)
    }

    fn step(&self, running: &Applied, question: Question) -> Step {
        let config = (!self.has_text_of(running)).then_some(&self.config);
        Step::Ask("configure", request(config, &self.applied), question)
    }
}

impl Wanted {
    pub fn read(answer: &[u8], running: &Applied) -> Result<Self, String> {
        let answer: Answer<BTreeMap<String, Stored>> =
            serde_json::from_slice(answer).map_err(|_| "the shell's answer is unreadable")?;
        let with_prefix = |(key, stored)| (format!("{}{key}", keys::WANTED), stored);
        let entries: BTreeMap<_, _> = answer.entries.into_iter().map(with_prefix).collect();
        let value = |key| entries.get(key).map(|stored| stored.value.as_str());
        respool_fleet::check_format(value(keys::FORMAT))?;
        let mut routing: BTreeMap<_, _> = entries
            .iter()
            .filter_map(|(key, it)| Some((key.strip_prefix(keys::ROUTING)?.to_owned(), it.clone())))
            .collect();
        let kept_layouts = keep_own(&mut routing, running);
        let candidate = |config, on_trial| Candidate::new(config, on_trial, &routing);
        let config = value(keys::CONFIG).map(|json| decode(keys::CONFIG, json)).transpose()?;
        // An order that cannot be read must not keep the proxy from following the rest.
        let order: Option<Order> =
            value(keys::ORDER).and_then(|json| decode(keys::ORDER, json).ok());
        let ordered = match order.as_ref().map(|order| &order.action) {
            Some(Action::Try { config }) => Some(candidate(config.clone(), true)),
            _ => None,
        };
        let config = config.map(|config| candidate(config, false));
        Ok(Self { config, routing, kept_layouts, order, ordered })
    }

    pub fn order_for(&self, id: &str) -> Option<&Order> {
        self.order.as_ref().filter(|order| order.proxies.iter().any(|named| named == id))
    }

    pub fn try_out(&self, running: &Applied, order: u64) -> Option<Step> {
        let candidate = self.ordered.as_ref().filter(|it| it.applied != *running)?;
        Some(candidate.step(running, Question::Trial(order)))
    }

    /// A proxy that refuses the config still follows the routing, with the config that it has, or
    /// that it had before a trial.
    pub fn configure(
        &self,
        running: &Applied,
        settled: Option<Settled>,
        is_refused: impl Fn(u64) -> bool,
    ) -> Option<Step> {
        let lasting = match settled {
            Some(Settled { revision, sha256 }) => {
                Applied { revision, sha256, ..Applied::default() }
            }
            None => running.clone(),
        };
        if let Some(candidate @ Candidate { applied, .. }) = &self.config {
            if applied == running {
                return None;
            }
            let is_way_back = running.on_trial && candidate.has_text_of(&lasting);
            if !is_way_back && !is_refused(stamp(applied)) {
                let question =
                    Question::Configure { stamp: stamp(applied), revision: applied.revision };
                return Some(candidate.step(running, question));
            }
        }
        // An etcd that has lost its data wants nothing, and the proxy goes on as it is.
        let applied = match self.config.is_some() && lasting.revision != 0 {
            true => self.with_routing(&lasting),
            false => Applied { routing: running.routing.clone(), ..lasting },
        };
        (applied != *running && !is_refused(stamp(&applied))).then(|| {
            let mut request = request(None, &applied);
            request["restore"] = running.on_trial.into();
            let question = Question::Configure { stamp: stamp(&applied), revision: 0 };
            Step::Ask("configure", request, question)
        })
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

    /// The request that asks the shell whether it would accept this config.
    pub fn check(&self, config: &Revision) -> Value {
        let Candidate { applied, .. } = Candidate::new(config.clone(), true, &self.routing);
        let mut request = request(Some(config), &applied);
        request["check"] = true.into();
        request
    }
}

/// With no config, the shell keeps the text that it has.
fn request(config: Option<&Revision>, applied: &Applied) -> Value {
    json!({
        "config": config.map(|config| (format!("revision {}", config.number), &config.text)),
        "notes": { NOTE: encode(applied) },
        "shown": { "fleet_revision": applied.revision, "fleet_on_trial": applied.on_trial },
        "transient": applied.on_trial,
        "by": "etcd",
    })
}
