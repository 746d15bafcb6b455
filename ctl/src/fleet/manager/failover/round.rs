//! One step for a group that has a record: it either changes the record, or makes the servers
//! match it. So any manager can go on where another stopped.

use std::time::Duration;

use anyhow::{Result, bail, ensure};
use futures_util::future::join_all;
use tokio::sync::watch;
use tokio::time::Instant;

use super::group::Group;
use super::records::{Failover, Lineage, Page};
use super::server::{Server, look_at};
use super::sight::Sight;
use super::votes::Votes;
use super::{heir, orders};

/// How long roles that someone else has changed may stay at odds. A switch by hand has two steps.
const GRACE: Duration = Duration::from_secs(3);

pub struct Round<'a> {
    pub group: &'a Group<'a>,
    pub page: &'a Page<'a>,
    pub lineage: Lineage,
    pub primary: &'a Server,
    pub was_at_odds_since: Option<Instant>,
}

impl<'a> Round<'a> {
    pub async fn take_step(&self, votes: &watch::Sender<Votes>) -> Result<()> {
        match self.primary.sight() {
            None => self.replace_if_dead(votes).await,
            Some(sight) if sight.is_loading || sight.is_switching => Ok(()),
            Some(sight) if self.is_as_recorded(&sight) => self.keep_replicas(&sight).await,
            Some(_) => self.settle_primary().await,
        }
    }

    fn is_as_recorded(&self, sight: &Sight) -> bool {
        let Lineage { promoting, run_id, stream, .. } = &self.lineage;
        !promoting && sight.is_primary() && (&sight.run_id, &sight.stream) == (run_id, stream)
    }

