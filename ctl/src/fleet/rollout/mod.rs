//! Gives the proxies one order after another. The order's key is also the lock that allows one
//! rollout at a time, and it is under our lease, so that it goes when we do.

mod health;

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use respool_etcd::{Change, Guard};
use respool_fleet::{Action, Order, Outcome, Report, keys};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tokio::time::{sleep, timeout};

pub use self::health::Baseline;
use super::{Fleet, Live, Session, State};
use crate::output;

pub const DEFAULT_WATCH: Duration = Duration::from_secs(10);
const LONGEST_BASELINE: Duration = Duration::from_secs(2);
const SHORTEST_LEASE: Duration = Duration::from_secs(2);
const LOST: &str = "this rollout has lost its lease in etcd";

/// By each proxy's id.
pub type Reports = BTreeMap<String, Report>;

pub struct Rollout<'a> {
    pub fleet: &'a Fleet,
    pub live: Live,
    session: Session,
    /// How long proxies may take over one order.
    patience: Duration,
    /// The revision of etcd at which our first order was written. Zero before that.
    locked_at: i64,
    order: u64,
    named: Vec<String>,
}

/// Ctrl-C, and its like.
pub struct Interrupts([Signal; 3]);

impl Interrupts {
    pub fn catch() -> Result<Self> {
        let kinds = [SignalKind::interrupt(), SignalKind::terminate(), SignalKind::hangup()];
        let [a, b, c] = kinds.map(signal);
        Ok(Self([a?, b?, c?]))
    }

    pub async fn or<T>(&mut self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let [a, b, c] = &mut self.0;
        tokio::select! {
            outcome = work => return outcome,
            _ = a.recv() => {}
            _ = b.recv() => {}
            _ = c.recv() => {}
        }
        bail!("interrupted")
    }
}

/// Progress, on standard error.
pub fn say(text: impl AsRef<str>) {
    output::remark("step", text);
}

pub fn count(proxies: usize) -> String {
    format!("{proxies} {}", if proxies == 1 { "proxy" } else { "proxies" })
}

impl<'a> Rollout<'a> {
    pub async fn open(fleet: &'a Fleet, timeout: Duration) -> Result<Self> {
        let live = fleet.follow().await?;
        let session = fleet.open_session(timeout.max(SHORTEST_LEASE)).await?;
        let patience = timeout * 4 + Duration::from_secs(10);
        Ok(Self { fleet, live, session, patience, locked_at: 0, order: 0, named: Vec::new() })
    }

    /// Takes the order away. If etcd cannot be told, the lease sees to that.
    pub async fn close(&self) {
        let _ = timeout(SHORTEST_LEASE, self.fleet.etcd.revoke(self.session.lease)).await;
    }

    pub fn has_begun(&self) -> bool {
        self.locked_at != 0
    }

    /// Holds for as long as this is the fleet's one rollout.
    pub fn guard(&self) -> Guard {
        Guard::Created(self.fleet.key(keys::ORDER), self.locked_at)
    }

    /// Returns the reports of those that have acted on it, well or not. Proxies that have left the
    /// fleet meanwhile are not among them.
    pub async fn order(&mut self, proxies: &[String], action: Action) -> Result<Reports> {
        if self.session.has_ended() {
            return Err(cut_off());
        }
        // Small enough for any reader of JSON.
        let id = 1 + (getrandom::u64().map_err(|cause| anyhow!("{cause}"))? >> 12);
        let order = Order { id, by: super::who(), proxies: proxies.into(), action };
        let (key, value) = (self.fleet.key(keys::ORDER), respool_fleet::encode(&order));
        let put = Change::Put { key, value, lease: self.session.lease };
        let Some(at) = self.fleet.etcd.commit(&[self.guard()], &[put]).await? else {
            ensure!(!self.has_begun(), LOST);
            let other = self.fleet.state().await?.get::<Order>(keys::ORDER).ok().flatten();
            let by = other.map(|order| format!(", by {}", order.by)).unwrap_or_default();
            bail!("another rollout is under way{by}; try again when it has ended");
        };
        self.locked_at = if self.has_begun() { self.locked_at } else { at };
        (self.order, self.named) = (id, proxies.into());
        self.wait_for(proxies, at, |report| {
            report.outcome.as_ref().is_some_and(|it| it.order == id)
        })
        .await
    }

    /// Waits until each of these proxies has such a report or has left, as of etcd's revision
    /// `since` or later.
    pub async fn wait_for(
        &mut self,
        proxies: &[String],
        since: i64,
        is_done: impl Fn(&Report) -> bool,
    ) -> Result<Reports> {
        let mut late = proxies.to_vec();
        let all_done = self.live.until(|state| {
            let reports = reports_of(state, proxies);
            late =
                reports.iter().filter(|(_, it)| !is_done(it)).map(|(id, _)| id.clone()).collect();
            Ok((late.is_empty() && state.revision() >= since).then_some(reports))
        });
        let outcome = timeout(self.patience, during(&mut self.session, all_done)).await;
        outcome.ok().with_context(|| {
            format!("no answer within {:?} from {}", self.patience, late.join(", "))
        })?
    }

