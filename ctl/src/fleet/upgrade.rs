//! `upgrade` and `rollback` for a fleet. Every proxy holds the new library on probation until the
//! last step, so an upgrade that nobody finishes undoes itself.

use std::fs::File;
use std::io::Read;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use respool_fleet::{Action, Report};
use serde_json::{Value as Json, json};
use sha2::{Digest, Sha256};

use super::Fleet;
use super::rollout::{self, DEFAULT_WATCH, Interrupts, Reports, Rollout, count, say};
use crate::commands::change;
use crate::exit::{BadUsage, Exit};
use crate::output::{self, Format};

const NO_PROXY: &str = "the fleet has no live proxy";
const MISSED: &str = "it left the fleet before the last step, and will roll back; upgrade again";
const SHORTEST_PROBATION: Duration = Duration::from_secs(2);

#[derive(clap::Args)]
#[group(id = "fleet upgrade")]
pub struct Options {
    /// For a fleet: the library's hash [default: that of the file at PATH on this machine]
    #[arg(long, value_name = "HEX", value_parser = whole_hash)]
    sha256: Option<String>,
    /// For a fleet: the proxy that goes first [default: the busiest]
    #[arg(long, value_name = "PROXY")]
    canary: Option<String>,
}

impl Options {
    pub fn are_given(&self) -> bool {
        self.sha256.is_some() || self.canary.is_some()
    }
}

fn whole_hash(text: &str) -> Result<String, &'static str> {
    let fits = text.len() == 64 && text.bytes().all(|byte| byte.is_ascii_hexdigit());
    fits.then(|| text.to_ascii_lowercase()).ok_or("expected 64 hexadecimal digits")
}

fn hash_of(path: &str) -> Result<String> {
    ensure!(std::fs::metadata(path)?.is_file(), "it is not a file");
    let (mut file, mut hash, mut piece) = (File::open(path)?, Sha256::new(), vec![0; 1 << 16]);
    while let length @ 1.. = file.read(&mut piece)? {
        hash.update(&piece[..length]);
    }
    Ok(respool_config::hex(hash.finalize()))
}

struct Upgrade<'a> {
    rollout: Rollout<'a>,
    path: String,
    sha256: String,
    probation: Duration,
    /// Those that have been told to load it, and ran something else before.
    touched: Vec<String>,
    /// Of the order that made each one load it.
    loaded: Reports,
}

pub async fn run(
    fleet: Fleet,
    path: Option<String>,
    options: Options,
    watch: Option<Duration>,
    timeout: Duration,
    format: Format,
) -> Result<Exit> {
    let path = path.ok_or(anyhow!("give the library's PATH").context(BadUsage("for a fleet")))?;
    let hash = || hash_of(&path).with_context(|| format!("cannot hash {path} here; give --sha256"));
    let sha256 = options.sha256.map_or_else(hash, Ok)?;
    let (rollout, probation) =
        (Rollout::open(&fleet, timeout).await?, SHORTEST_PROBATION.max(timeout * 2));
    let mut it =
        Upgrade { rollout, path, sha256, probation, touched: Vec::new(), loaded: Reports::new() };
    let mut interrupts = Interrupts::catch()?;
    let spread = it.spread(options.canary.as_deref(), watch.unwrap_or(DEFAULT_WATCH));
    let outcome = match interrupts.or(spread).await {
        Ok(()) => interrupts.or(it.keep(format)).await.context("the upgrade went well, but proxies that missed its end will undo it"),
        Err(cause) if it.touched.is_empty() => Err(cause.context("nothing was changed")),
        Err(cause) => Err(cause.context(match interrupts.or(it.undo()).await {
            Ok(()) => "the upgrade was undone".into(),
            Err(trouble) => format!(
                "the upgrade failed, and proxies that still run it roll back by themselves within {} \
                 if they can ({trouble:#})",
                humantime::format_duration(probation)
            ),
        })),
    };
    it.rollout.close().await;
    outcome
}

