//! What one password has seen of the proxies. The sessions that logged in with it share this.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use subtle::ConstantTimeEq;
use tokio::task::{AbortHandle, JoinSet};
use tokio::time::Instant;

use super::history::{History, Load};
use super::tables::Tables;
use super::{lock, poller};
use crate::resp::{Connection, Error, Target};

/// It cannot be printed. An empty one stands for none.
#[derive(Clone)]
pub struct Password(Arc<[u8]>);

impl Password {
    pub fn new(text: String) -> Self {
        Self(text.into_bytes().into())
    }

    /// Succeeds only for an admin.
    pub async fn log_in(&self, target: &Target) -> Result<Connection, Error> {
        target.connect((!self.0.is_empty()).then_some(&self.0)).await
    }

    pub fn is(&self, other: &Self) -> bool {
        self.0.ct_eq(&other.0).into()
    }
}

/// Unix seconds that never jump, whatever happens to the system's time.
#[derive(Clone, Copy)]
pub struct Clock {
    origin: Instant,
    origin_unix: Duration,
}

impl Clock {
    fn start() -> Self {
        let origin_unix = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default();
        Self { origin: Instant::now(), origin_unix }
    }

    fn exact(self) -> Duration {
        self.origin_unix + self.origin.elapsed()
    }

    pub fn now(self) -> u64 {
        self.exact().as_secs()
    }

    pub async fn next_second(self) {
        tokio::time::sleep(Duration::from_secs(1) - Duration::new(0, self.exact().subsec_nanos()))
            .await;
    }
}

pub struct Monitor {
    pub password: Password,
    pub clock: Clock,
    polled: Mutex<Polled>,
}

#[derive(Default)]
struct Polled {
    /// By an id that is never used again.
    proxies: BTreeMap<usize, (Arc<Watched>, AbortHandle)>,
    next_id: usize,
    /// They stop when this is dropped.
    pollers: JoinSet<()>,
}

impl Monitor {
    pub fn start(targets: &[Target], password: Password) -> Self {
        let monitor = Self { password, clock: Clock::start(), polled: Mutex::default() };
        monitor.follow(targets);
        monitor
    }

    /// A fleet's proxies come and go.
    pub fn follow(&self, targets: &[Target]) {
        let Polled { proxies, next_id, pollers } = &mut *lock(&self.polled);
        let has_left =
            |it: &Watched| targets.iter().all(|target| target.address != it.target.address);
        proxies
            .extract_if(.., |_, (it, _)| has_left(it))
            .for_each(|(_, (_, poller))| poller.abort());
        while pollers.try_join_next().is_some() {}
        for target in targets {
            let is_new = proxies.values().all(|(it, _)| it.target.address != target.address);
            if is_new && (!self.password.0.is_empty() || super::is_open_to_local_users(target)) {
                let (target, password) = (target.clone(), self.password.clone());
                let proxy = Arc::new(Watched { target, password, seen: Mutex::default() });
                proxies.insert(
                    *next_id,
                    (proxy.clone(), pollers.spawn(poller::run(proxy, self.clock))),
                );
                *next_id += 1;
            }
        }
    }

    pub fn proxies(&self) -> BTreeMap<usize, Arc<Watched>> {
        lock(&self.polled).proxies.iter().map(|(id, (proxy, _))| (*id, proxy.clone())).collect()
    }

    /// No proxy accepts the password any more.
    pub fn is_shut_out(&self) -> bool {
        let proxies = self.proxies();
        !proxies.is_empty()
            && proxies.values().all(|proxy| lock(&proxy.seen).state == State::Refused)
    }
}

pub struct Watched {
    pub target: Target,
    password: Password,
    pub seen: Mutex<Seen>,
}

impl Watched {
    pub async fn connect(&self) -> Result<Connection, Error> {
        self.password.log_in(&self.target).await
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum State {
    #[default]
    Connecting,
    Up,
    Down,
    Refused,
}

/// Of a proxy that is not up, only the history is kept: old figures would pass for current ones.
#[derive(Default)]
pub struct Seen {
    pub state: State,
    /// Why it is not up, or why some figures are missing.
    pub cause: String,
    pub info: BTreeMap<String, String>,
    pub latest: Option<Load>,
    pub tables: Tables,
    pub migrations: Vec<serde_json::Value>,
    pub history: History,
}
