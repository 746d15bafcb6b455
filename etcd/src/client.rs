//! The calls, the login, and the choice of endpoint.

use std::sync::Arc;
use std::time::Duration;

use prost::Message;
use tokio::sync::Mutex;
use tokio::time::timeout;

use crate::channel::{Answers, Channel};
use crate::messages::*;
use crate::{Change, Endpoint, Entry, Error, Follower, Guard, Lease, Result, Snapshot};

/// What etcd says of a token that has expired, or that is older than a change to the users.
const STALE_TOKEN: [&str; 3] =
    ["invalid auth token", "revision of auth store", "revision in header"];
const NO_TOKEN: [&str; 2] = ["user name is empty", "permission denied"];
/// Of several members, one that answers within this time is preferred.
const PROMPT: Duration = Duration::from_secs(1);

#[derive(Clone)]
pub struct Settings {
    pub endpoints: Vec<Endpoint>,
    /// Needed if the endpoints are https.
    pub tls: Option<Arc<rustls::ClientConfig>>,
    /// The name in the certificates, if it is not each member's host.
    pub server_name: Option<String>,
    /// A user and a password.
    pub login: Option<(String, String)>,
    /// For connecting to one member, and for one call.
    pub timeout: Duration,
}

/// It connects when it is first used, and turns to the next member when one fails.
#[derive(Clone)]
pub struct Client {
    settings: Arc<Settings>,
    /// The settings' timeout, or less.
    limit: Duration,
    line: Arc<Mutex<Line>>,
}

#[derive(Default)]
struct Line {
    channel: Option<Channel>,
    /// The place of the endpoint that is in use, or is tried next.
    turn: usize,
}

impl Client {
    pub fn new(settings: Settings) -> Self {
        Self { limit: settings.timeout, settings: settings.into(), line: Arc::default() }
    }

    /// The same client, whose calls turn to another member after this long, if there is one. All
    /// other calls follow them there.
    pub fn hurried(&self, limit: Duration) -> Self {
        let has_others = self.settings.endpoints.len() > 1;
        Self { limit: if has_others { limit.min(self.limit) } else { self.limit }, ..self.clone() }
    }

    pub async fn get(&self, key: &str) -> Result<Option<Entry>> {
        let (mut found, _) = self.call::<Found>("KV/Range", &Range::one(key), true).await?;
        Ok(found.entries.pop().map(entry_of))
    }

    pub async fn list(&self, prefix: &str) -> Result<Snapshot> {
        let (found, _) = self.call::<Found>("KV/Range", &Range::under(prefix), true).await?;
        let named = |entry: KeyValue| (name_of(&entry, prefix), entry_of(entry));
        Ok(Snapshot {
            revision: found.header.map_or(0, |header| header.revision),
            entries: found.entries.into_iter().map(named).collect(),
        })
    }

    pub fn follow(&self, prefix: &str) -> Follower {
        Follower::new(self.clone(), prefix.into())
    }

    /// Makes all the changes if every guard holds, and returns their revision.
    pub async fn commit(&self, guards: &[Guard], changes: &[Change]) -> Result<Option<i64>> {
        let compare = |guard: &Guard| match guard.clone() {
            Guard::Created(key, at) => {
                Compare { target: BY_CREATION, key, created: Some(at), modified: None }
            }
            Guard::Modified(key, at) => {
                Compare { target: BY_MODIFICATION, key, created: None, modified: Some(at) }
            }
        };
        let operation = |change: &Change| match change.clone() {
            Change::Put { key, value, lease } => {
                Operation { put: Some(Put { key, value, lease: lease.0 }), delete: None }
            }
            Change::Delete(key) => Operation { put: None, delete: Some(Range::one(&key)) },
        };
        let transaction = Transaction {
            compare: guards.iter().map(compare).collect(),
            success: changes.iter().map(operation).collect(),
        };
        let (outcome, _) = self.call::<Outcome>("KV/Txn", &transaction, false).await?;
        Ok(outcome.header.filter(|_| outcome.succeeded).map(|header| header.revision))
    }

    /// etcd rounds the time to whole seconds, and has a minimum of its own.
    pub async fn grant(&self, time: Duration) -> Result<Lease> {
        let seconds = Number { number: time.as_secs_f64().ceil() as i64 };
        Ok(Lease(self.call::<Leased>("Lease/LeaseGrant", &seconds, true).await?.0.id))
    }

    /// Returns false if the lease has ended.
    pub async fn renew(&self, lease: Lease) -> Result<bool> {
        let id = Number { number: lease.0 };
        Ok(self.call::<Leased>("Lease/LeaseKeepAlive", &id, true).await?.0.seconds > 0)
    }