impl Upgrade<'_> {
    async fn spread(&mut self, canary: Option<&str>, watch: Duration) -> Result<()> {
        let mut baselines = self.rollout.baselines(watch).await?;
        ensure!(!baselines.is_empty(), NO_PROXY);
        baselines.retain(|_, it| it.report.sha256 != self.sha256);
        if baselines.is_empty() {
            say("every proxy runs that library already");
            return Ok(());
        }
        let canary = rollout::choose_canary(baselines.iter(), canary)?.context(NO_PROXY)?;
        let time = humantime::format_duration(watch);
        say(format!("upgrading the canary {canary}, and watching it for {time}"));
        self.touched = vec![canary];
        loop {
            let (path, sha256) = (self.path.clone(), self.sha256.clone());
            let probation_ms = Some(self.probation.as_millis() as u64);
            let reports = self
                .rollout
                .order(&self.touched, Action::Upgrade { path, sha256, probation_ms })
                .await?;
            rollout::all_agree(&reports)?;
            for (id, report) in reports {
                self.loaded.entry(id).or_insert(report);
            }
            self.rollout.watch(&baselines, watch, |report| report.sha256 == self.sha256).await?;
            // The others have served meanwhile, and may have left.
            let now = self.rollout.live.now().proxies();
            baselines.retain(|id, _| now.contains_key(id));
            let others = baselines.keys().filter(|id| !self.touched.contains(id)).count();
            if others == 0 {
                return Ok(());
            }
            say(format!("upgrading {} more, and watching all for {time}", count(others)));
            baselines.iter_mut().for_each(|(id, it)| it.start_at(&now[id]));
            self.touched = baselines.keys().cloned().collect();
        }
    }

    async fn keep(&mut self, format: Format) -> Result<Exit> {
        let keep = Action::Keep { sha256: self.sha256.clone() };
        let kept = self.rollout.order(&self.touched, keep).await?;
        let (mut rows, mut exit) = (Vec::new(), Exit::Done);
        // Those that have left the fleet since they loaded it are listed too.
        let mut all = self.loaded.clone();
        all.extend(self.rollout.live.now().proxies());
        for (id, report) in all {
            let has_missed = self.touched.contains(&id) && !kept.contains_key(&id);
            let error = kept.get(&id).and_then(rollout::error_in).or(has_missed.then_some(MISSED));
            let error = error
                .or((report.sha256 != self.sha256)
                    .then_some("it runs another library; upgrade again"));
            exit = exit.max(if error.is_some() { Exit::Attention } else { Exit::Done });
            rows.push(row(&id, &report, self.loaded.get(&id), error));
        }
        change::report_rows(&rows, true, format).map(|()| exit)
    }

    async fn undo(&mut self) -> Result<()> {
        say(format!("rolling back {}", count(self.touched.len())));
        let rollback = Action::Rollback { sha256: self.sha256.clone() };
        let mut reports = self.rollout.order(&self.touched, rollback).await?;
        if let Some(id) = self.touched.iter().find(|id| !reports.contains_key(*id)) {
            bail!("{id} has left the fleet");
        }
        reports.retain(|_, report| report.sha256 == self.sha256);
        rollout::all_agree(&reports)
    }
}

/// `swapped` is the report that came with the proxy's swap, if it made one.
fn row(id: &str, now: &Report, swapped: Option<&Report>, error: Option<&str>) -> Json {
    error.inspect(|error| output::complain(format!("{id}: {error}")));
    let answer =
        swapped.and_then(|it| it.outcome.as_ref()).filter(|it| it.changed).map(|it| &it.answer);
    let runs =
        json!({ "generation": now.generation, "version": now.version, "sha256": now.sha256 });
    match (error, answer) {
        (Some(error), _) => {
            json!({ "proxy": id, "outcome": "refused", "result": runs, "error": error })
        }
        (None, Some(answer)) => json!({ "proxy": id, "outcome": "done", "result": answer }),
        (None, None) => json!({ "proxy": id, "outcome": "untouched", "result": runs }),
    }
}

/// All at once, since this is for when things are bad.
pub async fn roll_back(
    fleet: Fleet,
    from: Option<String>,
    timeout: Duration,
    format: Format,
) -> Result<Exit> {
    let proxies = fleet.state().await?.proxies();
    ensure!(!proxies.is_empty(), NO_PROXY);
    let start = from.unwrap_or_default().to_ascii_lowercase();
    let mut hashes = proxies.values().map(|it| &it.sha256).filter(|it| it.starts_with(&start));
    let sha256 = hashes.next().context("no proxy runs a library with that hash")?.clone();
    // The others would go back to still older code.
    ensure!(
        hashes.all(|other| *other == sha256),
        "the proxies run different libraries; name the one to leave with --sha256, as `status` shows it"
    );
    let mut rollout = Rollout::open(&fleet, timeout).await?;
    let reports =
        rollout.order(&Vec::from_iter(proxies.into_keys()), Action::Rollback { sha256 }).await;
    rollout.close().await;
    let reports = reports?;
    let rows = reports.iter().map(|(id, it)| row(id, it, Some(it), rollout::error_in(it)));
    change::report_rows(&Vec::from_iter(rows), true, format)?;
    Ok(if rollout::all_agree(&reports).is_ok() { Exit::Done } else { Exit::Failed })
}
