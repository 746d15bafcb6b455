//! Byte buffers: a pool that recycles them, queues for sockets, and those held for the logic.

use respool_abi::BufferId;

const SMALLEST: usize = 64;
/// Capacities 64 B, 128 B, ... 256 KiB are recycled. Larger ones go back to the allocator.
const CLASSES: usize = 13;
const LARGEST: usize = SMALLEST << (CLASSES - 1);
const MAX_POOLED_BYTES: usize = 32 << 20;
const BURST_BYTES: usize = 4 << 20;
const FIRST_QUEUE_CAPACITY: usize = 1024;
/// Enough for the replies to a usual pipeline, which are then not copied again.
const SECOND_QUEUE_CAPACITY: usize = 16 << 10;

/// Recycles buffers, so that steady traffic allocates nothing and an idle connection has none.
#[derive(Default)]
pub struct Pool {
    classes: [Class; CLASSES],
    pooled_bytes: usize,
    /// The capacity of the buffers that are out.
    pub used_bytes: usize,
    /// The most that was used and pooled since memory last went back to the system.
    peak_bytes: usize,
}

#[derive(Default)]
struct Class {
    free: Vec<Vec<u8>>,
    /// The fewest that were free at any time since the last `trim`.
    unused: usize,
}

impl Pool {
    #[inline(always)]
    fn take(&mut self, capacity: usize) -> Vec<u8> {
        if capacity > LARGEST {
            self.used_bytes += capacity;
            return Vec::with_capacity(capacity);
        }
        let capacity = capacity.max(SMALLEST).next_power_of_two();
        self.used_bytes += capacity;
        let class = &mut self.classes[(capacity / SMALLEST).ilog2() as usize];
        let Some(bytes) = class.free.pop() else { return Vec::with_capacity(capacity) };
        class.unused = class.unused.min(class.free.len());
        self.pooled_bytes -= capacity;
        bytes
    }

    #[inline]
    pub fn give(&mut self, mut bytes: Vec<u8>) {
        let capacity = bytes.capacity();
        self.peak_bytes = self.peak_bytes.max(self.used_bytes + self.pooled_bytes);
        self.used_bytes -= capacity;
        if (SMALLEST..=LARGEST).contains(&capacity) && self.pooled_bytes < MAX_POOLED_BYTES {
            bytes.clear();
            self.pooled_bytes += capacity;
            self.classes[(capacity / SMALLEST).ilog2() as usize].free.push(bytes);
        }
    }

    #[inline(always)]
    fn append(&mut self, to: &mut Vec<u8>, bytes: &[u8]) {
        if to.capacity() - to.len() < bytes.len() {
            self.grow(to, to.len() + bytes.len());
        }
        to.extend_from_slice(bytes);
    }

    #[inline(never)]
    fn grow(&mut self, bytes: &mut Vec<u8>, needed: usize) {
        if bytes.capacity() > LARGEST {
            // The allocator remaps large blocks without copying them.
            let old = bytes.capacity();
            bytes.reserve_exact(needed.max(old + old / 4) - bytes.len());
            return self.used_bytes += bytes.capacity() - old;
        }
        let least = if bytes.capacity() < FIRST_QUEUE_CAPACITY {
            FIRST_QUEUE_CAPACITY
        } else {
            SECOND_QUEUE_CAPACITY
        };
        let mut larger = self.take(needed.max(bytes.capacity() * 4).max(least));
        larger.extend_from_slice(bytes);
        self.give(std::mem::replace(bytes, larger));
    }

    /// Leaves the rest in a buffer that fits it.
    #[inline(never)]
    fn cut_front(&mut self, bytes: &mut Vec<u8>, count: usize) {
        if bytes.len() - count > LARGEST {
            // In place, since a new block would cost a page fault for every 4 KiB.
            let old = bytes.capacity();
            self.peak_bytes = self.peak_bytes.max(self.used_bytes + self.pooled_bytes);
            bytes.drain(..count);
            bytes.shrink_to_fit();
            return self.used_bytes -= old - bytes.capacity();
        }
        let mut rest = self.take(bytes.len() - count);
        rest.extend_from_slice(&bytes[count..]);
        self.give(std::mem::replace(bytes, rest));
    }

    /// Frees the buffers that nobody needed since the last call. Returns whether so much has
    /// been freed that the allocator should give it back to the system.
    pub fn trim(&mut self) -> bool {
        for (index, class) in self.classes.iter_mut().enumerate() {
            class.free.drain(..class.unused);
            self.pooled_bytes -= class.unused * (SMALLEST << index);
            class.free.shrink_to(class.free.len() * 2);
            class.unused = class.free.len();
        }
        let now_bytes = self.used_bytes + self.pooled_bytes;
        let burst_ended = self.peak_bytes > now_bytes * 2 + BURST_BYTES;
        if burst_ended {
            self.peak_bytes = now_bytes;
        }
        burst_ended
    }

