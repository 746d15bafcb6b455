//! Walks the source, and moves the keys that no proxy has needed.
//!
//! No key is made in a moving slot on the source, so one whole SCAN finds all that are left. A cursor
//! means nothing to another server process, so a walk lives and dies with its connection.

use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use respool_fleet::Slots;
use respool_fleet::jobs::{Job, Pace};
use tokio::time::{Instant, sleep};

use super::site::Site;
use crate::resp::{Address, Connection, Error, Value};

const PAGE_KEYS: &str = "256";
const MAX_BATCH_KEYS: usize = 128;
/// The source serves nobody during a MIGRATE, so batches shrink when they take longer than this.
const BATCH_TIME: Duration = Duration::from_millis(4);
const REPLICAS_WITHIN: Duration = Duration::from_secs(10);

pub struct Walk {
    server: Connection,
    slots: Slots,
    is_codis: bool,
    /// The last is being walked.
    databases: Vec<u32>,
    /// `None` when that one is finished.
    cursor: Option<Vec<u8>>,
}

impl Walk {
    pub async fn databases(server: &mut Connection) -> Result<Vec<u32>> {
        let info = server.call(&["INFO", "keyspace"]).await?.info();
        Ok(info.keys().filter_map(|name| name.strip_prefix("db")?.parse().ok()).collect())
    }

    pub async fn start(mut server: Connection, slots: Slots, is_codis: bool) -> Result<Self> {
        let mut databases = Self::databases(&mut server).await?;
        // It stands for one that is finished.
        databases.push(0);
        Ok(Self { server, slots, is_codis, databases, cursor: None })
    }

    pub fn database(&self) -> u32 {
        self.databases.last().copied().unwrap_or_default()
    }

    /// The first of these keys that takes more memory than this, and how much.
    pub async fn find_larger(
        &mut self,
        keys: Vec<Vec<u8>>,
        bytes: u64,
    ) -> Result<Option<(Vec<u8>, u64)>> {
        let questions =
            Vec::from_iter(keys.iter().map(|key| [b"MEMORY".as_slice(), b"USAGE", key]));
        let sizes = self.server.call_all(&questions).await?;
        Ok(keys
            .into_iter()
            .zip(sizes.iter().map(|size| size.int().unwrap_or(0) as u64))
            .find(|(_, size)| *size > bytes))
    }

    /// The keys of the slots, each once, with their database selected. `None` at the end.
    pub async fn next_page(&mut self) -> Result<Option<Vec<Vec<u8>>>> {
        if self.cursor.is_none() {
            self.databases.pop();
            let Some(database) = self.databases.last() else { return Ok(None) };
            self.server.call(&["SELECT", &database.to_string()]).await?;
        }
        let cursor = self.cursor.take().unwrap_or_else(|| b"0".into());
        let page =
            self.server.call(&[b"SCAN", &cursor[..], b"COUNT", PAGE_KEYS.as_bytes()]).await?;
        let [cursor, keys] = page.items() else { bail!("it answers SCAN with something else") };
        self.cursor = cursor.bytes().filter(|cursor| *cursor != b"0").map(Vec::from);
        let is_moving =
            |key: &&[u8]| self.slots.contains(respool_logic_core::slot_of(key, self.is_codis));
        let mut keys: Vec<_> = keys
            .items()
            .iter()
            .filter_map(|key| key.bytes())
            .filter(is_moving)
            .map(Vec::from)
            .collect();
        keys.sort_unstable();
        keys.dedup();
        Ok(Some(keys))
    }
}

/// All of a MIGRATE but its keys.
pub fn migrate_words(site: &Site, target: &str, database: u32) -> Result<Vec<Vec<u8>>> {
    let backend = site.backend(target)?;
    let Address::Tcp { host, port } = &backend.target.address else {
        bail!("MIGRATE cannot reach {target}")
    };
    // A source that waited any longer for its target would pass for dead itself.
    let patience_ms = (site.timeout().as_millis() / 2).max(1).to_string();
    let words = ["MIGRATE", host, &port.to_string(), "", &database.to_string(), &patience_ms]
        .map(Vec::from);
    let login = backend
        .login
        .into_iter()
        .flat_map(|(user, password)| [b"AUTH2".into(), user.into(), password]);
    Ok(words.into_iter().chain(login).chain([b"KEYS".into()]).collect())
}

pub struct Copier {
    walk: Walk,
    ends: (String, String),
    /// To see that it answers and has not restarted, which the source would not notice.
    target: Connection,
    waiting: Vec<Vec<u8>>,
    batch_keys: usize,
    /// How many keys the source had.
    pub source_keys: u64,
}

