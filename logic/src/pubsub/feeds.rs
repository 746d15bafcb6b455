//! The links that carry subscriptions: one per node, whatever the number of subscribers.

use std::collections::{BTreeMap, VecDeque, btree_map};

use respool_abi::{ConnId, Host, Shell};
use serde::{Deserialize, Serialize};

use super::{Topic, verb};
use crate::backends::link::{Profile, Role};
use crate::backends::upkeep::{PING_AFTER_US, patience_us};
use crate::backends::{Backends, NodeId, Place, PoolId};
use crate::commands::TopicKind;
use crate::protocol::encode::{Encode, encoded};

const NOTIFICATIONS: [&[u8]; 2] = [b"__keyspace@", b"__keyevent@"];

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Feeds {
    by_place: BTreeMap<Place, Feed>,
    /// The node of each cluster at which ordinary channels are heard. Every node has every
    /// message, replicas too, so it stays the same while its link lasts: a move would lose or
    /// double messages.
    homes: BTreeMap<PoolId, NodeId>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Feed {
    pub link: ConnId,
    /// What was asked and is not confirmed yet, with `true` for subscribing.
    pub unconfirmed: VecDeque<(Topic, bool)>,
    /// How many have been taken off `unconfirmed`.
    pub answered: u64,
    /// When a PING was sent that nothing has followed.
    pinged_us: u64,
}

/// Stands for all that had been asked on one feed at some moment.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Backlog {
    place: Place,
    link: ConnId,
    asked: u64,
}

impl Feeds {
    /// The nodes at which a topic has to be subscribed.
    pub fn places(&mut self, backends: &Backends, topic: &Topic) -> Vec<Place> {
        let pool = backends.pool(topic.pool);
        let place = |node| Place { pool: topic.pool, node };
        if topic.kind == TopicKind::Shard {
            return backends.owner(topic.pool, pool.slot_of(&topic.name)).into_iter().collect();
        }
        let mut nodes: Vec<_> = pool.shards().iter().map(|shard| shard.node).collect();
        if let Some(home) = self.home(backends, topic.pool).filter(|_| pool.is_cluster()) {
            if !may_be_notification(topic) {
                // PUBSUB asks the primaries, so one of them has to know of it.
                nodes.truncate(usize::from(!nodes.contains(&home)));
            }
            nodes.extend(Some(home).filter(|home| !nodes.contains(home)));
        }
        nodes.into_iter().map(place).collect()
    }

    fn home(&mut self, backends: &Backends, pool_id: PoolId) -> Option<NodeId> {
        let pool = backends.pool(pool_id);
        let primaries = || pool.shards().iter().map(|shard| shard.node);
        let works = |node: &NodeId| !pool.node(*node).health.is_down();
        let is_heard = |&node: &NodeId| {
            let feed = self.by_place.get(&Place { pool: pool_id, node });
            feed.and_then(|feed| backends.links.get(feed.link)).is_some_and(|link| link.was_ready)
        };
        let current = self
            .homes
            .get(&pool_id)
            .copied()
            .filter(|node| is_heard(node) || (pool.is_primary(*node) && works(node)));
        let home = current.or_else(|| primaries().find(works)).or_else(|| primaries().next())?;
        self.homes.insert(pool_id, home);
        Some(home)
    }

    /// Whether a message heard at `place` is not a copy of one heard at the cluster's home.
    pub fn is_original(&self, backends: &Backends, place: Place, channel: &[u8]) -> bool {
        !backends.pool(place.pool).is_cluster()
            || is_notification(channel)
            || self.homes.get(&place.pool) == Some(&place.node)
    }

    pub fn get_mut(&mut self, place: Place) -> Option<&mut Feed> {
        self.by_place.get_mut(&place)
    }

    /// The link to the node, once it is ready.
    pub fn ensure(
        &mut self,
        backends: &mut Backends,
        shell: &mut Shell,
        place: Place,
    ) -> Option<ConnId> {
        if let btree_map::Entry::Vacant(vacant) = self.by_place.entry(place) {
            let link = backends.dial(shell, place, Profile::default(), Role::Subscriber)?.conn;
            vacant.insert(Feed { link, ..Feed::default() });
        }
        let link = self.by_place.get(&place)?.link;
        backends.links.get(link)?.is_ready().then_some(link)
    }

    pub fn ask(&mut self, shell: &mut Shell, place: Place, topic: &Topic, subscribe: bool) {
        if let Some(feed) = self.by_place.get_mut(&place) {
            let words = [verb(topic.kind, subscribe).as_bytes(), &topic.name];
            shell.write(feed.link, &encoded(|out| out.command(&words)));
            feed.unconfirmed.push_back((topic.clone(), subscribe));
        }
    }

    pub fn backlog(&self, place: Place) -> Option<Backlog> {
        let feed = self.by_place.get(&place)?;
        Some(Backlog {
            place,
            link: feed.link,
            asked: feed.answered + feed.unconfirmed.len() as u64,
        })
    }

    /// Whether all of it has been answered, or lost with its link.
    pub fn has_cleared(&self, backlog: &Backlog) -> bool {
        let feed = self.by_place.get(&backlog.place).filter(|feed| feed.link == backlog.link);
        feed.is_none_or(|feed| feed.answered >= backlog.asked)
    }

    pub fn remove(&mut self, place: Place) {
        self.by_place.remove(&place);
    }

    /// Pings the quiet links. Returns those that have stopped answering.
    pub fn check(&mut self, backends: &Backends, shell: &mut Shell, now_us: u64) -> Vec<ConnId> {
        let mut dead = Vec::new();
        for (place, feed) in &mut self.by_place {
            let Some(link) = backends.links.get(feed.link).filter(|link| link.is_ready()) else {
                continue;
            };
            let patience_us = patience_us(backends.pool(place.pool));
            if link.heard_us >= feed.pinged_us && now_us > link.heard_us + PING_AFTER_US {
                shell.write(feed.link, &encoded(|out| out.command(&["PING"])));
                feed.pinged_us = now_us;
            } else if link.heard_us < feed.pinged_us && now_us > feed.pinged_us + patience_us {
                dead.push(feed.link);
            }
        }
        dead
    }
}

/// Keyspace notifications are not passed round a cluster, so they have to be heard at every primary.
fn may_be_notification(topic: &Topic) -> bool {
    let is_wild = |byte: &u8| topic.kind == TopicKind::Pattern && b"*?[\\".contains(byte);
    let fixed = topic.name.iter().position(is_wild).map(|length| &topic.name[..length]);
    is_notification(&topic.name)
        || fixed.is_some_and(|fixed| NOTIFICATIONS.iter().any(|it| it.starts_with(fixed)))
}

pub fn is_notification(channel: &[u8]) -> bool {
    NOTIFICATIONS.iter().any(|start| channel.starts_with(start))
}
