//! Queues moves for the manager, and waits for them.

use std::collections::BTreeMap;

use anyhow::{Context, Result, bail, ensure};
use respool_etcd::{Change, Guard};
use respool_fleet::jobs::{JOBS, Job, Stage};
use respool_fleet::{Layout, Move, keys};

use crate::fleet::{self, Fleet, State};
use crate::output;
use crate::text::printable;

const KEPT_JOBS: usize = 64;
/// etcd takes 128 operations in one transaction.
const AT_ONCE: usize = 50;

/// By number. One that cannot be read is from a later version, and is left to that.
pub fn jobs(state: &State) -> BTreeMap<u64, Job> {
    let read = |(name, entry): (&str, &respool_etcd::Entry)| {
        Some((name.parse().ok()?, respool_fleet::decode(name, &entry.value).ok()?))
    };
    state.under(JOBS).filter_map(read).collect()
}

/// Returns the jobs' numbers. Asking again for a move that is under way gives its number.
pub async fn queue(fleet: &Fleet, state: &State, pool: &str, moves: Vec<Move>) -> Result<Vec<u64>> {
    let (known, mut numbers, mut new) = (jobs(state), Vec::new(), Vec::new());
    let mut last = state.under(JOBS).filter_map(|(name, _)| name.parse().ok()).max().unwrap_or(0);
    for Move { slots, from, to, .. } in moves {
        let open = known.iter().filter(|(_, job)| job.pool == pool && !job.has_ended());
        match open.into_iter().find(|(_, job)| !job.slots.within(&slots).is_empty()) {
            Some((&number, job)) if (&job.slots, &job.to) == (&slots, &to) => numbers.push(number),
            Some((number, job)) => bail!(
                "move {number} is taking slots {} to {}; wait for it, or cancel it",
                job.slots,
                job.to
            ),
            None => {
                last += 1;
                let (by, at) = (fleet::who(), fleet::unix_seconds());
                new.push((
                    last,
                    Job { pool: pool.into(), slots, from, to, by, at, ..Job::default() },
                ));
            }
        }
    }
    let ended: Vec<_> =
        known.iter().filter(|(_, job)| job.has_ended()).map(|(&number, _)| number).collect();
    let mut old = ended[..ended.len().saturating_sub(KEPT_JOBS)].chunks(AT_ONCE);
    for (round, new) in new.chunks(AT_ONCE).enumerate() {
        let mut guards = vec![Guard::Created(fleet.key(&Job::key(new[0].0)), 0)];
        guards.extend(
            (round == 0)
                .then(|| Guard::Modified(fleet.key(keys::CONFIG), state.modified(keys::CONFIG))),
        );
        let puts = new.iter().map(|(number, job)| fleet.put(&Job::key(*number), job));
        let deletes = old
            .next()
            .into_iter()
            .flatten()
            .map(|&number| Change::Delete(fleet.key(&Job::key(number))));
        let written = fleet.etcd.commit(&guards, &Vec::from_iter(puts.chain(deletes))).await?;
        written.context("the fleet has changed meanwhile; run this again")?;
    }
    Ok(numbers.into_iter().chain(new.into_iter().map(|(number, _)| number)).collect())
}

/// Returns the jobs as they ended, once every live proxy has the layout that they left.
pub async fn wait(fleet: &Fleet, pool: &str, numbers: &[u64]) -> Result<BTreeMap<u64, Job>> {
    let (mut live, bar, mut last_line) =
        (fleet.follow().await?, output::progress(0, "moving"), String::new());
    let mut show = |line: String, done, all| {
        bar.set_length(all);
        bar.set_position(done);
        bar.set_message(printable(&line));
        if std::mem::replace(&mut last_line, line.clone()) != line && bar.is_hidden() {
            output::remark("note", line);
        }
    };
    let mut ended = BTreeMap::new();
    let look = |state: &State| {
        let mut jobs = jobs(state);
        jobs.retain(|number, _| numbers.contains(number));
        ended.extend(jobs.extract_if(.., |_, job| job.has_ended()));
        ensure!(jobs.len() + ended.len() == numbers.len(), "a move has gone from etcd");
        if let Some((number, job)) = jobs.first_key_value() {
            let all = job.keys_expected.max(job.keys_moved);
            let doing = match job.stage {
                _ if state.managers().is_empty() => {
                    "no manager is running; start `respoolctl manager`".into()
                }
                _ if !job.remark.is_empty() => job.remark.clone(),
                Stage::Queued => "checking the servers".into(),
                Stage::Copying => {
                    format!("copying keys, {}% done", job.keys_moved * 10 / all.max(1) * 10)
                }
                _ => "telling the proxies".into(),
            };
            show(
                format!(
                    "move {number}, slots {} from {} to {}: {doing}",
                    job.slots, job.from, job.to
                ),
                job.keys_moved,
                all,
            );
            return Ok(None);
        }
        let epoch = state.get::<Layout>(&Layout::key(pool))?.map_or(0, |layout| layout.epoch);
        let is_behind = |it: &respool_fleet::Report| {
            it.refused.is_none() && it.epochs.get(pool).is_some_and(|&own| own < epoch)
        };
        Ok((!state.proxies().values().any(is_behind)).then_some(()))
    };
    live.until(look).await?;
    Ok(ended)
}
