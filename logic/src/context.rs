//! All that handling one client needs, apart from the client.

use respool_abi::{Placement, Shell};

use crate::backends::pool::Pool;
use crate::backends::{Backends, PoolId};
use crate::clients::entry::Entry;
use crate::commands::CommandTable;
use crate::config::Config;
use crate::flow::dispatch::Lanes;
use crate::pubsub::Hub;
use crate::scripts::Scripts;

pub struct Context<'a, 's> {
    pub shell: &'a mut Shell<'s>,
    pub now_us: u64,
    pub placement: Placement,
    pub config: &'a Config,
    pub commands: &'a CommandTable,
    pub backends: &'a mut Backends,
    pub hub: &'a mut Hub,
    pub scripts: &'a mut Scripts,
    pub scratch: &'a mut Scratch,
}

impl Context<'_, '_> {
    /// The pool that clients' commands go to.
    #[inline]
    pub fn pool_id(&self) -> PoolId {
        self.backends.configured[0]
    }

    #[inline]
    pub fn pool(&self) -> &Pool {
        self.backends.pool(self.pool_id())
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
    pub lanes: Lanes,
    pub parts: Vec<Entry>,
    /// The slot and argument index of each key of a request.
    pub keys: Vec<(u16, u32)>,
    pub offsets: Vec<usize>,
}

impl Scratch {
    /// Gives back the memory that a huge request needed.
    pub fn shrink(&mut self) {
        const ITEMS: usize = 1024;
        self.lanes.shrink_to(ITEMS);
        self.parts.shrink_to(ITEMS);
        self.keys.shrink_to(ITEMS);
        self.offsets.shrink_to(ITEMS);
    }
}
