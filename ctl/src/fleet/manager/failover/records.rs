//! What is kept in etcd. A decision is stored before any server hears of it.

use std::collections::BTreeSet;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use respool_etcd::{Change, Guard};
use respool_fleet::Primaries;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;
use tokio::time::{Instant, timeout};

use super::Charge;
use crate::fleet::manager::Leader;
use crate::fleet::{State, unix_seconds};

/// Followed by `POOL/GROUP`.
const LINEAGE: &str = "lineage/";
const FAILOVERS: &str = "failovers";
const KEPT_FAILOVERS: usize = 20;
/// A confirmation that took longer may be from before this process was frozen.
const CONFIRM_WITHIN: Duration = Duration::from_secs(2);
const CATCH_UP_WITHIN: Duration = Duration::from_secs(5);

/// All that is known of a group. Proxies get `primary` and `fenced`, as part of `Primaries`.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    pub primary: String,
    /// It has been chosen, and has yet to be seen as a primary.
    pub promoting: bool,
    /// The primary's process, and the replication stream that holds the group's data.
    pub run_id: String,
    pub stream: String,
    /// Former primaries that have yet to be seen as replicas.
    pub fenced: BTreeSet<String>,
    /// The servers that have had the group's data. Another may hold data of its own.
    pub members: BTreeSet<String>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Failover {
    /// Seconds since the Unix epoch.
    at: u64,
    pool: String,
    /// Empty in a cluster.
    group: String,
    from: String,
    to: String,
    cause: String,
}

/// A group's place in etcd, as it was read. Nothing is done in its name once that has changed.
pub struct Page<'a> {
    records: &'a Records<'a>,
    pool: &'a str,
    group: &'a str,
    state: State,
}

pub struct Records<'a> {
    leader: &'a Leader<'a>,
    /// Groups share keys, and would fail each other's guards.
    turn: Mutex<()>,
}

impl Failover {
    pub fn new(pool: &str, group: &str, from: &str, to: &str, cause: &str) -> Self {
        let [pool, group, from, to, cause] = [pool, group, from, to, cause].map(str::to_owned);
        Self { at: unix_seconds(), pool, group, from, to, cause }
    }
}

impl<'a> Records<'a> {
    pub fn new(leader: &'a Leader<'a>) -> Self {
        Self { leader, turn: Mutex::new(()) }
    }

    pub fn page(&'a self, pool: &'a str, group: &'a str) -> Page<'a> {
        Page { records: self, pool, group, state: self.leader.live.now() }
    }

    pub async fn confirm(&self, guards: &[Guard]) -> Result<()> {
        let asked = Instant::now();
        self.leader.commit(guards, &[]).await?.context("the decision is out of date")?;
        ensure!(asked.elapsed() < CONFIRM_WITHIN, "etcd took too long to confirm the decision");
        Ok(())
    }

    pub async fn note(&self, failover: Failover) -> Result<()> {
        let _turn = self.turn.lock().await;
        let state = self.leader.live.now();
        self.commit(&[self.guard(&state, FAILOVERS)], &[self.with_failover(&state, failover)]).await
    }

    pub fn fenced_in_cluster(&self, pool: &str) -> Result<BTreeSet<String>> {
        let mut all: Primaries =
            self.leader.live.now().get(&Primaries::key(pool))?.unwrap_or_default();
        Ok(all.fenced.remove(Primaries::CLUSTER).unwrap_or_default())
    }

    pub async fn fence_in_cluster(&self, pool: &str, address: &str, is_fenced: bool) -> Result<()> {
        let _turn = self.turn.lock().await;
        let (state, key) = (self.leader.live.now(), Primaries::key(pool));
        let mut all: Primaries = state.get(&key)?.unwrap_or_default();
        let fenced = all.fenced.entry(Primaries::CLUSTER.into()).or_default();
        let has_changed =
            if is_fenced { fenced.insert(address.into()) } else { fenced.remove(address) };
        if !has_changed {
            return Ok(());
        }
        all.fenced.retain(|_, fenced| !fenced.is_empty());
        self.commit(&[self.guard(&state, &key)], &[self.leader.fleet.put(&key, &all)]).await
    }

    /// Drops what is stored of other groups, which would be out of date if they came back.
    pub async fn keep_only(&self, charges: &[Charge]) -> Result<()> {
        let _turn = self.turn.lock().await;
        let (state, fleet) = (self.leader.live.now(), self.leader.fleet);
        let key =
            |it: &Charge| lineage_key(&it.pool, it.group.as_deref().unwrap_or(Primaries::CLUSTER));
        let kept: BTreeSet<_> = charges.iter().map(key).collect();
        for (pool, _) in state.under(&Primaries::key("")) {
            let key = Primaries::key(pool);
            let old: Primaries = state.get(&key)?.unwrap_or_default();
            let mut new = old.clone();
            new.groups.retain(|group, _| kept.contains(&lineage_key(pool, group)));
            new.fenced.retain(|group, _| kept.contains(&lineage_key(pool, group)));
            // It is emptied and not deleted, as proxies keep a record that etcd no longer has.
            if new != old {
                self.commit(&[self.guard(&state, &key)], &[fleet.put(&key, &new)]).await?;
            }
        }
        let keys = state.under(LINEAGE).map(|(name, _)| format!("{LINEAGE}{name}"));
        for key in keys.filter(|key| !kept.contains(key)) {
            self.commit(&[], &[Change::Delete(fleet.key(&key))]).await?;
        }
        Ok(())
    }

    fn guard(&self, state: &State, key: &str) -> Guard {
        Guard::Modified(self.leader.fleet.key(key), state.modified(key))
    }

    fn with_failover(&self, state: &State, failover: Failover) -> Change {
        // A damaged history must not hold up a failover.
        let mut all: Vec<Failover> = state.get(FAILOVERS).ok().flatten().unwrap_or_default();
        all.push(failover);
        self.leader.fleet.put(FAILOVERS, &&all[all.len().saturating_sub(KEPT_FAILOVERS)..])
    }

    /// Returns once the leader's copy of the state has the changes.
    async fn commit(&self, guards: &[Guard], changes: &[Change]) -> Result<()> {
        let revision = self.leader.commit(guards, changes).await?;
        let revision = revision.context("the decision is out of date")?;
        let mut live = self.leader.live.clone();
        let seen = live.until(|state| Ok((state.revision() >= revision).then_some(())));
        timeout(CATCH_UP_WITHIN, seen).await.context("the watch on etcd is behind")?
    }
}

impl Page<'_> {
    pub fn read(&self) -> Result<Option<Lineage>> {
        self.state.get(&self.key())
    }

