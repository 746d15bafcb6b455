//! Takes a pool's jobs from one stage to the next. Every step can be repeated, by this manager or the
//! next, and clients are served in every stage for however long it lasts.

use std::time::Duration;

use anyhow::{Result, bail};
use respool_etcd::Guard;
use respool_fleet::jobs::{Job, PACE, Pace, Stage};
use respool_fleet::{Layout, Move, Primaries, Report, keys};
use tokio::time::{sleep, timeout};

use super::super::{Leader, log};
use super::checks;
use super::copy::Copier;
use super::site::{Lines, Site};
use crate::fleet::State;
use crate::fleet::resharding::jobs;
use crate::resp::Error;

const RETRY_AFTER: Duration = Duration::from_millis(250);
const ACKNOWLEDGE_WITHIN: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_millis(500);

pub async fn run(leader: &Leader<'_>, pool: &str, lines: &Lines) {
    let (mut live, mut copier) = (leader.live.clone(), None);
    loop {
        let next = |state: &State| {
            let found =
                jobs(state).into_iter().find(|(_, job)| job.pool == pool && !job.has_ended());
            Ok(found.map(|found| (state.clone(), found)))
        };
        let Ok((state, (number, before))) = live.until(next).await else { return };
        let mut job = Job { remark: String::new(), ..before.clone() };
        let layout =
            step(leader, lines, &state, &mut job, &mut copier).await.unwrap_or_else(|cause| {
                (job.remark, copier) = (format!("{cause:#}"), None);
                None
            });
        let written = match job == before && layout.is_none() {
            true => None,
            false => write(leader, &state, number, &job, layout).await,
        };
        if let Some(revision) = written {
            if (job.stage, &job.remark) != (before.stage, &before.remark) {
                log(format!(
                    "move {number}, slots {} from {} to {}: {:?} {}",
                    job.slots, job.from, job.to, job.stage, job.remark
                )
                .trim_end());
            }
            let _ = live.until(|state| Ok((state.revision() >= revision).then_some(()))).await;
        }
        if job.stage != Stage::Copying {
            copier = None;
        }
        if !job.remark.is_empty() || (written.is_none() && copier.is_none()) {
            let changed = live.until(|now| {
                Ok((now.revision() > written.unwrap_or(state.revision())).then_some(()))
            });
            let _ = timeout(RETRY_AFTER, changed).await;
            sleep(RETRY_AFTER / 10).await;
        }
    }
}

/// `None` if etcd is away, or something that the step relied on has changed.
async fn write(
    leader: &Leader<'_>,
    state: &State,
    number: u64,
    job: &Job,
    layout: Option<Layout>,
) -> Option<i64> {
    let (fleet, job_key, layout_key) = (leader.fleet, Job::key(number), Layout::key(&job.pool));
    let unchanged = |key: &str| Guard::Modified(fleet.key(key), state.modified(key));
    let (mut guards, mut changes) = (vec![unchanged(&job_key)], vec![fleet.put(&job_key, job)]);
    // A failure is final, so it must not rest on a layout or config that has changed since.
    if layout.is_some() || job.stage == Stage::Failed {
        guards.extend([&layout_key, keys::CONFIG, &Primaries::key(&job.pool)].map(unchanged));
    }
    changes.extend(layout.map(|layout| fleet.put(&layout_key, &layout)));
    leader.commit(&guards, &changes).await.ok().flatten()
}

