//! etcd, as a key-value service for the logic. The lease and the watches belong to the process, so
//! a swap interrupts neither.

use std::collections::{BTreeMap, HashMap};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use respool_etcd::{Change, Client, Error, Lease, Snapshot};
use serde::Deserialize;
use serde_json::{Value, json};
use tokio::sync::{Notify, watch};
use tokio::time::{sleep, timeout};
use tracing::{info, warn};

use crate::config::StoreConfig;
use crate::logging::printable;
use crate::shared::lock;

const MAX_WATCHES: usize = 16;
const MAX_LEASED_KEYS: usize = 64;
/// A watch answers by then even if nothing has changed, so that none is left behind for long.
const LONGEST_WAIT: Duration = Duration::from_secs(30);
const RETRY_AFTER: Duration = Duration::from_millis(200);
const LEAVE_WITHIN: Duration = Duration::from_secs(1);

pub struct Store {
    client: Client,
    lease_time: Duration,
    state: Mutex<State>,
    to_write: Notify,
}

#[derive(Default)]
struct State {
    lease: Option<Lease>,
    /// They are written again whenever the lease had to be replaced.
    leased: BTreeMap<String, String>,
    unwritten: bool,
    leaving: bool,
    trouble: Option<String>,
    /// Each snapshot comes with a count of those before it, since a restored etcd can repeat a revision.
    watches: HashMap<String, watch::Receiver<(u64, Snapshot)>>,
}

#[derive(Deserialize, Default)]
#[serde(default)]
struct Request {
    key: String,
    /// With none, the key is deleted.
    value: Option<String>,
    leased: bool,
    prefix: String,
    /// The `version` of the last answer.
    after: u64,
}

impl Store {
    pub fn start(StoreConfig { settings, lease }: StoreConfig) -> Arc<Self> {
        let (client, (state, to_write)) = (Client::new(settings), Default::default());
        let store = Arc::new(Self { client, lease_time: lease, state, to_write });
        tokio::spawn(store.clone().keep_lease());
        store
    }

    pub async fn call(self: &Arc<Self>, service: &str, request: &[u8]) -> Result<Value, String> {
        let Request { key, value, leased, prefix, after } =
            serde_json::from_slice(request).map_err(|_| "bad request")?;
        let done = match service {
            "kv_watch" => return self.watch(prefix, after).await,
            "kv_put" if leased => {
                return self.put_leased(key, value.ok_or("bad request: no value")?);
            }
            "kv_put" => {
                lock(&self.state).leased.remove(&key);
                let change = value.map_or(Change::Delete(key.clone()), |it| Change::put(key, it));
                self.client.commit(&[], &[change]).await.map(|at| json!({ "revision": at }))
            }
            "kv_get" => self.client.get(&key).await.map(|entry| {
                json!(entry.map(|it| json!({ "value": it.value, "revision": it.modified })))
            }),
            "kv_state" => Ok(self.state()),
            _ => return Err(format!("this shell has no service called {service:?}")),
        };
        done.map_err(|error| error.to_string())
    }

    pub fn state(&self) -> Value {
        let state = lock(&self.state);
        json!({ "leased": state.lease.is_some() && state.trouble.is_none(), "trouble": state.trouble })
    }

    /// Takes the leased keys away now, and not when the lease runs out.
    pub async fn leave(&self) {
        lock(&self.state).leaving = true;
        let Some(lease) = lock(&self.state).lease.take() else { return };
        let _ = timeout(LEAVE_WITHIN, self.client.revoke(lease)).await;
    }

    /// It answers at once. The key is written as soon as etcd can be reached.
    fn put_leased(&self, key: String, value: String) -> Result<Value, String> {
        let mut state = lock(&self.state);
        if state.leased.len() >= MAX_LEASED_KEYS && !state.leased.contains_key(&key) {
            return Err(format!("{MAX_LEASED_KEYS} keys are leased already"));
        }
        if state.leased.get(&key) != Some(&value) {
            state.leased.insert(key, value);
            state.unwritten = true;
            self.to_write.notify_one();
        }
        Ok(Value::Null)
    }

    async fn keep_lease(self: Arc<Self>) {
        while !lock(&self.state).leaving {
            let outcome = self.renew_and_write().await;
            self.note(outcome.as_ref().err());
            match outcome {
                Ok(()) => _ = timeout(self.lease_time / 4, self.to_write.notified()).await,
                Err(_) => sleep(RETRY_AFTER).await,
            }
        }
    }

    async fn renew_and_write(&self) -> Result<(), Error> {
        let known = lock(&self.state).lease;
        let lease = match known {
            Some(lease) if self.client.renew(lease).await? => lease,
            _ if lock(&self.state).leaving => return Ok(()),
            _ => {
                known.inspect(|_| warn!("the lease in etcd has run out; taking a new one"));
                let lease = self.client.grant(self.lease_time).await?;
                let mut state = lock(&self.state);
                (state.lease, state.unwritten) = (Some(lease), true);
                lease
            }
        };
        let puts: Vec<_> = {
            let mut state = lock(&self.state);
            let due = std::mem::take(&mut state.unwritten).then(|| state.leased.clone());
            due.into_iter()
                .flatten()
                .map(|(key, value)| Change::Put { key, value, lease })
                .collect()
        };
        if !puts.is_empty() {
            let written = self.client.commit(&[], &puts).await;
            written.inspect_err(|_| lock(&self.state).unwritten = true)?;
        }
        Ok(())
    }

    /// Only the first of a series of failures is logged.
    fn note(&self, error: Option<&Error>) {
        let trouble = error.map(|error| printable(&error.to_string()).into_owned());
        match (std::mem::replace(&mut lock(&self.state).trouble, trouble.clone()), trouble) {
            (None, Some(cause)) => warn!("{cause}"),
            (Some(_), None) => info!("etcd is back"),
            _ => {}
        }
    }

    /// Answers with all keys under the prefix, once they are of another version than `after`.
    async fn watch(self: &Arc<Self>, prefix: String, after: u64) -> Result<Value, String> {
        let mut latest = {
            let watches = &mut lock(&self.state).watches;
            if watches.len() >= MAX_WATCHES && !watches.contains_key(&prefix) {
                return Err(format!("{MAX_WATCHES} prefixes are watched already"));
            }
            watches.entry(prefix).or_insert_with_key(|prefix| self.follow(prefix)).clone()
        };
        let changed = latest.wait_for(|(version, _)| *version != 0 && *version != after);
        let Ok(Ok(found)) = timeout(LONGEST_WAIT, changed).await else { return Ok(Value::Null) };
        let entries = found.1.entries.iter().map(|(key, entry)| {
            (key.clone(), json!({ "value": entry.value, "revision": entry.modified }))
        });
        Ok(json!({ "version": found.0, "entries": Value::from_iter(entries) }))
    }

    fn follow(self: &Arc<Self>, prefix: &str) -> watch::Receiver<(u64, Snapshot)> {
        let (sender, receiver) = watch::channel(Default::default());
        let (mut follower, mut complained) = (self.client.follow(prefix), false);
        tokio::spawn(async move {
            for version in 1.. {
                match follower.next().await {
                    Ok(snapshot) => {
                        sender.send_replace((version, snapshot.clone()));
                        complained = false;
                    }
                    Err(error) => {
                        // The lease's keeper tells of an outage.
                        if matches!(error, Error::Refused(_))
                            && !std::mem::replace(&mut complained, true)
                        {
                            warn!("cannot watch: {}", printable(&error.to_string()));
                        }
                        sleep(RETRY_AFTER).await;
                    }
                }
            }
        });
        receiver
    }
}