    pub fn is_empty(&self) -> bool {
        self.pooled_bytes == 0
    }
}

/// Bytes that are added at the back and consumed from the front.
#[derive(Default)]
pub struct Queue {
    bytes: Vec<u8>,
    start: usize,
}

impl Queue {
    #[inline]
    pub fn as_slice(&self) -> &[u8] {
        &self.bytes[self.start..]
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.bytes.len() - self.start
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn push(&mut self, pool: &mut Pool, bytes: &[u8]) {
        pool.append(&mut self.bytes, bytes);
    }

    /// Like `push`, but a large buffer is adopted and not copied where that is possible.
    #[inline]
    pub fn push_owned(&mut self, pool: &mut Pool, bytes: Vec<u8>) {
        if self.bytes.capacity() == 0 && bytes.len() >= FIRST_QUEUE_CAPACITY {
            self.bytes = bytes;
        } else {
            self.push(pool, &bytes);
            pool.give(bytes);
        }
    }

    #[inline]
    pub fn consume(&mut self, pool: &mut Pool, count: usize) {
        self.start += count.min(self.len());
        if self.is_empty() {
            self.clear(pool);
        } else if self.start >= self.len() {
            // Moving no more than was consumed keeps the cost per byte constant.
            pool.cut_front(&mut self.bytes, std::mem::take(&mut self.start));
        }
    }

    #[inline]
    pub fn clear(&mut self, pool: &mut Pool) {
        pool.give(std::mem::take(self).bytes);
    }
}

/// The buffers that the logic holds by handle.
#[derive(Default)]
pub struct Held {
    /// Handle `n` is slot `n - 1`. A slot with no capacity is free.
    slots: Vec<Vec<u8>>,
    free: Vec<BufferId>,
}

impl Held {
    #[inline]
    pub fn hold(&mut self, pool: &mut Pool, bytes: &[u8]) -> BufferId {
        let mut copy = pool.take(bytes.len());
        copy.extend_from_slice(bytes);
        let id = self.free.pop().unwrap_or_else(|| {
            self.slots.push(Vec::new());
            BufferId(self.slots.len() as u32)
        });
        self.slots[id.0 as usize - 1] = copy;
        id
    }

    #[inline]
    pub fn get(&self, id: BufferId) -> &[u8] {
        self.slots.get((id.0 as usize).wrapping_sub(1)).map_or(&[], Vec::as_slice)
    }

    pub fn append(&mut self, pool: &mut Pool, id: BufferId, bytes: &[u8]) {
        if let Some(slot) = self.slot(id) {
            pool.append(slot, bytes);
        }
    }

    #[inline]
    pub fn take(&mut self, id: BufferId) -> Vec<u8> {
        let Some(bytes) = self.slot(id).map(std::mem::take) else { return Vec::new() };
        self.free.push(id);
        bytes
    }

    #[inline]
    fn slot(&mut self, id: BufferId) -> Option<&mut Vec<u8>> {
        self.slots.get_mut((id.0 as usize).wrapping_sub(1)).filter(|slot| slot.capacity() > 0)
    }

    pub fn count(&self) -> usize {
        self.slots.len() - self.free.len()
    }

    pub fn release_all(&mut self, pool: &mut Pool) {
        std::mem::take(self).slots.into_iter().for_each(|bytes| pool.give(bytes));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_keeps_its_bytes_through_any_growth_and_compaction() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut pool, mut queue, mut model) = (Pool::default(), Queue::default(), Vec::new());
        for step in 0..2000 {
            let size = 1 << random.usize(..20);
            let size = random.usize(..size);
            match random.u8(..4) {
                0 => queue.push(&mut pool, &vec![step as u8; size]),
                1 => {
                    let mut owned = pool.take(size);
                    owned.resize(size, step as u8);
                    queue.push_owned(&mut pool, owned);
                }
                _ => {
                    queue.consume(&mut pool, size);
                    model.drain(..size.min(model.len()));
                    continue;
                }
            }
            model.extend(vec![step as u8; size]);
            assert!(queue.as_slice() == model);
        }
        queue.clear(&mut pool);
        pool.trim();
        pool.trim();
        assert!(pool.is_empty());
        assert_eq!(pool.used_bytes, 0);
    }

    #[test]
    fn releasing_twice_does_not_hand_one_slot_to_two_holders() {
        let (mut pool, mut held) = (Pool::default(), Held::default());
        let first = held.hold(&mut pool, b"first");
        held.take(first);
        held.take(first);
        let (a, b) = (held.hold(&mut pool, b"a"), held.hold(&mut pool, b""));
        assert_eq!((held.get(a), held.get(b), held.count()), (&b"a"[..], &b""[..], 2));
    }
}