/// Returns the layout to publish with the job, if that changes.
async fn step(
    leader: &Leader<'_>,
    lines: &Lines,
    state: &State,
    job: &mut Job,
    copier: &mut Option<Copier>,
) -> Result<Option<Layout>> {
    let pool = job.pool.clone();
    let site = Site::new(leader, &pool, lines, state)?;
    let is_its_move =
        site.layout.moving.as_ref().is_some_and(|it| it.slots == job.slots && it.to == job.to);
    match job.stage {
        Stage::Queued => announce(&site, job).await,
        _ if !is_its_move => {
            (job.stage, job.remark) =
                (Stage::Failed, "the pool's layout no longer has this move".into());
            Ok(None)
        }
        Stage::Announced => {
            let key = Layout::key(&pool);
            let (name, revision) =
                (key.strip_prefix(keys::ROUTING).unwrap_or(&key), state.modified(&key));
            // One that has no config yet serves nobody.
            let is_behind = |it: &Report| {
                (it.revision != 0 || it.hostname.is_empty())
                    && it.routing.get(name) < Some(&revision)
            };
            let behind = |state: &State| state.proxies().into_iter().find(|(_, it)| is_behind(it));
            let mut live = leader.live.clone();
            let _ = timeout(
                ACKNOWLEDGE_WITHIN,
                live.until(|now| Ok(behind(now).is_none().then_some(()))),
            )
            .await;
            if let Some((id, _)) = behind(&live.now()) {
                bail!("waiting for proxy {id} to acknowledge it, or for its lease to end");
            }
            job.stage = Stage::Opening;
            Ok(None)
        }
        Stage::Opening => open(&site, job).await,
        _ => copy(&site, job, copier).await,
    }
}

async fn announce(site: &Site<'_>, job: &mut Job) -> Result<Option<Layout>> {
    if let Err(cause) = checks::run(site, job).await {
        let is_passing = matches!(cause.downcast_ref(), Some(Error::Unreachable(_)))
            || cause.is::<respool_etcd::Error>();
        job.stage = if is_passing { Stage::Queued } else { Stage::Failed };
        return Err(cause);
    }
    let slots =
        site.pool()?.groups.iter().map(|group| (group.name.clone(), group.slots.clone())).collect();
    let moving =
        Move { slots: job.slots.clone(), from: job.from.clone(), to: job.to.clone(), begun: false };
    job.stage = Stage::Announced;
    Ok(Some(Layout {
        epoch: site.layout.epoch + 1,
        slots,
        moving: Some(moving),
        ..site.layout.clone()
    }))
}

/// The move begins with one transaction on the source. Proxies notice it there, so nothing waits for
/// etcd or for this manager.
async fn open(site: &Site<'_>, job: &mut Job) -> Result<Option<Layout>> {
    let (from, to) = (site.group(&job.from)?, site.group(&job.to)?);
    let (source, target) = (site.primary(from).await?, site.primary(to).await?);
    let mut layout = Layout { fenced: site.layout.epoch, ..site.layout.clone() };
    for (group, address) in [(to, &target), (from, &source)] {
        if !site.settle(&layout, group, address, false).await? {
            bail!("waiting for the requests of an earlier epoch to end on {address}");
        }
    }
    // A proxy that reads from the source's replicas must not find keys missing there.
    site.settle_group(&layout, from).await;
    layout.moving.iter_mut().for_each(|moving| moving.begun = true);
    site.settle(&layout, from, &source, true).await?;
    job.stage = Stage::Copying;
    Ok(Some(layout))
}

async fn copy(
    site: &Site<'_>,
    job: &mut Job,
    copier: &mut Option<Copier>,
) -> Result<Option<Layout>> {
    let pace: Pace = site.state.get(&format!("{PACE}{}", job.pool))?.unwrap_or_default();
    if pace.paused {
        job.remark = "paused".into();
        return Ok(None);
    }
    let copier = match copier {
        Some(copier) => copier,
        None => copier.insert(Copier::start(site, job).await?),
    };
    if job.keys_expected == 0 {
        let share = job.slots.len() as f64 / site.group(&job.from)?.slots.len().max(1) as f64;
        job.keys_expected = (copier.source_keys as f64 * share) as u64;
    }
    if !copier.work(site, job, pace, REPORT_EVERY).await? {
        return Ok(None);
    }
    let mut layout = Layout { epoch: site.layout.epoch + 1, moving: None, ..site.layout.clone() };
    layout.slots.values_mut().for_each(|slots| *slots = slots.without(&job.slots));
    let gained = layout.slots.entry(job.to.clone()).or_default();
    *gained = gained.with(&job.slots);
    job.stage = Stage::Done;
    Ok(Some(layout))
}
