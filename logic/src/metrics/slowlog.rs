//! The slow log: one ring of shared records for all workers and tenants.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use respool_abi::{Host, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use super::requests::User;
use super::words;
use crate::clients::Client;
use crate::clients::entry::Entry;
use crate::context::Context;
use crate::state;
use crate::tenants::meters::Rate;

const ENTRIES: u64 = 2048;
/// For each tenant. When a backend stalls, all its requests are slow, and logging each would make
/// things worse and push every other tenant's entries out.
const LOGGED: Rate = Rate::new(20, 128);
const MAX_NAME_BYTES: usize = 128;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Slow {
    pub id: u64,
    pub ended_s: u64,
    pub duration_us: u64,
    pub words: Vec<ByteBuf>,
    pub address: String,
    pub client_name: String,
    pub tenant: Option<String>,
}

struct Ring {
    next_id: &'static AtomicU64,
    /// Entries before this id have been reset.
    first_id: &'static AtomicU64,
    /// Whose entry each place has, so that counting reads no record.
    owners: &'static [AtomicU64],
}

impl Ring {
    fn find(shell: &mut Shell) -> Option<Self> {
        let [next_id, first_id, owners @ ..] = shell.cells("slowlog", 2 + ENTRIES as usize) else {
            return None;
        };
        Some(Self { next_id, first_id, owners })
    }
}

/// A user's cells: its bucket for [`LOGGED`], and the id before which it has reset its entries.
fn cells_of(shell: &mut Shell, user: &str) -> Option<&'static [AtomicU64; 2]> {
    shell.cells(&format!("slowlog/{user}"), 2).first_chunk()
}

fn owner_tag(tenant: Option<&str>) -> u64 {
    tenant.map_or(0, |name| crate::tenants::stamp(&name))
}

fn record_name(id: u64) -> String {
    format!("~slowlog#{}", id % ENTRIES)
}

/// The users' buckets that this instance has found, so that a flood of slow commands takes no lock.
pub type Buckets = foldhash::HashMap<String, &'static AtomicU64>;

#[cold]
pub fn record(cx: &mut Context, client: &Client, entry: &Entry, duration_us: u64) -> Option<()> {
    let tenant = client.session.tenant.as_deref();
    let user = tenant.unwrap_or_else(|| User::of(cx, client).name(cx));
    let bucket = match cx.metrics.slow_buckets.get(user) {
        Some(&bucket) => bucket,
        None => {
            *cx.metrics.slow_buckets.entry(user.into()).or_insert(&cells_of(cx.shell, user)?[0])
        }
    };
    LOGGED.take(bucket, cx.now_us).then_some(())?;

    // After a reload has removed the tenant, nothing says what its prefix was.
    let prefix = match tenant {
        Some(name) => cx.config.tenants[cx.config.tenant_index(name)?].prefix.as_slice(),
        None => &[],
    };
    let (_, command) = cx.metrics.requests.names(cx.shell, entry.series)?;
    let ring = Ring::find(cx.shell)?;
    let name = client.session.labels.as_ref().map_or("", |labels| &labels.name);
    let slow = Slow {
        words: words::of_entry(cx, entry, &command, prefix).into_iter().map(Into::into).collect(),
        id: ring.next_id.fetch_add(1, SeqCst),
        ended_s: cx.shell.wall_us() / 1_000_000,
        duration_us,
        address: cx.shell.conn_info(client.conn()).unwrap_or_default().peer.into(),
        client_name: name.chars().take(MAX_NAME_BYTES).collect(),
        tenant: tenant.map(Into::into),
    };
    cx.shell.put_shared(&record_name(slow.id), &state::encode(&slow), None);
    ring.owners.get((slow.id % ENTRIES) as usize)?.store(owner_tag(tenant), SeqCst);
    Some(())
}

/// The ids of the entries that the client at hand may see, newest first: a tenant's own, or all.
pub fn ids(cx: &mut Context) -> Vec<u64> {
    let Some(ring) = Ring::find(cx.shell) else { return Vec::new() };
    let (tenant, next) = (cx.tenant.map(|tenant| tenant.name.as_str()), ring.next_id.load(SeqCst));
    let own_reset = tenant.and_then(|name| cells_of(cx.shell, name));
    let first = (ring.first_id.load(Relaxed))
        .max(own_reset.map_or(0, |[_, first]| first.load(Relaxed)))
        .max(next.saturating_sub(ENTRIES));
    let tag = owner_tag(tenant);
    let is_own = |id: &u64| ring.owners[(id % ENTRIES) as usize].load(SeqCst) == tag;
    (first..next).rev().filter(|id| tenant.is_none() || is_own(id)).collect()
}

/// `None` if the entry is still being written, or has just been overwritten.
pub fn get(cx: &mut Context, id: u64) -> Option<Slow> {
    let slow: Slow = state::decode(&cx.shell.get_shared(&record_name(id)).bytes).ok()?;
    let may_see = cx.tenant.is_none_or(|tenant| slow.tenant.as_ref() == Some(&tenant.name));
    (slow.id == id && may_see).then_some(slow)
}

/// A tenant clears only its own view, so it cannot hide anything from the admin.
pub fn reset(cx: &mut Context) -> Option<()> {
    let ring = Ring::find(cx.shell)?;
    let first_id = match cx.tenant {
        Some(tenant) => &cells_of(cx.shell, &tenant.name)?[1],
        None => ring.first_id,
    };
    first_id.fetch_max(ring.next_id.load(SeqCst), Relaxed);
    Some(())
}