    fn others(&self) -> impl Iterator<Item = &'a Server> {
        self.group.servers.iter().filter(|it| it.address != self.primary.address)
    }

    fn is_fenced(&self, server: &Server) -> bool {
        self.lineage.fenced.contains(&server.address)
    }

    /// Until its successor has been promoted, a fenced primary still has the group's data.
    async fn candidates(&self) -> Vec<(&'a Server, Sight)> {
        look_at(self.others().filter(|it| self.lineage.promoting || !self.is_fenced(it))).await
    }

    /// Notes that roles are at odds in this round too.
    fn is_grace_over(&self) -> bool {
        let since = self.was_at_odds_since.unwrap_or_else(Instant::now);
        self.group.at_odds_since.set(Some(since));
        since.elapsed() >= GRACE
    }

    async fn replace_if_dead(&self, votes: &watch::Sender<Votes>) -> Result<()> {
        if let Some(error) = self.primary.refusal() {
            bail!("cannot ask {}: {error}", self.primary.address);
        }
        let verdict = || votes.borrow().verdict(&self.group.access.pool, self.primary);
        if verdict().is_none() {
            return Ok(());
        }
        let candidates = self.candidates().await;
        // It may have come back meanwhile.
        let Some(verdict) = verdict() else { return Ok(()) };
        let cause = verdict.uphold(self.primary, &candidates)?;
        let (heir, sight) = heir::choose(self.primary, Some(&self.lineage.stream), &candidates)?;
        self.appoint(heir, sight, &cause).await
    }

    /// The decision. The rounds that follow carry it out.
    async fn appoint(&self, heir: &Server, sight: &Sight, cause: &str) -> Result<()> {
        if !sight.is_primary() {
            orders::rehearse_promotion(heir).await?;
        }
        let (from, to) = (&self.primary.address, &heir.address);
        let mut next = self.lineage.clone();
        (next.primary, next.run_id, next.promoting) = (to.clone(), sight.run_id.clone(), true);
        next.members.insert(to.clone());
        next.fenced.insert(from.clone());
        next.fenced.remove(to);
        let failover = Failover::new(&self.group.access.pool, self.group.name, from, to, cause);
        self.page.write(&next, Some(failover)).await?;
        self.group.log(format!("{to} is to replace {from}: {cause}"));
        Ok(())
    }

    /// The recorded server answers, but is not yet, or no longer, the primary that was recorded.
    async fn settle_primary(&self) -> Result<()> {
        let Some(own) = self.primary.look().await else { return Ok(()) };
        if own.is_loading || own.is_switching || self.is_as_recorded(&own) {
            return Ok(());
        }
        let has_restarted = own.run_id != self.lineage.run_id;
        if own.is_primary() && !has_restarted {
            return self.accept(&own).await;
        }
        let mut candidates = self.candidates().await;
        let has_taken_over = |(server, sight): &&(&Server, Sight)| {
            sight.is_primary() && !self.is_fenced(server) && own.replicates(&server.address, sight)
        };
        if let Some((heir, sight)) = candidates.iter().find(has_taken_over) {
            return self.appoint(heir, sight, "it was switched by hand").await;
        }
        // Its replicas are about to copy what it has, which may be nothing, or an old snapshot.
        // An append-only file has no offset to compare, and is trusted if it has most of the keys.
        let stream = &self.lineage.stream;
        let kept = if own.descends_from(stream) { own.offset } else { 0 };
        candidates.retain(|(_, sight)| sight.offset > kept);
        if has_restarted
            && let Ok((heir, sight)) = heir::choose(self.primary, Some(stream), &candidates)
            && !(own.has_aof && own.keys >= sight.keys - sight.keys / 10)
        {
            return self.appoint(heir, sight, "it has restarted and lost data").await;
        }
        let Some(followed) = &own.follows else { return self.accept(&own).await };
        if !self.lineage.promoting && !has_restarted {
            let address = &self.primary.address;
            let is_ours = self.group.server(followed).is_some();
            ensure!(is_ours, "{address} has been made a replica of {followed}, outside the group");
            if !self.is_grace_over() {
                return Ok(());
            }
        }
        orders::promote(self.primary, self.page.confirm()).await?;
        self.group.log(format!("promoted {}", self.primary.address));
        Ok(())
    }

    /// From here on the group's data is what this primary has.
    async fn accept(&self, own: &Sight) -> Result<()> {
        let (run_id, stream) = (own.run_id.clone(), own.stream.clone());
        let next = Lineage { run_id, stream, promoting: false, ..self.lineage.clone() };
        self.page.write(&next, None).await?;
        if self.lineage.promoting || own.run_id != self.lineage.run_id {
            self.group.log(format!("the primary is {}", next.primary));
        }
        Ok(())
    }

    /// Only while the primary works, since a server that is made a replica loses what it has.
    async fn keep_replicas(&self, own: &Sight) -> Result<()> {
        let (mut next, mut strays) = (self.lineage.clone(), Vec::new());
        for (server, sight) in self.others().filter_map(|it| Some((it, it.sight()?))) {
            if !sight.replicates(&self.primary.address, own) {
                strays.push(server);
            } else {
                next.members.insert(server.address.clone());
                next.fenced.remove(&server.address);
            }
        }
        next.members.retain(|address| self.group.server(address).is_some());
        if next != self.lineage {
            return self.page.write(&next, None).await;
        }
        join_all(strays.into_iter().map(|it| self.bring_back(it))).await.into_iter().collect()
    }

    async fn bring_back(&self, server: &Server) -> Result<()> {
        // In this order: in Redis's own FAILOVER the primary steps down before the other steps up.
        let Some(sight) = server.look().await else { return Ok(()) };
        let Some(own) = self.primary.look().await else { return Ok(()) };
        let (address, primary) = (&server.address, &self.primary.address);
        if !self.is_as_recorded(&own) || own.is_switching || sight.replicates(primary, &own) {
            return Ok(());
        }
        let is_ours = self.lineage.members.contains(address)
            || sight.descends_from(&own.stream)
            || sight.stream == own.forked_from
            || sight.follows.as_ref().is_some_and(|it| self.group.server(it).is_some());
        ensure!(is_ours, "{address} has never been a replica in this group, and is left as it is");
        let is_by_hand = sight.is_primary() && !self.is_fenced(server);
        if sight.is_loading || (is_by_hand && !self.is_grace_over()) {
            return Ok(());
        }
        orders::make_replica(server, primary, sight.is_primary(), self.page.confirm()).await?;
        let done = if sight.is_primary() { "demoted" } else { "repointed" };
        self.group.log(format!("{done} {address}, which now replicates {primary}"));
        Ok(())
    }
}
