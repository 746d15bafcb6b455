//! Looks up host names for the workers, off the data path.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use socket2::SockAddr;
use tokio::sync::oneshot;

use crate::address;
use crate::shared::lock;

const MAX_WAITERS: usize = 4096;

type Found = Result<Vec<SockAddr>, String>;

/// One lookup runs per name, however many wait for it, so a stuck resolver costs one thread per
/// name.
#[derive(Default)]
pub struct Resolver {
    waiters: Mutex<HashMap<String, Vec<oneshot::Sender<Found>>>>,
}

impl Resolver {
    pub async fn resolve(self: &Arc<Self>, name: String) -> Found {
        self.join(name)?.await.map_err(|_| "the name lookup was abandoned")?
    }

    fn join(self: &Arc<Self>, name: String) -> Result<oneshot::Receiver<Found>, String> {
        let mut by_name = lock(&self.waiters);
        let waiters = by_name.entry(name.clone()).or_default();
        if waiters.len() == MAX_WAITERS {
            return Err("the name lookup is stuck".into());
        }
        let (sender, receiver) = oneshot::channel();
        waiters.push(sender);
        if waiters.len() == 1 {
            let resolver = self.clone();
            tokio::task::spawn_blocking(move || resolver.look_up(&name));
        }
        Ok(receiver)
    }

    fn look_up(&self, name: &str) {
        let found = address::resolve(name).map_err(|error| error.to_string());
        for waiter in lock(&self.waiters).remove(name).unwrap_or_default() {
            let _ = waiter.send(found.clone());
        }
    }
}
