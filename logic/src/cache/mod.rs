//! The cache of hot reads. `handlers::cached` serves from it.
//!
//! Each worker has its own. A miss sends a *fill*, which belongs to no client, and every client
//! that misses meanwhile shares its reply. A fill takes its slot before it is sent, so a change
//! that is reported before the reply arrives removes the slot, and the reply is not kept.
//!
//! Only the links are parked. A swap empties the cache.

pub mod counts;
mod store;
mod trackers;

use foldhash::HashMap;
use respool_abi::{ConnId, Shell};
use serde::{Deserialize, Serialize};

use self::store::Store;
pub use self::store::{Content, Slot};
pub use self::trackers::Trackers;
use crate::backends::Backends;
use crate::config::{CacheRules, Watched};
use crate::protocol::frame::Frame;

/// Freeing a large cache at once would stall the worker.
const FREED_PER_TICK: usize = 4096;
/// A backend's replies come no faster than they are read. Copies from the cache need a bound of
/// their own, or a rush on one large key would fill the memory before any of them is sent.
const SERVED_BYTES_PER_TURN: usize = 512 << 10;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Cache {
    pub trackers: Trackers,
    /// How many fills have been sent. A ticket holds the low half of its fill's number.
    pub fills_sent: u64,
    pub served_bytes: usize,
    #[serde(skip)]
    fills: HashMap<u32, Fill>,
    #[serde(skip)]
    stores: Vec<Store>,
    #[serde(skip)]
    emptied: Vec<Store>,
    #[serde(skip)]
    counts: Vec<Option<counts::Counts>>,
    #[serde(skip)]
    has_published: bool,
}

struct Fill {
    number: u64,
    store: usize,
    max_bytes: usize,
    key: Box<[u8]>,
    request: Box<[u8]>,
    sent_us: u64,
    expires_us: u64,
}

impl Cache {
    #[inline]
    pub fn get(&mut self, rules: &CacheRules, key: &[u8], request: &[u8]) -> Option<&Slot> {
        self.stores.get_mut(rules.index)?.get(key, request)
    }

    #[inline]
    pub fn has_served_enough(&self) -> bool {
        self.served_bytes >= SERVED_BYTES_PER_TURN
    }

    /// Notes a fill that the caller sends over `link`. Returns the number for its tickets.
    pub fn begin_fill(
        &mut self,
        rules: &CacheRules,
        workers: u32,
        (key, request): (&[u8], &[u8]),
        (link, rest_writes): (ConnId, u64),
        now_us: u64,
    ) -> u32 {
        // Faster than it fills, so that what was emptied cannot pile up.
        self.free(2);
        self.fills_sent += 1;
        let (number, max_bytes) = (self.fills_sent, rules.max_bytes / workers as usize);
        self.stores.resize_with(self.stores.len().max(rules.index + 1), Store::default);
        let slot = Slot { fill: number, rest_writes, content: Content::Awaited(link) };
        self.stores[rules.index].put(key, request, slot, max_bytes);
        let (key, request, expires_us) = (key.into(), request.into(), now_us + rules.max_age_us);
        let fill = Fill {
            number,
            store: rules.index,
            max_bytes,
            key,
            request,
            sent_us: now_us,
            expires_us,
        };
        self.fills.insert(number as u32, fill);
        number as u32
    }

    /// Redis reports an expiry only when it gets round to the key, which can be much later.
    pub fn handle_ttl(&mut self, number: u32, reply: Frame) {
        let Some(fill) = self.fills.get_mut(&number) else { return };
        // Negative for a key that stays, or is missing.
        if let Ok(left_ms) = u64::try_from(reply.integer().unwrap_or(0)) {
            let end_us = fill.sent_us.saturating_add(left_ms.saturating_mul(1000));
            fill.expires_us = fill.expires_us.min(end_us);
        }
    }

    /// The reply is empty if the fill is lost.
    pub fn end_fill(&mut self, number: u32, reply: Frame) {
        let Some(fill) = self.fills.remove(&number) else { return };
        let Some(store) = self.stores.get_mut(fill.store) else { return };
        let slot = store.get(&fill.key, &fill.request).filter(|slot| slot.fill == fill.number);
        let Some(rest_writes) = slot.map(|slot| slot.rest_writes) else { return };
        if reply.0.is_empty() || reply.error().is_some() {
            store.remove(&fill.key);
        } else {
            let content = Content::Reply { bytes: reply.0.into(), expires_us: fill.expires_us };
            store.put(
                &fill.key,
                &fill.request,
                Slot { fill: fill.number, rest_writes, content },
                fill.max_bytes,
            );
        }
    }

    /// Takes a tracker's push.
    pub fn invalidate(&mut self, watched: &Watched, push: Frame) {
        if !push.item(1).0.starts_with(b"*") {
            return self.empty();
        }
        for key in push.item(1).items().filter_map(Frame::bytes) {
            for &index in watched.caches_of(key) {
                if self.stores.get_mut(index).is_some_and(|store| store.remove(key)) {
                    self.counts
                        .get(index)
                        .into_iter()
                        .flatten()
                        .for_each(|it| it.invalidations.add(1));
                }
            }
        }
    }

    pub fn empty(&mut self) {
        self.emptied.extend(self.stores.drain(..).filter(|store| store.bytes > 0));
    }

    fn free(&mut self, keys: usize) {
        for _ in 0..keys {
            let Some(store) = self.emptied.last_mut() else { return };
            if !store.drop_oldest() {
                self.emptied.pop();
            }
        }
    }

    pub fn tick(
        &mut self,
        watched: &Watched,
        backends: &mut Backends,
        shell: &mut Shell,
        now_us: u64,
    ) {
        if self.trackers.check(watched, backends, shell, now_us) {
            self.empty();
        }
        self.free(FREED_PER_TICK);
    }
}
