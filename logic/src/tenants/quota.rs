//! Estimates how much memory each tenant with a quota has, by sampling in the background.
//!
//! SCAN visits keys in the order of their hashes, so its pages are a fair sample. The first worker
//! takes one page from each database of each primary in turn, and asks for the size of the keys
//! that belong to such a tenant.

use std::collections::{BTreeMap, VecDeque};
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::Shell;
use serde::{Deserialize, Serialize};

use super::Tenant;
use super::meters::Meter;
use crate::backends::link::{Errand, Link, Profile};
use crate::backends::{Backends, Place};
use crate::protocol::frame::Frame;

const PAGE_KEYS: &str = "500";
const PAGE_EVERY_US: u64 = 100_000;
/// The estimate rests on about this many of the latest keys of each database.
const WINDOW_KEYS: f64 = 10_000.0;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Sampler {
    nodes: BTreeMap<Place, BTreeMap<u32, Sample>>,
    due_us: u64,
    round: usize,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
struct Sample {
    keys: u64,
    cursor: String,
    /// Keys looked at, and the bytes found for each tenant. Both fade as new pages come.
    seen: f64,
    bytes: BTreeMap<String, f64>,
    /// The page whose sizes are still arriving.
    page_keys: usize,
    page_owners: VecDeque<String>,
    page_bytes: BTreeMap<String, f64>,
}

fn uses(tenant: &Tenant, backends: &Backends, place: Place) -> bool {
    tenant.quota.is_some()
        && tenant.routes.pools.iter().any(|&pool| backends.configured[pool] == place.pool)
}

fn link<'a>(
    backends: &'a mut Backends,
    shell: &mut Shell,
    place: Place,
    database: u32,
) -> Option<&'a mut Link> {
    backends
        .ensure_shared_link(shell, place, Profile { database, ..Profile::default() })
        .filter(|link| link.is_ready())
}

impl Sampler {
    pub fn poll(
        &mut self,
        tenants: &[Tenant],
        backends: &mut Backends,
        shell: &mut Shell,
        now_us: u64,
    ) {
        if now_us < self.due_us {
            return;
        }
        (self.due_us, self.round) = (now_us + PAGE_EVERY_US, self.round.wrapping_add(1));
        let primaries = backends.configured.iter().flat_map(|&pool| {
            backends.pool(pool).shards().iter().map(move |shard| Place { pool, node: shard.node })
        });
        let places: Vec<_> =
            primaries.filter(|&place| tenants.iter().any(|it| uses(it, backends, place))).collect();
        self.publish(tenants, shell);
        self.nodes.retain(|place, _| places.contains(place));
        for place in places {
            let is_sampling = |link: &Link| {
                link.place == place && link.tickets.iter().any(|it| it.errand.is_sampling())
            };
            if !backends.links.awake().any(is_sampling) {
                link(backends, shell, place, 0).into_iter().for_each(|link| {
                    link.run_errand(shell, Errand::Databases, &["INFO", "keyspace"])
                });
            }
        }
    }

    fn publish(&self, tenants: &[Tenant], shell: &mut Shell) {
        let samples =
            || self.nodes.values().flat_map(BTreeMap::values).filter(|sample| sample.seen > 0.0);
        // With nothing sampled yet, as after a panic, the last estimate is the best there is.
        for tenant in
            tenants.iter().filter(|tenant| tenant.quota.is_some() && !self.nodes.is_empty())
        {
            let share = |sample: &Sample| {
                sample.bytes.get(&tenant.name).unwrap_or(&0.0) / sample.seen * sample.keys as f64
            };
            tenant
                .meter(shell, Meter::Memory)
                .inspect(|cell| cell.store(samples().map(share).sum::<f64>() as u64, Relaxed));
        }
    }

    pub fn handle_databases(
        &mut self,
        backends: &mut Backends,
        shell: &mut Shell,
        place: Place,
        reply: Frame,
    ) {
        let Some(sizes) = databases(reply) else { return };
        let samples = self.nodes.entry(place).or_default();
        samples.retain(|database, _| sizes.contains_key(database));
        sizes
            .into_iter()
            .for_each(|(database, keys)| samples.entry(database).or_default().keys = keys);
        let turn = self.round % samples.len().max(1);
        if let Some((&database, sample)) = samples.iter().nth(turn)
            && let Some(link) = link(backends, shell, place, database)
        {
            let cursor = if sample.cursor.is_empty() { "0" } else { &sample.cursor };
            link.run_errand(shell, Errand::SamplePage, &["SCAN", cursor, "COUNT", PAGE_KEYS]);
        }
    }

    pub fn handle_page(
        &mut self,
        tenants: &[Tenant],
        backends: &mut Backends,
        shell: &mut Shell,
        from: (Place, u32),
        reply: Frame,
    ) {
        let (Some(sample), Some(cursor)) = (self.sample(from), reply.item(0).text()) else {
            return;
        };
        let tenants: Vec<_> =
            tenants.iter().filter(|tenant| uses(tenant, backends, from.0)).collect();
        let Some(link) = link(backends, shell, from.0, from.1) else { return };
        (sample.cursor, sample.page_keys) = (cursor.into(), 0);
        (sample.page_owners, sample.page_bytes) = Default::default();
        for key in reply.item(1).items().filter_map(Frame::bytes) {
            sample.page_keys += 1;
            for tenant in tenants.iter().filter(|tenant| key.starts_with(&tenant.prefix)) {
                link.run_errand(shell, Errand::SampleSize, &[b"MEMORY".as_slice(), b"USAGE", key]);
                sample.page_owners.push_back(tenant.name.clone());
            }
        }
        sample.take_page_if_whole();
    }

    pub fn handle_size(&mut self, from: (Place, u32), reply: Frame) {
        let Some(sample) = self.sample(from) else { return };
        if let Some(owner) = sample.page_owners.pop_front() {
            *sample.page_bytes.entry(owner).or_default() += reply.integer().unwrap_or(0) as f64;
            sample.take_page_if_whole();
        }
    }

    fn sample(&mut self, (place, database): (Place, u32)) -> Option<&mut Sample> {
        self.nodes.get_mut(&place)?.get_mut(&database)
    }
}

impl Sample {
    fn take_page_if_whole(&mut self) {
        if !self.page_owners.is_empty() {
            return;
        }
        let kept =
            (1.0 - self.page_keys as f64 / WINDOW_KEYS.min(self.keys.max(1) as f64)).max(0.0);
        self.seen = self.seen * kept + self.page_keys as f64;
        self.bytes.retain(|_, bytes| {
            *bytes *= kept;
            *bytes >= 1.0
        });
        for (tenant, bytes) in std::mem::take(&mut self.page_bytes) {
            *self.bytes.entry(tenant).or_default() += bytes;
        }
    }
}

/// The number of keys in each database that has any, from the reply to `INFO keyspace`.
pub fn databases(reply: Frame) -> Option<BTreeMap<u32, u64>> {
    let size = |line: &str| {
        let (database, rest) = line.strip_prefix("db")?.split_once(":keys=")?;
        Some((database.parse().ok()?, rest.split(',').next()?.parse().ok()?))
    };
    Some(reply.text()?.lines().filter_map(size).collect())
}
