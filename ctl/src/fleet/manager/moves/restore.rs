//! Writes back the layouts that proxies keep and etcd has lost. It needs no config, which may be
//! lost too.

use std::time::Duration;

use anyhow::{Context, Result};
use respool_etcd::Guard;
use respool_fleet::jobs::{JOBS, Job, Stage};
use respool_fleet::{Layout, Move};
use tokio::time::sleep;

use super::super::{Leader, log};
use crate::fleet::resharding::jobs;
use crate::fleet::{State, unix_seconds, who};

const LOOK_EVERY: Duration = Duration::from_millis(250);
const CHANGED: &str = "the fleet has changed meanwhile";

pub async fn run(leader: &Leader<'_>) {
    let mut live = leader.live.clone();
    let any_lost = |state: &State| Ok((!state.lost_layouts().is_empty()).then(|| state.clone()));
    while let Ok(state) = live.until(any_lost).await {
        for (pool, layout) in state.lost_layouts() {
            let what = format!("the layout of epoch {}, which etcd had lost", layout.epoch);
            log(match write_back(leader, &state, &pool, &layout).await {
                Ok(()) => format!("pool {pool}: wrote back {what}"),
                Err(cause) => format!("pool {pool}: cannot yet write back {what}: {cause:#}"),
            });
        }
        sleep(LOOK_EVERY).await;
    }
}

async fn write_back(leader: &Leader<'_>, state: &State, pool: &str, layout: &Layout) -> Result<()> {
    let fleet = leader.fleet;
    let unchanged = |key: &str| Guard::Modified(fleet.key(key), state.modified(key));
    // They were planned for the earlier layout. The last goes first, so that none is started.
    let outdated = jobs(state).into_iter().filter(|(_, job)| job.pool == pool && !job.has_ended());
    for (number, job) in outdated.rev() {
        let (key, remark) = (Job::key(number), "etcd had lost the pool's later layouts".into());
        let failed = fleet.put(&key, &Job { stage: Stage::Failed, remark, ..job });
        leader.commit(&[unchanged(&key)], &[failed]).await?.context(CHANGED)?;
    }
    let key = Layout::key(pool);
    let (mut guards, mut changes) = (vec![unchanged(&key)], vec![fleet.put(&key, layout)]);
    if let Some(Move { slots, from, to, begun }) = layout.moving.clone() {
        let last = state.under(JOBS).filter_map(|(name, _)| name.parse::<u64>().ok()).max();
        let key = Job::key(last.unwrap_or(0).saturating_add(1));
        // It may have begun at the source all the same, so it must not be cancelled.
        let stage = if begun { Stage::Copying } else { Stage::Opening };
        let (pool, by, at) = (pool.into(), who(), unix_seconds());
        guards.push(unchanged(&key));
        changes
            .push(fleet.put(&key, &Job { pool, slots, from, to, by, at, stage, ..Job::default() }));
    }
    leader.commit(&guards, &changes).await?.map(drop).context(CHANGED)
}
