//! One worker's replies for one tenant, within a size. The keys that were read longest ago go first.

use foldhash::HashMap;
use lru::LruCache;
use respool_abi::ConnId;

/// What the maps and the allocator take for a key, and for a reply.
const KEY_OVERHEAD_BYTES: usize = 400;
const REPLY_OVERHEAD_BYTES: usize = 160;
/// No key takes more than this part of the store.
const LARGEST_SHARE: usize = 4;

/// The answer to one request on a key.
pub struct Slot {
    /// The number of the fill that fetched it. Fills are numbered in the order of sending.
    pub fill: u64,
    /// How many requests over HTTP had written to this cache's keys when the fill was sent.
    pub rest_writes: u64,
    pub content: Content,
}

pub enum Content {
    /// On its way, over this link.
    Awaited(ConnId),
    Reply {
        bytes: Box<[u8]>,
        expires_us: u64,
    },
}

#[derive(Default)]
struct Item {
    /// By the request, behind the database and protocol.
    slots: HashMap<Box<[u8]>, Slot>,
    bytes: usize,
}

pub struct Store {
    items: LruCache<Box<[u8]>, Item, foldhash::fast::RandomState>,
    pub bytes: usize,
}

impl Default for Store {
    fn default() -> Self {
        Self { items: LruCache::unbounded_with_hasher(Default::default()), bytes: 0 }
    }
}

fn cost(request: &[u8], slot: &Slot) -> usize {
    let reply = if let Content::Reply { bytes, .. } = &slot.content { bytes.len() } else { 0 };
    request.len() + reply + REPLY_OVERHEAD_BYTES
}

impl Store {
    #[inline]
    pub fn get(&mut self, key: &[u8], request: &[u8]) -> Option<&Slot> {
        self.items.get(key)?.slots.get(request)
    }

    pub fn put(&mut self, key: &[u8], request: &[u8], slot: Slot, max_bytes: usize) {
        let (key_bytes, slot_bytes) = (key.len() + KEY_OVERHEAD_BYTES, cost(request, &slot));
        let mut item = self.take(key).unwrap_or_default();
        item.bytes -= item.slots.remove(request).map_or(0, |old| cost(request, &old));
        let fits = |bytes| key_bytes + bytes <= max_bytes / LARGEST_SHARE;
        if fits(slot_bytes) {
            if !fits(item.bytes + slot_bytes) {
                item = Item::default();
            }
            item.bytes += slot_bytes;
            item.slots.insert(request.into(), slot);
        }
        if !item.slots.is_empty() {
            self.bytes += key_bytes + item.bytes;
            self.items.put(key.into(), item);
        }
        while self.bytes > max_bytes && self.drop_oldest() {}
    }

    /// Returns whether it had the key.
    pub fn remove(&mut self, key: &[u8]) -> bool {
        self.take(key).is_some()
    }

    fn take(&mut self, key: &[u8]) -> Option<Item> {
        let item = self.items.pop(key)?;
        self.bytes -= key.len() + KEY_OVERHEAD_BYTES + item.bytes;
        Some(item)
    }

    /// Returns false if it is empty.
    pub fn drop_oldest(&mut self) -> bool {
        let oldest = self.items.pop_lru();
        oldest
            .map(|(key, item)| self.bytes -= key.len() + KEY_OVERHEAD_BYTES + item.bytes)
            .is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn reply(bytes: usize) -> Slot {
        Slot {
            fill: 1,
            rest_writes: 0,
            content: Content::Reply { bytes: vec![0; bytes].into(), expires_us: 0 },
        }
    }

    #[test]
    fn it_keeps_to_its_size_and_to_what_is_read() {
        let (mut store, mut random) = (Store::default(), fastrand::Rng::with_seed(1));
        store.put(b"hot", b"GET", reply(100), 50_000);
        for _ in 0..5000 {
            let (key, request) = ([random.u8(..)], [random.u8(..40)]);
            store.put(&key, &request, reply(random.usize(..15_000)), 50_000);
            assert!(store.bytes <= 50_000 && store.get(b"hot", b"GET").is_some());
        }
        store.put(b"hot", b"GET", reply(20_000), 50_000);
        assert!(
            store.get(b"hot", b"GET").is_none(),
            "a reply that is too large leaves no older one"
        );
        while store.drop_oldest() {}
        assert_eq!(store.bytes, 0);
    }
}
