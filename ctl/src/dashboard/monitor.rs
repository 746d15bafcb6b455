//! What one password has seen of the proxies. The sessions that logged in with it share this.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime};

use serde::Serialize;
use subtle::ConstantTimeEq;
use tokio::task::JoinSet;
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
    pub proxies: Vec<Arc<Watched>>,
    /// They stop when this is dropped.
    _pollers: JoinSet<()>,
}

impl Monitor {
    pub fn start(targets: &[Target], password: Password) -> Self {
        let watch = |target: &Target| {
            let (target, password) = (target.clone(), password.clone());
            Arc::new(Watched { target, password, seen: Mutex::default() })
        };
        let (clock, proxies) = (Clock::start(), targets.iter().map(watch).collect::<Vec<_>>());
        let pollers = proxies.iter().map(|proxy| poller::run(proxy.clone(), clock)).collect();
        Self { password, clock, proxies, _pollers: pollers }
    }

    /// No proxy accepts the password any more.
    pub fn is_shut_out(&self) -> bool {
        self.proxies.iter().all(|proxy| lock(&proxy.seen).state == State::Refused)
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
    pub history: History,
}