impl Copier {
    pub async fn start(site: &Site<'_>, job: &Job) -> Result<Self> {
        let ends = ends(site, job).await?;
        let (mut source, target) = (site.connect(&ends.0).await?, site.connect(&ends.1).await?);
        let source_keys = source.call(&["INFO", "keyspace"]).await?.key_count();
        let walk = Walk::start(source, job.slots.clone(), site.is_codis()).await?;
        Ok(Self { walk, ends, target, waiting: Vec::new(), batch_keys: 8, source_keys })
    }

    /// Works for about this long, and counts in the job. Returns whether no key is left.
    pub async fn work(
        &mut self,
        site: &Site<'_>,
        job: &mut Job,
        pace: Pace,
        time: Duration,
    ) -> Result<bool> {
        let (began, mut moved) = (Instant::now(), 0);
        ensure!(ends(site, job).await? == self.ends, "a primary has changed");
        let mut migrate = migrate_words(site, &self.ends.1, self.walk.database())?;
        while began.elapsed() < time {
            if self.waiting.is_empty() {
                let database = self.walk.database();
                let Some(page) =
                    self.walk.next_page().await.with_context(|| self.ends.0.clone())?
                else {
                    self.await_replicas().await.with_context(|| self.ends.1.clone())?;
                    ensure!(ends(site, job).await? == self.ends, "a primary has changed");
                    return Ok(true);
                };
                if self.walk.database() != database {
                    migrate = migrate_words(site, &self.ends.1, self.walk.database())?;
                }
                self.waiting = page;
                continue;
            }
            let most = if pace.keys_per_second == 0 {
                usize::MAX
            } else {
                (pace.keys_per_second as usize / 20).max(1)
            };
            let keys = self
                .waiting
                .split_off(self.waiting.len().saturating_sub(self.batch_keys.min(most)));
            self.target.call(&["PING"]).await.with_context(|| self.ends.1.clone())?;
            let sent = Instant::now();
            self.send(&migrate, &keys)
                .await
                .with_context(|| format!("from {} to {}", self.ends.0, self.ends.1))?;
            let next = if sent.elapsed() > BATCH_TIME {
                self.batch_keys * 3 / 4
            } else {
                self.batch_keys + 4
            };
            self.batch_keys = next.clamp(1, MAX_BATCH_KEYS);
            (moved, job.keys_moved) = (moved + keys.len(), job.keys_moved + keys.len() as u64);
            if pace.keys_per_second > 0 {
                sleep(
                    Duration::from_secs_f64(moved as f64 / pace.keys_per_second as f64)
                        .saturating_sub(began.elapsed()),
                )
                .await;
            }
        }
        Ok(false)
    }

    /// They may serve reads once the move has ended. One that takes longer is too far behind for that.
    async fn await_replicas(&mut self) -> Result<()> {
        let (deadline, mut needed) = (Instant::now() + REPLICAS_WITHIN, None);
        while Instant::now() < deadline {
            let role = self.target.call(&["ROLE"]).await?;
            let [_, offset, replicas] = role.items() else { bail!("it is no longer a primary") };
            let needed = *needed.get_or_insert(offset.int());
            if replicas
                .items()
                .iter()
                .all(|replica| replica.items().get(2).and_then(Value::int) >= needed)
            {
                break;
            }
            sleep(Duration::from_millis(50)).await;
        }
        Ok(())
    }

    /// A key that both have is the same or newer on the target.
    async fn send(&mut self, migrate: &[Vec<u8>], keys: &[Vec<u8>]) -> Result<(), Error> {
        let source = &mut self.walk.server;
        if clashes(source.swap(&[migrate, keys].concat()).await)? {
            for key in keys {
                if clashes(source.swap(&[migrate, std::slice::from_ref(key)].concat()).await)? {
                    source.call(&[b"UNLINK".as_slice(), key]).await?;
                }
            }
        }
        Ok(())
    }
}

async fn ends(site: &Site<'_>, job: &Job) -> Result<(String, String)> {
    Ok((site.primary(site.group(&job.from)?).await?, site.primary(site.group(&job.to)?).await?))
}

fn clashes<T>(reply: Result<T, Error>) -> Result<bool, Error> {
    match reply {
        Err(Error::Refused(cause)) if cause.contains("error: BUSYKEY") => Ok(true),
        // Such a server quotes the arguments, and with them the password.
        Err(Error::Refused(cause)) if cause.starts_with("ERR unknown command") => {
            Err(Error::Refused("it has no MIGRATE".into()))
        }
        other => other.map(|_| false),
    }
}
