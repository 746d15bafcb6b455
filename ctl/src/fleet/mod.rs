//! A fleet: its state in etcd, and the commands that change it.
//!
//! | module | holds |
//! |---|---|
//! | `flags` | which etcd, and which fleet |
//! | `state` | all that is stored, as of one moment |
//! | `pools` | the pools, with the manager's changes laid over the config |
//! | `config` | `config apply`, `show`, `history` and `rollback` |
//! | `resharding` | `slots`, `rebalance` and `group` |
//! | `upgrade` | `upgrade` and `rollback` |
//! | `rollout` | orders to the proxies, and the watch on a canary |
//! | `status`, `overview` | the fleet at a glance |
//! | `registered` | where its proxies are reached |
//! | `manager` | the election, and the leader's duties |

pub mod config;
mod flags;
pub mod manager;
pub mod overview;
pub mod pools;
pub mod registered;
pub mod resharding;
mod rollout;
mod state;
pub mod status;
pub mod upgrade;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow};
use respool_etcd::{Change, Client, Error, Lease};
use respool_fleet::keys;
use serde::Serialize;
use tokio::sync::watch;
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, timeout_at};

pub use self::flags::Flags;
pub use self::state::State;
use crate::output;

const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(Clone)]
pub struct Fleet {
    pub name: String,
    pub etcd: Client,
}

/// The fleet's state, kept current in the background. While etcd is away it stays as it was.
#[derive(Clone)]
pub struct Live(watch::Receiver<State>, Arc<AtomicBool>);

/// A lease that is renewed in the background for as long as this lives.
pub struct Session {
    pub lease: Lease,
    keeper: JoinHandle<()>,
}

impl Fleet {
    /// `key` is one of `respool_fleet::keys`.
    pub fn key(&self, key: &str) -> String {
        keys::state(&self.name) + key
    }

    pub fn put(&self, key: &str, record: &impl Serialize) -> Change {
        Change::put(self.key(key), respool_fleet::encode(record))
    }

    pub async fn state(&self) -> Result<State> {
        State::new(self.etcd.list(&self.key("")).await?)
    }

    /// Fails if etcd cannot be reached at first.
    pub async fn follow(&self) -> Result<Live> {
        let mut follower = self.etcd.follow(&self.key(""));
        let (sender, receiver) = watch::channel(State::new(follower.next().await?.clone())?);
        let is_stale = Arc::new(AtomicBool::new(false));
        let live = Live(receiver, is_stale.clone());
        tokio::spawn(async move {
            loop {
                let next = tokio::select! {
                    next = follower.next() => next.cloned(),
                    () = sender.closed() => return,
                };
                match next.map_err(anyhow::Error::from).and_then(State::new) {
                    Ok(state) => {
                        is_stale.store(false, Relaxed);
                        sender.send_replace(state);
                    }
                    Err(cause) => {
                        if !is_stale.swap(true, Relaxed) {
                            output::remark("warning", format!("{cause:#}"));
                        }
                        sleep(RETRY_AFTER).await;
                    }
                }
            }
        });
        Ok(live)
    }

    pub async fn open_session(&self, time: Duration) -> Result<Session, Error> {
        let (etcd, mut ends) = (self.etcd.clone(), Instant::now() + time);
        let lease = etcd.grant(time).await?;
        // A silent member must leave time to ask another.
        let etcd = etcd.hurried(time / 4);
        let keeper = tokio::spawn(async move {
            let mut rest = time / 4;
            loop {
                sleep(rest).await;
                let asked = Instant::now();
                match timeout_at(ends, etcd.renew(lease)).await {
                    Ok(Ok(true)) => (ends, rest) = (asked + time, time / 4),
                    Ok(Err(_)) if Instant::now() < ends => rest = RETRY_AFTER,
                    _ => return,
                }
            }
        });
        Ok(Session { lease, keeper })
    }
}

impl Live {
    pub fn now(&self) -> State {
        self.0.borrow().clone()
    }

    pub fn is_stale(&self) -> bool {
        self.1.load(Relaxed)
    }

    /// Waits for a state that this copy has not seen.
    pub async fn changed(&mut self) -> Result<State> {
        self.0.changed().await.map_err(|_| anyhow!("the watch on etcd has stopped"))?;
        Ok(self.0.borrow_and_update().clone())
    }

    /// Waits until `look` finds something, in this state or a later one.
    pub async fn until<T>(
        &mut self,
        mut look: impl FnMut(&State) -> Result<Option<T>>,
    ) -> Result<T> {
        let mut state = self.0.borrow_and_update().clone();
        loop {
            if let Some(found) = look(&state)? {
                return Ok(found);
            }
            state = self.changed().await?;
        }
    }
}

impl Session {
    /// Returns when the lease has ended, or may have.
    pub async fn ended(&mut self) {
        if !self.has_ended() {
            let _ = (&mut self.keeper).await;
        }
    }

    pub fn has_ended(&self) -> bool {
        self.keeper.is_finished()
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        self.keeper.abort();
    }
}

/// Who is running this, for the history and the audit log.
pub fn who() -> String {
    let user = ["SUDO_USER", "USER", "LOGNAME"].into_iter().find_map(|it| std::env::var(it).ok());
    format!("{}@{}", user.as_deref().unwrap_or("someone"), hostname())
}

fn hostname() -> String {
    std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim().into()
}

pub fn unix_seconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs()
}
