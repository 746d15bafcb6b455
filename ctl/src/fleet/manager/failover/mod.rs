//! Replaces dead primaries. Each group is watched by itself, so a slow server delays no other.
//!
//! | module | holds |
//! |---|---|
//! | `group`, `round` | a group of plain servers, and each step that is taken for it |
//! | `cluster`, `survey` | a Redis Cluster, and its shards |
//! | `votes` | what the proxies cannot reach, and whether that is enough |
//! | `heir` | which replica takes over |
//! | `server`, `sight` | asking a server again and again, and what it says |
//! | `orders` | the commands that change a server's role |
//! | `records` | what is kept in etcd |

mod cluster;
mod group;
mod heir;
mod orders;
mod records;
mod round;
mod server;
mod sight;
mod survey;
mod votes;

use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use futures_util::future::{join, join_all};
use respool_fleet::{Layout, keys};
use tokio::sync::watch;
use tokio::time::sleep;

use self::cluster::Cluster;
use self::group::Group;
use self::records::Records;
pub use self::records::is_in_doubt;
use self::server::Access;
use self::votes::Votes;
use super::{Leader, log};
use crate::config_file::normal_address;
use crate::fleet::State;
use crate::fleet::pools::Pools;

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(1);
const ROUND: Duration = Duration::from_millis(100);
/// After the same trouble twice.
const SLOW_ROUND: Duration = Duration::from_millis(500);

/// What one watcher looks after.
#[derive(PartialEq)]
struct Charge {
    pool: String,
    /// `None` for a cluster.
    group: Option<String>,
    nodes: Vec<String>,
    timeout: Duration,
}

pub async fn run(leader: &Leader<'_>) {
    let (records, votes) = (Records::new(leader), watch::Sender::new(Votes::default()));
    join(count_votes(leader, &votes), supervise(leader, &records, &votes)).await;
}

async fn count_votes(leader: &Leader<'_>, votes: &watch::Sender<Votes>) {
    let mut live = leader.live.clone();
    let count = |state: &State| {
        votes.send_replace(Votes::count(state));
        Ok(None::<()>)
    };
    let _ = live.until(count).await;
    votes.send_replace(Votes::default());
}

/// Starts the watchers anew whenever the config or the groups change.
async fn supervise(leader: &Leader<'_>, records: &Records<'_>, votes: &watch::Sender<Votes>) {
    let mut rounds = Rounds::new("failover".into());
    loop {
        let state = leader.live.now();
        let pools = match leader.pools(&state) {
            Ok(pools) => pools,
            Err(cause) => {
                rounds
                    .end(if state.modified(keys::CONFIG) == 0 { Ok(()) } else { Err(cause) })
                    .await;
                continue;
            }
        };
        let charges = charges(&pools);
        let config = Arc::new(pools.config);
        let watch = async |charge: &Charge| {
            let (pool, timeout) = (charge.pool.clone(), charge.timeout);
            let access = Arc::new(Access { config: config.clone(), pool, timeout });
            match &charge.group {
                Some(name) => Group::new(records, access, name, &charge.nodes).watch(votes).await,
                None => Cluster::new(records, access, &charge.nodes).watch(votes).await,
            }
        };
        let tidy = async {
            while let Err(cause) = records.keep_only(&charges).await {
                rounds.end(Err(cause)).await;
            }
        };
        let work = async {
            join(tidy, join_all(charges.iter().map(watch))).await;
            std::future::pending().await
        };
        tokio::select! {
            biased;
            () = outdated(leader, &state, &charges) => {}
            () = work => {}
        }
    }
}

fn charges(pools: &Pools) -> Vec<Charge> {
    let mut charges = Vec::new();
    for pool in &pools.all {
        let Some(table) = pools.config.pools.get(&pool.name) else { continue };
        let timeout = table.timeout.map_or(DEFAULT_TIMEOUT, |period| period.0);
        let charge = |group, nodes: &[String]| {
            let nodes = nodes.iter().map(|node| normal_address(node)).collect();
            Charge { pool: pool.name.clone(), group, nodes, timeout }
        };
        if table.kind.as_deref() == Some("cluster") && table.failover == Some(true) {
            charges.push(charge(None, &table.nodes));
        } else if table.failover != Some(false) {
            let groups = pool.groups.iter();
            let groups = groups.filter(|it| it.nodes.len() > 1 && !table.is_monitored(&it.name));
            charges.extend(groups.map(|it| charge(Some(it.name.clone()), &it.nodes)));
        }
    }
    charges
}

/// Returns when there is another config, or a layout has changed the groups.
async fn outdated(leader: &Leader<'_>, first: &State, running: &[Charge]) {
    let layouts = |state: &State| {
        Vec::from_iter(state.under(&Layout::key("")).map(|(_, entry)| entry.modified))
    };
    let (mut live, mut checked) = (leader.live.clone(), layouts(first));
    let differs = |state: &State| {
        let has_new_layout = std::mem::replace(&mut checked, layouts(state)) != checked;
        let differs = state.modified(keys::CONFIG) != first.modified(keys::CONFIG)
            || (has_new_layout && leader.pools(state).is_ok_and(|it| charges(&it) != running));
        Ok(differs.then_some(()))
    };
    if live.until(differs).await.is_err() {
        sleep(SLOW_ROUND).await;
    }
}

/// Paces a watcher, and logs a trouble once however long it lasts.
struct Rounds {
    subject: String,
    trouble: Option<String>,
}

impl Rounds {
    fn new(subject: String) -> Self {
        Self { subject, trouble: None }
    }

    fn log(&self, text: impl AsRef<str>) {
        log(format!("{}: {}", self.subject, text.as_ref()));
    }

    async fn end(&mut self, outcome: Result<()>) {
        let trouble = outcome.err().map(|cause| format!("{cause:#}"));
        let is_new = trouble != self.trouble;
        trouble.iter().filter(|_| is_new).for_each(|cause| self.log(cause));
        self.trouble = trouble;
        sleep(if self.trouble.is_some() && !is_new { SLOW_ROUND } else { ROUND }).await;
    }
}
