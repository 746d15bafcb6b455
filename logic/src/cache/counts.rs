//! What is counted of a cache: for the metrics, and of the writes that came over HTTP.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;

use respool_abi::Host;

use crate::config::CacheRules;
use crate::context::Context;
use crate::metrics::{Family, Tally};

const TENANT: &[&str] = &["tenant"];
const HITS: Family =
    Family::counter("respool_cache_hits_total", TENANT, "Reads answered from the cache.");
const MISSES: Family = Family::counter(
    "respool_cache_misses_total",
    TENANT,
    "Reads of cached keys that waited for a backend.",
);
const INVALIDATIONS: Family = Family::counter(
    "respool_cache_invalidations_total",
    TENANT,
    "Cached keys that a backend reported changed.",
);
const BYTES: Family = Family::gauge("respool_cache_bytes", TENANT, "Memory in the cache.");

#[derive(Clone, Copy)]
pub struct Counts {
    pub hits: Tally,
    pub misses: Tally,
    pub invalidations: Tally,
    pub bytes: Tally,
    /// Of all workers together.
    rest_writes: Option<&'static AtomicU64>,
}

impl Counts {
    #[inline]
    pub fn rest_writes(self) -> u64 {
        self.rest_writes.map_or(0, |cell| cell.load(SeqCst))
    }

    pub fn note_rest_write(self) {
        self.rest_writes.inspect(|cell| _ = cell.fetch_add(1, SeqCst));
    }
}

#[inline]
pub fn of(cx: &mut Context, rules: &CacheRules) -> Counts {
    cx.cache.counts.get(rules.index).copied().flatten().unwrap_or_else(|| find(cx, rules))
}

#[cold]
fn find(cx: &mut Context, rules: &CacheRules) -> Counts {
    let [hits, misses, invalidations, bytes] =
        [HITS, MISSES, INVALIDATIONS, BYTES].map(|family| family.with(cx, &[&rules.owner]));
    let rest_writes = cx.shell.cells(&format!("cache/{}", rules.owner), 1).first();
    cx.cache.counts.resize(cx.config.watched.caches, None);
    *cx.cache.counts[rules.index].insert(Counts { hits, misses, invalidations, bytes, rest_writes })
}

pub fn publish_sizes(cx: &mut Context) {
    // The last instance's caches have gone, and their tenants may have too.
    if !std::mem::replace(&mut cx.cache.has_published, true) {
        BYTES.clear(cx);
    }
    for (index, counts) in cx.cache.counts.iter().enumerate() {
        let bytes = cx.cache.stores.get(index).map_or(0, |store| store.bytes);
        counts.inspect(|counts| counts.bytes.set(bytes as u64));
    }
}
