//! A Redis Cluster. The manager only starts an election early, with `CLUSTER FAILOVER FORCE`: the
//! other primaries vote in it although they have not yet marked the dead one as failed. `TAKEOVER`
//! would skip the vote, and could give a slot two owners.
//!
//! The cluster keeps the outcome, repoints the replicas and demotes the old primary by itself. Until
//! then that node is fenced: nobody believes what it says about slots.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::{join_all, select_ok};
use tokio::sync::watch;
use tokio::time::Instant;

use super::records::{Failover, Records};
use super::server::{Access, Server, look_at};
use super::survey::{self, Shard, Survey};
use super::votes::Votes;
use super::{Rounds, heir};
use crate::fleet::manager::log;

const SURVEY_EVERY: Duration = Duration::from_secs(2);
/// How many nodes are asked for the shards. The first answer counts.
const SURVEYED: usize = 2;
/// Redis gives up a manual failover after five seconds.
const ELECTION: Duration = Duration::from_secs(6);
const MAX_NODES: usize = 8192;

pub struct Cluster<'a> {
    records: &'a Records<'a>,
    access: Arc<Access>,
    seeds: &'a [String],
    servers: BTreeMap<String, Server>,
    shards: Vec<Shard>,
    surveyed: Option<Instant>,
    turn: usize,
    /// By the dead primary's address.
    elections: BTreeMap<String, Election>,
}

struct Election {
    heir: String,
    cause: String,
    began: Instant,
    is_won: bool,
}

impl<'a> Cluster<'a> {
    pub fn new(records: &'a Records, access: Arc<Access>, seeds: &'a [String]) -> Self {
        let servers = seeds.iter().map(|it| (it.clone(), Server::watch(&access, it))).collect();
        let (shards, elections) = Default::default();
        Self { records, access, seeds, servers, shards, surveyed: None, turn: 0, elections }
    }

    pub async fn watch(mut self, votes: &watch::Sender<Votes>) {
        let mut rounds = Rounds::new(format!("pool {}", self.access.pool));
        loop {
            rounds.end(self.tend(votes).await).await;
        }
    }

    fn log(&self, text: String) {
        log(format!("pool {}: {text}", self.access.pool));
    }

    async fn tend(&mut self, votes: &watch::Sender<Votes>) -> Result<()> {
        self.follow_elections().await?;
        if self.surveyed.is_none_or(|at| at.elapsed() >= SURVEY_EVERY) {
            self.survey().await?;
        }
        let open = self.shards.iter().filter(|it| !self.elections.contains_key(&it.primary));
        let begin =
            open.map(async |shard| (&shard.primary, self.replace_if_dead(shard, votes).await));
        let mut outcome = Ok(());
        for (primary, election) in join_all(begin).await {
            match election {
                Ok(election) => self.elections.extend(election.map(|it| (primary.clone(), it))),
                Err(cause) => outcome = Err(cause),
            }
        }
        outcome
    }

    async fn replace_if_dead(
        &self,
        shard: &Shard,
        votes: &watch::Sender<Votes>,
    ) -> Result<Option<Election>> {
        let Some(primary) = self.servers.get(&shard.primary) else { return Ok(None) };
        let verdict = || votes.borrow().verdict(&self.access.pool, primary);
        if verdict().is_none() {
            return Ok(None);
        }
        let mut replicas = look_at(shard.others.iter().filter_map(|it| self.servers.get(it))).await;
        // The cluster may have been quicker.
        let is_replaced = replicas.iter().any(|(_, sight)| sight.is_primary());
        let Some(verdict) = verdict().filter(|_| !is_replaced) else { return Ok(None) };
        let cause = verdict.uphold(primary, &replicas)?;
        // One may have been moved to another shard since the survey.
        let port = |address: &str| address.rsplit(':').next().map(str::to_owned);
        let stream = primary.last_seen().map(|(_, sight)| sight.stream);
        replicas.retain(|(_, it)| {
            stream.is_some() || it.follows.as_deref().and_then(port) == port(&primary.address)
        });
        let (heir, _) = heir::choose(primary, stream.as_deref(), &replicas)?;
        self.records.fence_in_cluster(&self.access.pool, &primary.address, true).await?;
        let order = async {
            let mut connection = heir.dial().await?;
            self.records.confirm(&[]).await?;
            anyhow::Ok(connection.call(&["CLUSTER", "FAILOVER", "FORCE"]).await?)
        };
        order.await.with_context(|| format!("cannot promote {}", heir.address))?;
        self.log(format!("{} is to replace {}: {cause}", heir.address, primary.address));
        let (heir, began) = (heir.address.clone(), Instant::now());
        Ok(Some(Election { heir, cause, began, is_won: false }))
    }

    async fn follow_elections(&mut self) -> Result<()> {
        let pool = &self.access.pool;
        for (dead, Election { heir, cause, began, is_won }) in &mut self.elections {
            let sight = self.servers.get(heir).and_then(Server::sight);
            if !*is_won && sight.is_some_and(|it| it.is_primary()) {
                *is_won = true;
                log(format!("pool {pool}: promoted {heir}"));
                self.records.note(Failover::new(pool, "", dead, heir, cause)).await?;
            } else if !*is_won && began.elapsed() >= ELECTION {
                log(format!("pool {pool}: the other primaries have not elected {heir}"));
            }
        }
        self.elections.retain(|_, election| election.began.elapsed() < ELECTION);
        Ok(())
    }

    async fn survey(&mut self) -> Result<()> {
        let fenced = self.records.fenced_in_cluster(&self.access.pool)?;
        let mut awake: Vec<_> = self.servers.values().filter(|it| !it.is_lost()).collect();
        if awake.iter().any(|it| !fenced.contains(&it.address)) {
            awake.retain(|it| !fenced.contains(&it.address));
        }
        anyhow::ensure!(!awake.is_empty(), "no node of the cluster answers");
        self.turn = (self.turn + SURVEYED) % awake.len();
        let asked = awake.iter().cycle().skip(self.turn).take(SURVEYED.min(awake.len()));
        let questions = asked.map(|server| Box::pin(survey::ask(server, &self.access)));
        let Survey { shards, nodes } = select_ok(questions).await.map(|(survey, _)| survey)?;
        if self.surveyed.replace(Instant::now()).is_none() {
            self.log(format!("watching {} primaries that have replicas", shards.len()));
        }
        let members = shards.iter().flat_map(|it| it.others.iter().chain([&it.primary]));
        let members = fenced.iter().chain(members);
        let wanted: BTreeSet<_> = self.seeds.iter().chain(members).take(MAX_NODES).collect();
        self.servers.retain(|address, _| wanted.contains(address));
        for address in wanted {
            let watch = || Server::watch(&self.access, address);
            self.servers.entry(address.clone()).or_insert_with(watch);
        }
        self.shards = shards;
        for address in fenced.iter().filter(|it| !self.elections.contains_key(*it)) {
            let has_slots = nodes.get(address);
            let sight = self.servers.get(address).and_then(Server::sight);
            // It has left the cluster, has stepped down, or was not replaced after all.
            if has_slots.is_none_or(|&has| sight.is_some_and(|it| has || !it.is_primary())) {
                self.records.fence_in_cluster(&self.access.pool, address, false).await?;
            }
        }
        Ok(())
    }
}
