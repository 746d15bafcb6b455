//! All that handling one client needs, apart from the client.

use std::ops::Range;

use respool_abi::{BufferId, Placement, Shell};

use crate::backends::pool::Pool;
use crate::backends::{Backends, PoolId};
use crate::cache::Cache;
use crate::clients::Client;
use crate::clients::entry::Entry;
use crate::commands::{Command, CommandTable};
use crate::config::{CacheRules, Config, Routes};
use crate::flow::dispatch::Lanes;
use crate::handlers::bundle;
use crate::leases::Leases;
use crate::metrics::Metrics;
use crate::migration::Migrations;
use crate::plugins::Plugins;
use crate::protocol::request::{Request, RequestScanner};
use crate::pubsub::Hub;
use crate::scripts::Scripts;
use crate::tenants::Tenant;
use crate::tenants::quota::Sampler;

/// A slot of a pool.
pub type Target = (PoolId, u16);

pub struct Context<'a, 's> {
    pub shell: &'a mut Shell<'s>,
    pub now_us: u64,
    pub placement: Placement,
    pub config: &'a Config,
    /// The tenant of the client at hand, and where its keys are.
    pub tenant: Option<&'a Tenant>,
    pub routes: &'a Routes,
    pub commands: &'a CommandTable,
    pub plugins: &'a Plugins,
    pub backends: &'a mut Backends,
    pub cache: &'a mut Cache,
    pub hub: &'a mut Hub,
    pub scripts: &'a mut Scripts,
    pub sampler: &'a mut Sampler,
    pub leases: &'a mut Leases,
    pub metrics: &'a mut Metrics,
    pub migrations: &'a mut Migrations,
    pub scratch: &'a mut Scratch,
}

impl<'a> Context<'a, '_> {
    /// Makes this the client at hand.
    #[inline]
    pub fn enter(&mut self, client: &mut Client) {
        self.tenant = self.tenant_of(client);
        self.routes = self.tenant.map_or(&self.config.routes, |tenant| &tenant.routes);
    }

    /// No client is at hand any more.
    #[inline]
    pub fn leave(&mut self) {
        (self.tenant, self.routes) = (None, &self.config.routes);
    }

    /// `None` also if a reload has removed it.
    #[inline]
    pub fn tenant_of(&self, client: &mut Client) -> Option<&'a Tenant> {
        let name = client.session.tenant.as_deref()?;
        client.tenant = client.tenant.or_else(|| self.config.tenant_index(name));
        self.config.tenants.get(client.tenant?)
    }

    #[inline]
    pub fn cache_rules(&self) -> Option<&'a CacheRules> {
        self.tenant.map_or(&self.config.cache, |tenant| &tenant.cache).as_ref()
    }

    pub fn prefix(&self) -> &'a [u8] {
        self.tenant.map_or(&[], |tenant| &tenant.prefix)
    }

    /// How many more bytes of replies the client may have.
    pub fn room_for(&self, client: &Client) -> usize {
        self.config.limits.client_output.saturating_sub(client.queue.unsent_bytes())
    }

    /// The default pool: it has the channels, and whatever no route sends elsewhere.
    #[inline]
    pub fn pool_id(&self) -> PoolId {
        self.backends.configured[self.routes.pools[0]]
    }

    /// Every pool that the routes lead to.
    #[inline]
    pub fn pool_ids(&self) -> impl Iterator<Item = PoolId> {
        self.routes.pools.iter().map(|&index| self.backends.configured[index])
    }

    /// The new pool of a migration, once it has authority over some keys.
    #[inline]
    pub fn gaining_pool(&self) -> Option<PoolId> {
        let migration = self.routes.migration.as_ref().filter(|it| it.stage.authority > 0)?;
        Some(self.backends.configured[migration.to])
    }

    /// Whether keys may be on different servers.
    #[inline]
    pub fn is_sharded(&self) -> bool {
        self.pool().is_sharded() || self.routes.pools.len() > 1 || self.gaining_pool().is_some()
    }

    #[inline(always)]
    pub fn target_of(&self, key: &[u8]) -> Target {
        let pool = self.backends.configured[self.routes.pool_of(key)];
        (pool, self.backends.pool(pool).slot_of(key))
    }

    /// Where commands without keys go.
    #[inline]
    pub fn home(&self) -> Target {
        (self.pool_id(), 0)
    }

    /// A slot of each shard of each pool, in an order that is the same on every proxy.
    pub fn shards(&self) -> Vec<Target> {
        let of_pool =
            |pool| self.backends.pool(pool).shards().iter().map(move |shard| (pool, shard.slot));
        self.pool_ids().flat_map(of_pool).collect()
    }

    #[inline]
    pub fn pool(&self) -> &Pool {
        self.backends.pool(self.pool_id())
    }

    /// What the backends know of a command. Any pool may have a module that the others lack.
    pub fn learned_command(&self, request: &Request) -> Option<Command> {
        self.pool_ids().find_map(|pool| self.backends.pool(pool).learned_command(request))
    }

    /// Lends an empty buffer that is kept from call to call, to save allocating.
    #[inline]
    pub fn with_buffer<T>(&mut self, work: impl FnOnce(&mut Self, &mut Vec<u8>) -> T) -> T {
        let mut buffer = self.scratch.buffers.pop().unwrap_or_default();
        let result = work(self, &mut buffer);
        if buffer.capacity() <= MAX_SCRATCH_BYTES {
            buffer.clear();
            self.scratch.buffers.push(buffer);
        }
        result
    }
}

const MAX_SCRATCH_BYTES: usize = 256 << 10;

/// Memory that is reused, and holds nothing between events.
#[derive(Default)]
pub struct Scratch {
    buffers: Vec<Vec<u8>>,
    pub scanners: Vec<RequestScanner>,
    pub lanes: Lanes,
    pub parts: Vec<Entry>,
    /// The target and argument index of each key of a request.
    pub keys: Vec<(Target, u32)>,
    pub offsets: Vec<usize>,
    pub bundled: Vec<bundle::Key>,
    /// Where the value of each key of a bundled request is.
    pub spans: Vec<(BufferId, Range<usize>)>,
}

impl Scratch {
    /// Gives back the memory that a huge request needed.
    pub fn shrink(&mut self) {
        const ITEMS: usize = 1024;
        self.scanners.iter_mut().for_each(RequestScanner::shrink);
        self.lanes.shrink_to(ITEMS);
        self.parts.shrink_to(ITEMS);
        self.keys.shrink_to(ITEMS);
        self.offsets.shrink_to(ITEMS);
    }
}
