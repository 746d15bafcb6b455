//! What the proxies cannot reach, and whether that is enough to replace a primary.

use std::collections::BTreeMap;

use anyhow::{Result, bail};

use super::server::Server;
use super::sight::Sight;
use crate::fleet::State;

/// An idle primary pings its replicas every ten seconds, by default.
const REPLICA_SILENCE_SECONDS: u64 = 12;

#[derive(Default)]
pub struct Votes {
    proxies: usize,
    /// By pool and address.
    against: BTreeMap<String, BTreeMap<String, usize>>,
}

/// More than half of the live proxies cannot reach a server, and neither can the manager.
pub struct Verdict {
    against: usize,
    proxies: usize,
}

impl Votes {
    pub fn count(state: &State) -> Self {
        let mut votes = Self::default();
        for report in state.proxies().into_values() {
            votes.proxies += 1;
            for (pool, mut addresses) in report.unreachable {
                addresses.sort();
                addresses.dedup();
                let against = votes.against.entry(pool).or_default();
                addresses.into_iter().for_each(|it| *against.entry(it).or_default() += 1);
            }
        }
        votes
    }

    pub fn verdict(&self, pool: &str, server: &Server) -> Option<Verdict> {
        let against = *self.against.get(pool)?.get(&server.address)?;
        (2 * against > self.proxies && server.is_lost())
            .then_some(Verdict { against, proxies: self.proxies })
    }
}

impl Verdict {
    /// A single proxy may be cut off together with the manager, so its word counts only if the
    /// replicas have lost the primary too. Returns the cause of the failover.
    pub fn uphold(&self, primary: &Server, others: &[(&Server, Sight)]) -> Result<String> {
        let hears_it = |sight: &Sight| {
            sight.is_linked
                && sight.silent_seconds <= REPLICA_SILENCE_SECONDS
                // A replica of another replica knows nothing of the primary.
                && others.iter().all(|(it, _)| sight.follows.as_ref() != Some(&it.address))
        };
        let witness = others.iter().find(|(_, sight)| hears_it(sight));
        if let Some((witness, _)) = witness.filter(|_| self.against == 1) {
            bail!(
                "one proxy and the manager cannot reach {}, but {} still hears from it",
                primary.address,
                witness.address
            );
        }
        Ok(format!("{} of {} proxies and the manager cannot reach it", self.against, self.proxies))
    }
}