    /// Learns how each proxy fares before anything is changed.
    pub async fn baselines(&mut self, watch: Duration) -> Result<BTreeMap<String, Baseline>> {
        let all = Vec::from_iter(self.live.now().proxies().into_keys());
        let first = self.order(&all, Action::Watch).await?;
        all_agree(&first)?;
        sleep(watch.min(LONGEST_BASELINE)).await;
        let mut last = self.live.now().proxies();
        let pair = |(id, first): (String, Report)| {
            let last = last.remove(&id)?;
            Some((id, Baseline::new(&first, last)))
        };
        Ok(first.into_iter().filter_map(pair).collect())
    }

    /// Fails as soon as a proxy that the order names does worse than before, or `is_in_place` no
    /// longer holds for it.
    pub async fn watch(
        &mut self,
        baselines: &BTreeMap<String, Baseline>,
        time: Duration,
        is_in_place: impl Fn(&Report) -> bool,
    ) -> Result<()> {
        let (named, order) = (self.named.clone(), self.order);
        let began = reports_of(&self.live.now(), &named);
        let mut requests = 0;
        // Each proxy's own clock counts, so that one which has stopped reporting does not pass.
        let look = |state: &State| {
            ensure!(state.get::<Order>(keys::ORDER)?.is_some_and(|it| it.id == order), LOST);
            let (reports, mut is_over) = (reports_of(state, &named), true);
            requests = 0;
            for id in &named {
                let all = reports.get(id).zip(began.get(id)).zip(baselines.get(id));
                let ((now, began), before) =
                    all.with_context(|| format!("{id} has left the fleet"))?;
                if let Some(fault) =
                    error_in(now).map(String::from).or_else(|| before.fault(began, now))
                {
                    bail!("{id}: {fault}");
                }
                ensure!(is_in_place(now), "{id} has dropped the change; see its log");
                is_over &= health::time_between(began, now) >= time;
                requests += before.traffic(began, now).requests;
            }
            Ok(is_over.then_some(()))
        };
        let watched = during(&mut self.session, self.live.until(look));
        let outcome = timeout(time + self.patience, watched).await;
        outcome.ok().context("the proxies' reports have stopped coming")??;
        if requests == 0 && !time.is_zero() {
            output::remark("warning", "no request came meanwhile, so the watch shows little");
        }
        Ok(())
    }
}

fn cut_off() -> anyhow::Error {
    respool_etcd::Error::Unreachable("this rollout could not renew its lease".into()).into()
}

/// With etcd away no report comes, and that is not the proxies' fault.
async fn during<T>(session: &mut Session, work: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::select! {
        biased;
        outcome = work => outcome,
        () = session.ended() => Err(cut_off()),
    }
}

fn reports_of(state: &State, proxies: &[String]) -> Reports {
    let mut reports = state.proxies();
    reports.retain(|id, _| proxies.contains(id));
    reports
}

pub fn error_in(report: &Report) -> Option<&str> {
    report.outcome.as_ref().and_then(|Outcome { error, .. }| error.as_deref())
}

/// Names the first proxy that refused the order, and counts the others.
pub fn all_agree(reports: &Reports) -> Result<()> {
    let mut refusals = reports.iter().filter_map(|(id, report)| Some((id, error_in(report)?)));
    match (refusals.next(), refusals.count()) {
        (None, _) => Ok(()),
        (Some((id, cause)), 0) => bail!("{id}: {cause}"),
        (Some((id, cause)), others) => bail!("{id} and {others} more: {cause}"),
    }
}

fn is_called(name: &str, id: &str, report: &Report) -> bool {
    id == name || id.split('/').next() == Some(name) || report.listeners.iter().any(|it| it == name)
}

/// For before any work is done, and for runs that have no trial.
pub fn check_canary(state: &State, asked: Option<&str>) -> Result<()> {
    let Some(asked) = asked else { return Ok(()) };
    let is_live = state.proxies().iter().any(|(id, report)| is_called(asked, id, report));
    ensure!(is_live, "{asked} is not a live proxy; see `respoolctl status`");
    Ok(())
}

/// The one that is asked for by its id or a listener, or else the busiest, which shows most.
pub fn choose_canary<'b>(
    fit: impl Iterator<Item = (&'b String, &'b Baseline)>,
    asked: Option<&str>,
) -> Result<Option<String>> {
    let is_asked = |id: &str, report: &Report| asked.is_none_or(|it| is_called(it, id, report));
    let chosen =
        fit.filter(|(id, it)| is_asked(id, &it.report)).max_by_key(|(_, it)| it.requests());
    if let (None, Some(asked)) = (chosen, asked) {
        bail!("{asked} is not a live proxy that can try this; see `respoolctl status`");
    }
    Ok(chosen.map(|(id, _)| id.clone()))
}
