//! The links on which primaries report changed keys: one to each, in Redis's broadcast mode.

use std::collections::BTreeMap;

use respool_abi::{ConnId, Shell};
use serde::{Deserialize, Serialize};

use crate::backends::link::{Errand, Profile, Role};
use crate::backends::{Backends, Place};
use crate::config::Watched;

const PING_EVERY_US: u64 = 250_000;
/// The staleness bound. Redis answers a PING after it has reported every earlier change, so the
/// cache is never older than the last PING that was answered.
const TRUSTED_US: u64 = 1_000_000;
const REDIAL_US: u64 = 500_000;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Trackers {
    by_place: BTreeMap<Place, Tracker>,
    /// Of the prefixes that the links were set up with.
    stamp: u64,
    dial_after_us: u64,
    was_refused: bool,
    #[serde(skip)]
    wanted_stamp: Option<u64>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Tracker {
    link: ConnId,
    pinged_us: u64,
    trusted_until_us: u64,
}

impl Trackers {
    #[inline]
    pub fn is_trusted(&self, backends: &Backends, place: Place, now_us: u64) -> bool {
        self.stamp == self.wanted_stamp.unwrap_or(0)
            && self.by_place.get(&place).is_some_and(|tracker| {
                now_us < tracker.trusted_until_us && backends.links.get(tracker.link).is_some()
            })
    }

    pub fn answered(&mut self, place: Place) {
        let tracker = self.by_place.get_mut(&place);
        tracker.into_iter().for_each(|it| it.trusted_until_us = it.pinged_us + TRUSTED_US);
    }

    pub fn is_first_refusal(&mut self) -> bool {
        !std::mem::replace(&mut self.was_refused, true)
    }

    pub fn expect(&mut self, watched: &Watched) {
        let stamp = || crate::tenants::stamp(&watched.prefixes().collect::<Vec<_>>());
        self.wanted_stamp = Some(if watched.caches == 0 { 0 } else { stamp() });
    }

    /// Keeps a link to each primary, and to nothing else. Returns whether any has gone, so that
    /// changes may have been missed.
    pub fn check(
        &mut self,
        watched: &Watched,
        backends: &mut Backends,
        shell: &mut Shell,
        now_us: u64,
    ) -> bool {
        let primaries = |&index: &usize| {
            let pool = backends.configured[index];
            backends.pool(pool).shards().iter().map(move |shard| Place { pool, node: shard.node })
        };
        let places: std::collections::BTreeSet<_> =
            watched.pools.iter().flat_map(primaries).collect();
        let wanted_stamp = self.wanted_stamp.unwrap_or(0);
        let outdated = std::mem::replace(&mut self.stamp, wanted_stamp) != wanted_stamp;
        let before = self.by_place.len();
        self.by_place.retain(|place, tracker| {
            if outdated || !places.contains(place) {
                backends.close(shell, tracker.link);
            } else if backends.links.get(tracker.link).is_none() {
                self.dial_after_us = now_us + REDIAL_US;
            }
            backends.links.get(tracker.link).is_some()
        });
        let any_gone = self.by_place.len() < before;

        for place in places {
            if !self.by_place.contains_key(&place) && now_us >= self.dial_after_us {
                let profile = Profile { resp3: true, ..Profile::default() };
                let Some(link) = backends.dial(shell, place, profile, Role::Tracker) else {
                    continue;
                };
                let words = ["CLIENT", "TRACKING", "ON", "BCAST"].map(str::as_bytes).into_iter();
                let words = words.chain(watched.prefixes().flat_map(|prefix| [b"PREFIX", prefix]));
                link.run_errand(shell, Errand::Setup, &words.collect::<Vec<_>>());
                self.by_place.insert(place, Tracker { link: link.conn, ..Tracker::default() });
            }
            if let Some(tracker) = self.by_place.get_mut(&place)
                && let Some(link) = backends.links.get_mut(tracker.link)
                && (tracker.pinged_us == 0
                    || (link.tickets.is_empty() && now_us >= tracker.pinged_us + PING_EVERY_US))
            {
                link.run_errand(shell, Errand::TrackerPing, &["PING"]);
                tracker.pinged_us = now_us;
            }
        }
        any_gone
    }
}
