//! Moves slots between the groups of sharded pools.
//!
//! | module | job |
//! |---|---|
//! | `stages` | takes a job from one stage to the next |
//! | `checks` | what is tried before a move is announced |
//! | `copy` | walks the source, and moves the keys that no proxy has needed |
//! | `users` | the backend users by which epochs are let in and shut out |
//! | `restore` | writes back the layouts that etcd has lost |
//! | `site` | a pool as of one moment, and the connections to its servers |

mod checks;
mod copy;
pub mod restore;
mod site;
mod stages;
mod users;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::{join, join_all};
use respool_etcd::Guard;
use respool_fleet::Layout;
use respool_fleet::jobs::Stage;
use tokio::time::{sleep, timeout};

use self::site::{Lines, Site};
use super::{Leader, log};
use crate::fleet::State;
use crate::fleet::resharding::jobs;

const UPKEEP_EVERY: Duration = Duration::from_secs(1);

pub async fn run(leader: &Leader<'_>) {
    let mut live = leader.live.clone();
    let names_in = |state: &State| -> Option<Vec<String>> {
        let pools = leader.pools(state).ok()?.config.pools;
        Some(pools.into_iter().filter(|(_, pool)| pool.has_slots()).map(|(name, _)| name).collect())
    };
    loop {
        let state = live.now();
        let (names, mut seen) =
            (names_in(&state).unwrap_or_default(), state.modified(respool_fleet::keys::CONFIG));
        let tend = async {
            join_all(names.iter().map(|name| tend(leader, name))).await;
            std::future::pending().await
        };
        let differ = |state: &State| {
            let now = state.modified(respool_fleet::keys::CONFIG);
            let is_new = std::mem::replace(&mut seen, now) != now;
            Ok((is_new && names_in(state).is_some_and(|new| new != names)).then_some(()))
        };
        tokio::select! {
            () = tend => {}
            changed = live.until(differ) => if changed.is_err() { sleep(UPKEEP_EVERY).await },
        }
    }
}

async fn tend(leader: &Leader<'_>, pool: &str) {
    let lines = Lines::default();
    join(keep_up(leader, pool, &lines), stages::run(leader, pool, &lines)).await;
}

/// A server forgets its users when it restarts, and the originals may change at any time.
async fn keep_up(leader: &Leader<'_>, pool: &str, lines: &Lines) {
    let (mut live, mut failures) = (leader.live.clone(), BTreeMap::new());
    loop {
        let state = live.now();
        let outcomes = settle_and_adopt(leader, pool, lines, &state).await;
        let outcomes = outcomes.unwrap_or_else(|cause| vec![(String::new(), Err(cause))]);
        let before = std::mem::take(&mut failures);
        for (server, cause) in
            outcomes.into_iter().filter_map(|(server, it)| Some((server, it.err()?)))
        {
            // A single one may be only a connection that a failover has cut.
            let count = before.get(&server).map_or(1u8, |count: &u8| count.saturating_add(1));
            if count == 2 {
                log(format!("pool {pool}: cannot keep up the users: {cause:#}"));
            }
            failures.insert(server, count);
        }
        let key = Layout::key(pool);
        let changed =
            live.until(|now| Ok((now.modified(&key) != state.modified(&key)).then_some(())));
        if let Ok(Err(_)) = timeout(UPKEEP_EVERY, changed).await {
            sleep(UPKEEP_EVERY).await;
        }
    }
}

/// Epoch 0 has no users. Leaving it early means that the first move, too, can shut out a frozen proxy
/// without cutting its links.
async fn settle_and_adopt(
    leader: &Leader<'_>,
    pool: &str,
    lines: &Lines,
    state: &State,
) -> Result<Vec<(String, Result<bool>)>> {
    let site = Site::new(leader, pool, lines, state)?;
    // Whether the move has begun there is for its job to say.
    let opening =
        jobs(state).into_values().find(|job| job.pool == pool && job.stage == Stage::Opening);
    let outcomes =
        site.settle_all(&site.layout, opening.as_ref().map(|job| job.from.as_str())).await;
    if site.layout.epoch == 0 && outcomes.iter().any(|(_, outcome)| outcome.is_ok()) {
        let key = Layout::key(pool);
        let unchanged = Guard::Modified(leader.fleet.key(&key), state.modified(&key));
        let first = leader.fleet.put(&key, &Layout { epoch: 1, ..site.layout.clone() });
        leader.commit(&[unchanged], &[first]).await.context("cannot begin its first epoch")?;
    }
    Ok(outcomes)
}
