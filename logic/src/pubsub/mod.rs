//! The hub: which clients want which topics, and where those are subscribed.
//!
//! The hub compares what should be subscribed with what is, and asks for the difference. A new
//! subscriber, a failover and a lost link are all the same to it.

pub mod directory;
mod feeds;
mod topics;

use std::collections::{BTreeMap, BTreeSet};

use respool_abi::{ConnId, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use self::directory::Directory;
use self::feeds::Backlog;
pub use self::feeds::Feeds;
use self::topics::Topics;
use crate::backends::refusal::Refusal;
use crate::backends::{Backends, Place, PoolId};
use crate::commands::TopicKind;
use crate::protocol::frame::Frame;
use crate::state::is_default;

/// The key that WAIT writes and deletes. Its notifications are nobody's business.
pub const WAIT_KEY: &str = "respool:wait:";

#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(default)]
pub struct Topic {
    #[serde(skip_serializing_if = "is_default")]
    pub pool: PoolId,
    #[serde(skip_serializing_if = "is_default")]
    pub kind: TopicKind,
    pub name: ByteBuf,
}

impl Topic {
    /// What one client's subscription to this name counts for against the limits.
    pub fn cost(name: &[u8]) -> usize {
        name.len() + 128
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Subscription {
    members: BTreeSet<ConnId>,
    /// How many joins are waiting for it.
    #[serde(skip_serializing_if = "is_default")]
    joining: usize,
    /// Where it has been asked for, and whether that is confirmed.
    at: Vec<(Place, bool)>,
}

impl Subscription {
    fn is_unwanted(&self) -> bool {
        self.members.is_empty() && self.joining == 0
    }
}

/// A SUBSCRIBE that is answered once the backends have confirmed all its topics. From then on
/// no published message can be missed.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Join {
    pub client: ConnId,
    pub number: u32,
    pub topics: Vec<Topic>,
    pub deadline_us: u64,
    /// How many of `topics` have been seen confirmed.
    pub confirmed: usize,
    pub error: Option<ByteBuf>,
}

/// An UNSUBSCRIBE, RESET or CLIENT KILL that is answered once the backends have dropped the topics
/// that nobody else wants. Until then PUBLISH would count the proxy's link as a subscriber.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Leave {
    pub client: ConnId,
    pub number: u32,
    /// The reply is a message for this worker, and not for a client.
    pub worker: Option<u32>,
    pub reply: ByteBuf,
    pub deadline_us: u64,
    pub backlogs: Vec<Backlog>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Hub {
    topics: Topics<Subscription>,
    joins: Vec<Join>,
    pub leaves: Vec<Leave>,
    /// Topics that may not be subscribed where they should be.
    unsettled: BTreeSet<Topic>,
    /// Something has happened since the last `settle`.
    stirred: bool,
    /// The backends' epoch at the last `settle`.
    epoch: u64,
    /// The cost of all memberships.
    pub bytes: usize,
    pub feeds: Feeds,
    #[serde(skip)]
    pub directory: Directory,
    /// A cache, made when it is first needed.
    #[serde(skip)]
    by_client: Option<BTreeMap<ConnId, BTreeSet<Topic>>>,
}

/// The command, and the first word of its confirmation.
pub fn verb(kind: TopicKind, subscribe: bool) -> &'static str {
    let verbs = match kind {
        TopicKind::Channel => ["unsubscribe", "subscribe"],
        TopicKind::Pattern => ["punsubscribe", "psubscribe"],
        TopicKind::Shard => ["sunsubscribe", "ssubscribe"],
    };
    verbs[usize::from(subscribe)]
}

impl Hub {
    pub fn start_join(&mut self, join: Join) {
        for topic in &join.topics {
            self.topics.get_or_add(topic).joining += 1;
            self.unsettle(topic);
        }
        self.joins.push(join);
    }

    /// Unsubscribes from those of the topics that have no members. Returns what to wait for.
    pub fn drop_unwanted(
        &mut self,
        backends: &mut Backends,
        shell: &mut Shell,
        topics: &[Topic],
    ) -> Vec<Backlog> {
        let mut places = BTreeSet::new();
        for topic in topics {
            if let Some(subscription) = self.topics.get(topic).filter(|it| it.is_unwanted()) {
                places.extend(subscription.at.iter().map(|&(place, _)| place));
                self.settle_topic(backends, shell, topic);
            }
        }
        places.into_iter().filter_map(|place| self.feeds.backlog(place)).collect()
    }

    pub fn take_ended_leaves(&mut self, now_us: u64) -> Vec<Leave> {
        let has_ended = |leave: &mut Leave| {
            now_us >= leave.deadline_us
                || leave.backlogs.iter().all(|it| self.feeds.has_cleared(it))
        };
        self.leaves.extract_if(.., has_ended).collect()
    }

    fn unsettle(&mut self, topic: &Topic) {
        self.unsettled.insert(topic.clone());
        self.stirred = true;
    }

    /// Returns whether that changed anything.
    pub fn set_member(
        &mut self,
        backends: &Backends,
        shell: &mut Shell,
        topic: &Topic,
        client: ConnId,
        member: bool,
    ) -> bool {
        let members = &mut self.topics.get_or_add(topic).members;
        let changed = if member { members.insert(client) } else { members.remove(&client) };
        let count = members.len();
        self.unsettle(topic);
        if changed {
            let cost = Topic::cost(&topic.name) as isize;
            self.bytes = self.bytes.saturating_add_signed(if member { cost } else { -cost });
            self.directory.set(
                shell,
                &backends.pool(topic.pool).config.name,
                topic.kind,
                &topic.name,
                count,
            );
        }
        if let Some(by_client) = &mut self.by_client {
            let topics = by_client.entry(client).or_default();
            let _ = if member { topics.insert(topic.clone()) } else { topics.remove(topic) };
            if topics.is_empty() {
                by_client.remove(&client);
            }
        }
        changed
    }

    pub fn topics_of(&mut self, client: ConnId) -> Vec<Topic> {
        let by_client = self.by_client.get_or_insert_with(|| {
            let mut by_client = BTreeMap::<_, BTreeSet<_>>::new();
            for (topic, subscription) in self.topics.iter() {
                for &member in &subscription.members {
                    by_client.entry(member).or_default().insert(topic.clone());
                }
            }
            by_client
        });
        by_client.get(&client).into_iter().flatten().cloned().collect()
    }

    pub fn memberships(&self) -> Vec<(Topic, ConnId)> {
        self.topics
            .iter()
            .flat_map(|(topic, it)| it.members.iter().map(|&member| (topic.clone(), member)))
            .collect()
    }

    /// Takes a frame from a feed. If it is a message, returns the clients that get it.
    pub fn handle_frame(
        &mut self,
        backends: &mut Backends,
        place: Place,
        frame: Frame,
    ) -> Vec<ConnId> {
        let mut items = frame.items().map(|item| item.bytes().unwrap_or_default());
        let (word, name) = (items.next().unwrap_or_default(), items.next().unwrap_or_default());
        let (kind, channel) = match word {
            b"message" => (TopicKind::Channel, name),
            b"pmessage" => (TopicKind::Pattern, items.next().unwrap_or_default()),
            b"smessage" => (TopicKind::Shard, name),
            _ => {
                self.handle_answer(backends, place, frame, word, name);
                return Vec::new();
            }
        };
        let names_wait_key =
            |text: &[u8]| memchr::memmem::find(text, WAIT_KEY.as_bytes()).is_some();
        let about_wait = feeds::is_notification(channel) && names_wait_key(frame.0);
        if about_wait
            || (kind != TopicKind::Shard && !self.feeds.is_original(backends, place, channel))
        {
            return Vec::new();
        }
        let topic = Topic { pool: place.pool, kind, name: name.to_vec().into() };
        self.topics.get(&topic).map(|it| it.members.iter().copied().collect()).unwrap_or_default()
    }

    fn handle_answer(
        &mut self,
        backends: &mut Backends,
        place: Place,
        frame: Frame,
        word: &[u8],
        name: &[u8],
    ) {
        let Some(feed) = self.feeds.get_mut(place) else { return };
        let answers = |(topic, subscribe): &mut (Topic, bool)| {
            frame.error().is_some()
                || (word == verb(topic.kind, *subscribe).as_bytes()
                    && name == topic.name.as_slice())
        };
        let answered = feed.unconfirmed.pop_front_if(answers);
        feed.answered += u64::from(answered.is_some());
        let (topic, confirmed) = match answered {
            Some((topic, true)) => (topic, frame.error().is_none()),
            // Unasked, this means that the channel's slot has left the node.
            None if word == b"sunsubscribe" => (
                Topic { pool: place.pool, kind: TopicKind::Shard, name: name.to_vec().into() },
                false,
            ),
            _ => return,
        };
        // An answer to an earlier request says nothing about a later one.
        let asked_again = feed.unconfirmed.iter().rev().take(64).any(|(later, _)| *later == topic);
        let Some(subscription) = self.topics.get_mut(&topic).filter(|_| !asked_again) else {
            return;
        };
        if confirmed {
            self.stirred = true;
            subscription.at.iter_mut().filter(|(at, _)| *at == place).for_each(|at| at.1 = true);
            return;
        }
        subscription.at.retain(|(at, _)| *at != place);
        // It is asked for again at the next tick, and not at once, which could loop.
        self.unsettled.insert(topic.clone());
        backends.pool_mut(place.pool).discovery.refresh_soon();
        if let Some(error) = frame.error().filter(|error| Refusal::parse(error).is_none()) {
            let waiting = self.joins.iter_mut().filter(|join| join.topics.contains(&topic));
            waiting.for_each(|join| join.error = Some(error.to_vec().into()));
        }
    }

    pub fn feed_lost(&mut self, place: Place) {
        self.feeds.remove(place);
        for subscription in self.topics.values_mut() {
            subscription.at.retain(|(at, _)| *at != place);
        }
        self.epoch = 0;
    }

    pub fn freeze_resting(&mut self) {
        self.topics.freeze_resting();
    }

    pub fn is_stirred(&self) -> bool {
        self.stirred
    }

    pub fn is_unsettled(&self) -> bool {
        !self.unsettled.is_empty() || !self.joins.is_empty() || !self.leaves.is_empty()
    }

    /// Asks for what is missing. Returns the joins that have ended, with or without an error.
    /// `retry` says that time has passed or that the backends have changed.
    #[inline]
    pub fn settle(
        &mut self,
        backends: &mut Backends,
        shell: &mut Shell,
        now_us: u64,
        retry: bool,
    ) -> Vec<Join> {
        if !(std::mem::take(&mut self.stirred) || retry)
            || (self.topics.is_empty() && self.unsettled.is_empty())
        {
            return Vec::new();
        }
        if std::mem::replace(&mut self.epoch, backends.epoch) != backends.epoch {
            self.unsettled = self.topics.iter().map(|(topic, _)| topic.clone()).collect();
        }
        for topic in std::mem::take(&mut self.unsettled) {
            if !self.settle_topic(backends, shell, &topic) {
                self.unsettled.insert(topic);
            }
        }
        let mut joins = std::mem::take(&mut self.joins);
        let ended: Vec<_> =
            joins.extract_if(.., |join| self.has_ended(backends, join, now_us)).collect();
        self.joins = joins;
        for topic in ended.iter().flat_map(|join| &join.topics) {
            self.topics
                .get_mut(topic)
                .into_iter()
                .for_each(|subscription| subscription.joining -= 1);
            self.unsettle(topic);
        }
        ended
    }

    /// Returns whether it has now been asked for wherever it should be.
    fn settle_topic(&mut self, backends: &mut Backends, shell: &mut Shell, topic: &Topic) -> bool {
        let Some(subscription) = self.topics.get_mut(topic) else { return true };
        let unwanted = subscription.is_unwanted();
        let places = if unwanted { Vec::new() } else { self.feeds.places(backends, topic) };
        for (place, _) in subscription.at.extract_if(.., |(place, _)| !places.contains(place)) {
            self.feeds.ask(shell, place, topic, false);
        }
        for &place in &places {
            let asked = subscription.at.iter().any(|(at, _)| *at == place);
            if !asked && self.feeds.ensure(backends, shell, place).is_some() {
                self.feeds.ask(shell, place, topic, true);
                subscription.at.push((place, false));
            }
        }
        if unwanted {
            self.topics.remove(topic);
            return true;
        }
        !places.is_empty() && subscription.at.len() == places.len()
    }

    fn has_ended(&mut self, backends: &Backends, join: &mut Join, now_us: u64) -> bool {
        while let Some(topic) = join.topics.get(join.confirmed) {
            let at = self.topics.get(topic).map_or(&[][..], |subscription| &subscription.at);
            // A node that is down publishes nothing, so it need not hold up the others.
            let in_place = |place: &Place| {
                at.contains(&(*place, true)) || backends.node(*place).health.is_down()
            };
            if at.iter().all(|(_, confirmed)| !confirmed)
                || !self.feeds.places(backends, topic).iter().all(in_place)
            {
                break;
            }
            join.confirmed += 1;
        }
        let all_confirmed = join.confirmed == join.topics.len();
        if !all_confirmed && now_us >= join.deadline_us {
            let error = "UNAVAILABLE no backend confirmed the subscription within the timeout";
            join.error.get_or_insert_with(|| error.as_bytes().to_vec().into());
        }
        all_confirmed || join.error.is_some()
    }
}
