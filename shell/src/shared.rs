//! The records and cells that all workers see. The shell stores them and never looks inside.

use std::collections::{BTreeMap, BTreeSet, HashMap};
use std::ops::Bound;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, MutexGuard, PoisonError};

use respool_abi::{RString, SharedRecord};

const MAX_RECORD_BYTES: usize = 256 << 20;
const MAX_CELLS: usize = 32 << 20;
/// Cells on each side of a group, so that no other data is on its cache lines.
const PADDING: usize = 16;

/// A poisoned lock is taken anyway: nothing here is left half-changed by a panic.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

#[derive(Default)]
pub struct Records {
    by_name: BTreeMap<String, Record>,
    last_revision: u64,
    total_bytes: usize,
}

struct Record {
    revision: u64,
    state_version: u32,
    bytes: Vec<u8>,
}

impl Records {
    pub fn get(&self, name: &str) -> SharedRecord {
        let copy = |record: &Record| SharedRecord {
            revision: record.revision,
            bytes: record.bytes.as_slice().into(),
        };
        self.by_name.get(name).map(copy).unwrap_or_default()
    }

    pub fn put(
        &mut self,
        name: &str,
        bytes: &[u8],
        if_revision: Option<u64>,
        version: u32,
    ) -> bool {
        let old = self.by_name.get(name);
        let revision = old.map_or(0, |old| old.revision);
        let cost = |bytes: &[u8]| if bytes.is_empty() { 0 } else { name.len() + bytes.len() + 64 };
        let total = self.total_bytes - old.map_or(0, |old| cost(&old.bytes)) + cost(bytes);
        if total > MAX_RECORD_BYTES || if_revision.is_some_and(|wanted| wanted != revision) {
            return false;
        }
        self.total_bytes = total;
        self.last_revision += 1;
        if bytes.is_empty() {
            self.by_name.remove(name);
        } else {
            let (revision, bytes) = (self.last_revision, bytes.to_vec());
            self.by_name.insert(name.into(), Record { revision, state_version: version, bytes });
        }
        true
    }

    pub fn list(&self, prefix: &str) -> Vec<RString> {
        let from = self.by_name.range::<str, _>((Bound::Included(prefix), Bound::Unbounded));
        let names = from.map(|(name, _)| name.as_str());
        names.take_while(|name| name.starts_with(prefix)).map(RString::from).collect()
    }

    /// A record whose name starts with `~` is one that any generation can read or do without.
    pub fn state_versions(&self) -> BTreeSet<u32> {
        let versioned = self.by_name.iter().filter(|(name, _)| !name.starts_with('~'));
        versioned.map(|(_, record)| record.state_version).collect()
    }
}

#[derive(Default)]
pub struct Cells {
    by_name: HashMap<String, &'static [AtomicU64]>,
    total: usize,
}

impl Cells {
    pub fn find_or_make(&mut self, name: &str, count: usize) -> &'static [AtomicU64] {
        if let Some(cells) = self.by_name.get(name) {
            return cells;
        }
        let padded = count.saturating_add(2 * PADDING);
        if padded > MAX_CELLS - self.total {
            return &[];
        }
        self.total += padded;
        // Never freed, since any generation may still point at them.
        let all = Vec::leak((0..padded).map(|_| AtomicU64::new(0)).collect());
        let cells = &all[PADDING..PADDING + count];
        self.by_name.insert(name.into(), cells);
        cells
    }
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::Ordering::Relaxed;

    use super::*;

    #[test]
    fn a_record_is_written_only_at_the_expected_revision() {
        let mut records = Records::default();
        assert!(records.put("a/1", b"one", Some(0), 1));
        assert!(!records.put("a/1", b"lost", Some(0), 1));
        assert!(records.put("a/1", b"two", Some(records.get("a/1").revision), 2));
        assert!(records.put("b", b"other", None, 3));
        assert_eq!(records.get("a/1").bytes.as_slice(), b"two");
        assert_eq!(records.list("a/"), ["a/1"]);
        assert_eq!(records.state_versions(), [2, 3].into());

        assert!(records.put("a/1", b"", None, 2) && records.put("b", b"", None, 2));
        assert_eq!((records.get("a/1").revision, records.total_bytes), (0, 0));
    }

    #[test]
    fn cells_are_found_again_and_bounded() {
        let mut cells = Cells::default();
        cells.find_or_make("hits", 2)[1].store(7, Relaxed);
        assert_eq!(cells.find_or_make("hits", 2)[1].load(Relaxed), 7);
        assert!(cells.find_or_make("huge", usize::MAX).is_empty());
    }
}
