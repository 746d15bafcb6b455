//! A group of plain servers, and how its primary is first found.

use std::cell::Cell;
use std::sync::Arc;

use anyhow::{Result, bail, ensure};
use tokio::sync::watch;
use tokio::time::Instant;

use super::Rounds;
use super::records::{Lineage, Page, Records};
use super::round::Round;
use super::server::{Access, Server, look_at};
use super::sight::Sight;
use super::votes::Votes;
use crate::fleet::manager::log;

pub struct Group<'a> {
    records: &'a Records<'a>,
    pub access: Arc<Access>,
    pub name: &'a str,
    pub servers: Vec<Server>,
    pub at_odds_since: Cell<Option<Instant>>,
}

impl<'a> Group<'a> {
    pub fn new(records: &'a Records, access: Arc<Access>, name: &'a str, nodes: &[String]) -> Self {
        let servers = nodes.iter().map(|address| Server::watch(&access, address)).collect();
        Self { records, access, name, servers, at_odds_since: Cell::new(None) }
    }

    pub async fn watch(self, votes: &watch::Sender<Votes>) {
        let mut rounds = Rounds::new(self.subject());
        loop {
            rounds.end(self.tend(votes).await).await;
        }
    }

    fn subject(&self) -> String {
        format!("pool {}, group {}", self.access.pool, self.name)
    }

    pub fn log(&self, text: String) {
        log(format!("{}: {text}", self.subject()));
    }

    pub fn server(&self, address: &str) -> Option<&Server> {
        self.servers.iter().find(|server| server.address == address)
    }

    async fn tend(&self, votes: &watch::Sender<Votes>) -> Result<()> {
        let page = &self.records.page(&self.access.pool, self.name);
        let recorded = page.read()?.and_then(|it| Some((self.server(&it.primary)?, it)));
        let Some((primary, lineage)) = recorded else { return self.find_primary(page).await };
        let was_at_odds_since = self.at_odds_since.take();
        Round { group: self, page, lineage, primary, was_at_odds_since }.take_step(votes).await
    }

    async fn find_primary(&self, page: &Page<'_>) -> Result<()> {
        let seen = look_at(self.servers.iter()).await;
        let claimants: Vec<_> = seen.iter().filter(|(_, sight)| sight.is_primary()).collect();
        let is_followed = |(server, own): &&(&Server, Sight)| {
            seen.iter().any(|(_, it)| it.is_linked && it.replicates(&server.address, own))
        };
        let followed: Vec<_> = claimants.iter().copied().filter(is_followed).collect();
        if let Some((server, error)) = self.servers.iter().find_map(|it| Some((it, it.refusal()?)))
        {
            ensure!(!followed.is_empty(), "cannot ask {}: {error}", server.address);
        }
        let (primary, run_id, stream) = match (&claimants[..], &seen[..]) {
            ([(a, _), (b, _), ..], _) => {
                bail!("both {} and {} say that they are the primary", a.address, b.address)
            }
            // With no replica to show for it, it may be an old primary whose successor is away.
            ([(server, _)], _) if followed.is_empty() && seen.len() < self.servers.len() => {
                bail!("{} has no replica, and not all of the others answer", server.address)
            }
            ([(server, sight)], _) => (*server, sight.run_id.clone(), &sight.stream),
            // It died before any manager saw it, but its replicas agree on it.
            ([], [(_, first), rest @ ..])
                if rest.iter().all(|(_, it)| it.follows == first.follows)
                    && let Some(dead) = first.follows.as_ref().and_then(|it| self.server(it))
                    && dead.is_lost()
                    && let Some((_, best)) = seen.iter().max_by_key(|(_, it)| it.offset) =>
            {
                (dead, String::new(), &best.stream)
            }
            _ => bail!("no server says that it is the primary"),
        };
        let (primary, stream) = (primary.address.clone(), stream.clone());
        let mut members = page.read()?.unwrap_or_default().members;
        members.insert(primary.clone());
        let lineage = Lineage { primary, run_id, stream, members, ..Lineage::default() };
        page.write(&lineage, None).await?;
        self.log(format!("the primary is {}", lineage.primary));
        Ok(())
    }
}