    pub async fn revoke(&self, lease: Lease) -> Result<()> {
        self.call::<()>("Lease/LeaseRevoke", &Number { number: lease.0 }, true).await.map(drop)
    }

    /// Returns the first answer, and any that follow.
    pub(crate) async fn call<T: Message + Default>(
        &self,
        method: &str,
        request: &impl Message,
        repeatable: bool,
    ) -> Result<(T, Answers)> {
        let mut tries_left = self.settings.endpoints.len();
        loop {
            let channel = self.channel().await?;
            let outcome = self.within_time(async {
                let mut answers = channel.call(method, request).await?;
                Ok((answers.next().await?, answers))
            });
            let (error, may_repeat) = match outcome.await {
                // The member is well, so watches and other calls may go on where they are.
                Err(Error::Refused(cause)) if self.needs_login(&channel, &cause) => {
                    self.line.lock().await.channel.take_if(|current| current.is_same(&channel));
                    (Error::Refused(cause), true)
                }
                Err(error @ Error::Unreachable(_)) => {
                    self.give_up(&channel).await;
                    (error, repeatable)
                }
                other => return other,
            };
            if !may_repeat || tries_left == 0 {
                return Err(error);
            }
            tries_left -= 1;
        }
    }

    /// With no token, etcd did not ask for logins when the channel was made, and now may.
    fn needs_login(&self, channel: &Channel, refusal: &str) -> bool {
        let causes: &[_] = if channel.token.is_some() { &STALE_TOKEN } else { &NO_TOKEN };
        self.settings.login.is_some() && causes.iter().any(|known| refusal.contains(known))
    }

    async fn within_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let limit = self.limit;
        let late = |_| Err(Error::Unreachable(format!("no answer within {limit:?}")));
        timeout(limit, work).await.unwrap_or_else(late)
    }

    async fn give_up(&self, channel: &Channel) {
        channel.close();
        let mut line = self.line.lock().await;
        if line.channel.take_if(|current| current.is_same(channel)).is_some() {
            line.turn += 1;
        }
    }

    async fn channel(&self) -> Result<Channel> {
        let (mut line, endpoints) = (self.line.lock().await, &self.settings.endpoints);
        if let Some(channel) = &line.channel {
            return Ok(channel.clone());
        }
        for _ in endpoints.iter().filter(|_| endpoints.len() > 1) {
            let probe = self.probe(&endpoints[line.turn % endpoints.len()]);
            match timeout(PROMPT.min(self.limit), probe).await {
                Ok(Ok(channel)) => return Ok(line.channel.insert(channel).clone()),
                Ok(Err(refusal @ Error::Refused(_))) => return Err(refusal),
                _ => line.turn += 1,
            }
        }
        let mut causes = Vec::new();
        for _ in endpoints {
            match self.within_time(self.connect(&endpoints[line.turn % endpoints.len()])).await {
                Ok(channel) => return Ok(line.channel.insert(channel).clone()),
                Err(Error::Unreachable(cause)) => causes.push(cause),
                Err(refusal) => return Err(refusal),
            }
            line.turn += 1;
        }
        Err(Error::Unreachable(causes.join("; ")))
    }

    /// A frozen member still accepts connections, so it has to answer something.
    async fn probe(&self, endpoint: &Endpoint) -> Result<Channel> {
        let channel = self.connect(endpoint).await?;
        match channel.call("Maintenance/Status", &()).await {
            Err(error @ Error::Unreachable(_)) => Err(error),
            _ => Ok(channel),
        }
    }

    async fn connect(&self, endpoint: &Endpoint) -> Result<Channel> {
        let mut channel = Channel::open(endpoint, &self.settings).await?;
        let Some((name, password)) = self.settings.login.clone() else { return Ok(channel) };
        let login = Login { name, password };
        let token = async { channel.call("Auth/Authenticate", &login).await?.next().await };
        channel.token = match token.await {
            Ok(Token { token }) => token.try_into().ok(),
            // So that logins can be handed out before they are demanded.
            Err(Error::Refused(cause)) if cause.contains("authentication is not enabled") => None,
            Err(error) => return Err(error),
        };
        channel.token.iter_mut().for_each(|token| token.set_sensitive(true));
        Ok(channel)
    }
}

pub fn name_of(entry: &KeyValue, prefix: &str) -> String {
    String::from_utf8_lossy(entry.key.get(prefix.len()..).unwrap_or_default()).into()
}

pub fn entry_of(entry: KeyValue) -> Entry {
    Entry {
        value: String::from_utf8_lossy(&entry.value).into(),
        created: entry.create_revision,
        modified: entry.mod_revision,
    }
}
