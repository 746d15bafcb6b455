//! A tenant's `cache`, or `[cache]` if there are no tenants.

use std::collections::{BTreeMap, BTreeSet};

use respool_config::{Period, Size, Spanned};
use serde::Deserialize;

use super::{Reading, Routes};
use crate::glob;

const DEFAULT_MAX_BYTES: usize = 64 << 20;
const DEFAULT_MAX_AGE_US: u64 = 10_000_000;
const MAX_PATTERNS: usize = 64;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct CacheTable {
    keys: Spanned<Vec<String>>,
    max_size: Option<Size>,
    max_age: Option<Period>,
}

pub struct CacheRules {
    /// Its place among the config's caches.
    pub index: usize,
    /// The tenant, as the metrics name it.
    pub owner: String,
    /// For stored names, so with the tenant's prefix.
    patterns: Vec<Vec<u8>>,
    /// Of all workers together.
    pub max_bytes: usize,
    pub max_age_us: u64,
}

impl CacheRules {
    #[inline]
    pub fn covers(&self, stored_key: &[u8]) -> bool {
        self.patterns.iter().any(|pattern| glob::matches(pattern, stored_key))
    }
}

impl CacheTable {
    pub(super) fn check(
        &self,
        owner: &str,
        prefix: &[u8],
        reading: Reading,
    ) -> Result<CacheRules, String> {
        let keys = self.keys.get_ref();
        if !(1..=MAX_PATTERNS).contains(&keys.len()) {
            let example = "such as [\"config:*\"]";
            return Err(reading.error(
                &self.keys,
                format!("a cache has 1 to {MAX_PATTERNS} patterns, {example}"),
            ));
        }
        let own = keys.iter().map(|pattern| pattern.strip_prefix('~').unwrap_or(pattern));
        Ok(CacheRules {
            index: 0,
            owner: owner.into(),
            patterns: own.map(|pattern| [prefix, pattern.as_bytes()].concat()).collect(),
            max_bytes: self.max_size.map_or(DEFAULT_MAX_BYTES, |size| size.0),
            max_age_us: self.max_age.map_or(DEFAULT_MAX_AGE_US, |age| age.0.as_micros() as u64),
        })
    }
}

/// What the backends are asked to report, for all the caches together.
#[derive(Default)]
pub struct Watched {
    /// With the caches that may have keys under each. Redis wants none to begin another.
    prefixes: BTreeMap<Vec<u8>, Vec<usize>>,
    /// By their place in the config.
    pub pools: BTreeSet<usize>,
    pub caches: usize,
}

impl Watched {
    /// Also numbers the caches.
    pub(super) fn of<'a>(caches: impl Iterator<Item = (&'a mut CacheRules, &'a Routes)>) -> Self {
        let (mut watched, mut starts) = (Self::default(), BTreeSet::new());
        for (index, (rules, routes)) in caches.enumerate() {
            (rules.index, watched.caches) = (index, index + 1);
            watched.pools.extend(&routes.pools);
            for pattern in &rules.patterns {
                let fixed = pattern.iter().take_while(|byte| !b"*?[\\".contains(byte));
                starts.insert((fixed.copied().collect::<Vec<_>>(), index));
            }
        }
        for (start, index) in starts {
            match watched.prefixes.last_entry().filter(|last| start.starts_with(last.key())) {
                Some(mut shorter) => shorter.get_mut().push(index),
                None => _ = watched.prefixes.insert(start, vec![index]),
            }
        }
        watched
    }

    pub fn prefixes(&self) -> impl Iterator<Item = &[u8]> {
        self.prefixes.keys().map(Vec::as_slice)
    }

    /// The caches that may have the key.
    pub fn caches_of(&self, key: &[u8]) -> &[usize] {
        let up_to = (std::ops::Bound::Unbounded, std::ops::Bound::Included(key));
        let nearest = self.prefixes.range::<[u8], _>(up_to).next_back();
        nearest.filter(|(prefix, _)| key.starts_with(prefix)).map_or(&[], |(_, caches)| caches)
    }
}