    /// That this manager leads, and has decided nothing else since.
    pub async fn confirm(&self) -> Result<()> {
        self.records.confirm(&[self.records.guard(&self.state, &self.key())]).await
    }

    pub async fn write(&self, lineage: &Lineage, failover: Option<Failover>) -> Result<()> {
        let (records, shared_key) = (self.records, Primaries::key(self.pool));
        let _turn = records.turn.lock().await;
        let (now, fleet) = (records.leader.live.now(), records.leader.fleet);
        let old: Primaries = now.get(&shared_key)?.unwrap_or_default();
        let mut new = old.clone();
        new.groups.insert(self.group.into(), lineage.primary.clone());
        new.fenced.insert(self.group.into(), lineage.fenced.clone());
        new.fenced.retain(|_, fenced| !fenced.is_empty());

        let mut changes = vec![fleet.put(&self.key(), lineage)];
        changes.extend((new != old).then(|| fleet.put(&shared_key, &new)));
        changes.extend(failover.map(|failover| records.with_failover(&now, failover)));
        let guards = [records.guard(&self.state, &self.key()), records.guard(&now, &shared_key)];
        records.commit(&guards, &changes).await
    }

    fn key(&self) -> String {
        lineage_key(self.pool, self.group)
    }
}

fn lineage_key(pool: &str, group: &str) -> String {
    format!("{LINEAGE}{pool}/{group}")
}

/// Whether this server has restarted as its group's primary, and may yet be replaced for it.
pub fn is_in_doubt(state: &State, pool: &str, address: &str, run_id: &str) -> bool {
    let prefix = format!("{LINEAGE}{pool}/");
    let mut lineages = state
        .under(&prefix)
        .filter_map(|(key, it)| respool_fleet::decode::<Lineage>(key, &it.value).ok());
    lineages.any(|lineage| lineage.primary == address && lineage.run_id != run_id)
}

#[cfg(test)]
mod tests {
    use respool_fleet::{decode, encode};

    use super::*;

    #[test]
    fn format_1_is_read_without_loss() {
        let lineage = r#"{"primary":"h:2","promoting":true,"run_id":"r","stream":"s","fenced":["h:1"],"members":["h:2"]}"#;
        assert_eq!(encode(&decode::<Lineage>("", lineage).unwrap()), lineage);
        let failover = r#"{"at":1,"pool":"p","group":"a","from":"h:1","to":"h:2","cause":"c"}"#;
        assert_eq!(encode(&decode::<Failover>("", failover).unwrap()), failover);
    }
}
