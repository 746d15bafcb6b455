//! Looks up host names for the workers, off the data path.

use std::collections::HashMap;
use std::io;
use std::sync::{Arc, Mutex};

use respool_abi::ConnId;

use crate::address;
use crate::shared::lock;
use crate::worker::{Mail, Process};

const MAX_WAITERS: usize = 4096;

/// One lookup runs per name, however many connections wait for it, so a stuck resolver costs
/// one thread per name.
pub struct Resolver {
    process: Arc<Process>,
    waiters: Mutex<HashMap<String, Vec<(usize, ConnId)>>>,
}

impl Resolver {
    pub fn new(process: Arc<Process>) -> Self {
        Self { process, waiters: Mutex::default() }
    }

    pub fn resolve(self: &Arc<Self>, worker: usize, conn: ConnId, name: String) {
        let mut by_name = lock(&self.waiters);
        let waiters = by_name.entry(name.clone()).or_default();
        if waiters.len() == MAX_WAITERS {
            let addresses = Err(io::Error::other("the name lookup is stuck"));
            return self.process.workers[worker].send(Mail::Resolved { conn, addresses });
        }
        waiters.push((worker, conn));
        if waiters.len() == 1 {
            let resolver = self.clone();
            tokio::task::spawn_blocking(move || resolver.look_up(&name));
        }
    }

    fn look_up(&self, name: &str) {
        let found = address::resolve(name).map_err(|error| error.to_string());
        for (worker, conn) in lock(&self.waiters).remove(name).unwrap_or_default() {
            let addresses = found.clone().map_err(io::Error::other);
            self.process.workers[worker].send(Mail::Resolved { conn, addresses });
        }
    }
}
