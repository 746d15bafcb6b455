//! The life cycle of generations: prepare, swap, watch, roll back. A reload is a swap to the
//! same code with new settings, and so is a change of plugins, which makes them all
//! or nothing too.
//!
//! Changes run one at a time on a thread of their own, since they block.

mod builtin;
mod configure;
mod history;
mod loader;
mod plan;
mod plugins;
mod probation;
pub mod probe;
pub mod trust;

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use serde::Deserialize;
use serde_json::{Map, Value, json};
use tokio::sync::oneshot;
use tracing::{error, info, warn};

use self::history::{History, RestartCheck};
use self::loader::Code;
pub use self::loader::Loader;
pub use self::plan::{Generation, Plan};
use self::plugins::Plugins;
use self::probation::Probation;
use crate::config::{Config, Fixed, Flags, Loading};
use crate::logging::printable;
use crate::shared::lock;
use crate::worker::{Barrier, Mail, Process, SwapOrder};

const PANICS_TO_ROLL_BACK: u64 = 3;
const MAX_QUEUED_CHANGES: usize = 32;
const MAX_PATH_BYTES: usize = 4096;

#[derive(Clone, Copy)]
pub enum Change {
    Upgrade,
    Rollback,
    Reload,
    Configure,
    LoadPlugin,
    UnloadPlugin,
}

#[derive(Deserialize, Default)]
#[serde(default)]
pub struct Order {
    path: Option<PathBuf>,
    /// What the file's hash must be.
    sha256: Option<String>,
    /// Of a plugin.
    name: String,
    by: String,
    force: bool,
    /// The upgrade is rolled back unless it is confirmed within this time.
    probation_ms: Option<u64>,
    /// A supplement's origin and text. With none, the running ones stay.
    config: Option<(String, String)>,
    notes: BTreeMap<String, String>,
    shown: Map<String, Value>,
    /// Return to the text and secrets that ran before the transient ones.
    restore: bool,
    /// Only say whether it would be accepted.
    check: bool,
    /// A restart is not to use it.
    transient: bool,
}

enum Job {
    Change(Change, Box<Order>, oneshot::Sender<Result<Value, String>>),
    CountPanics,
}

/// What the upgrader shows to other threads.
struct Published {
    history: Mutex<History>,
    restart: Mutex<RestartCheck>,
    probation: Probation,
}

impl Published {
    fn restart_loads(&self) -> Option<String> {
        let history = lock(&self.history);
        let (rules, current) = (history.rules.clone(), history.current.clone());
        drop(history);
        lock(&self.restart).differs(&rules, &current.code.sha256)
    }
}

pub struct UpgraderHandle {
    jobs: mpsc::SyncSender<Job>,
    unanswered: AtomicU64,
    published: Arc<Published>,
}

impl UpgraderHandle {
    pub async fn submit(&self, change: Change, order: Order) -> Result<Value, String> {
        let (answer, answered) = oneshot::channel();
        let queued = self.jobs.try_send(Job::Change(change, order.into(), answer));
        queued.map_err(|_| format!("{MAX_QUEUED_CHANGES} changes are waiting already"))?;
        self.unanswered.fetch_add(1, Relaxed);
        let outcome = answered.await;
        self.unanswered.fetch_sub(1, Relaxed);
        outcome.map_err(|_| "the upgrade thread has stopped")?
    }

    pub fn changes_under_way(&self) -> u64 {
        self.unanswered.load(Relaxed)
    }

    pub fn confirm(&self, order: &Order) -> Result<(), String> {
        self.published.probation.confirm(order.probation_ms)
    }

    pub fn notice_panic(&self) {
        // With a full queue nothing is lost, as panics are counted after every job.
        let _ = self.jobs.try_send(Job::CountPanics);
    }

    pub fn generations(&self) -> Value {
        lock(&self.published.history).generations()
    }

    pub fn plugins(&self) -> Value {
        let history = lock(&self.published.history);
        history.plugins.describe(&history.rules)
    }

    /// This may block on the file system.
    pub fn status(&self) -> Map<String, Value> {
        let restart_loads = self.published.restart_loads();
        let mut status = lock(&self.published.history).status();
        status.insert("logic_differs_from_config".into(), restart_loads.is_some().into());
        status.insert("restart_loads".into(), restart_loads.into());
        let on_probation = self.published.probation.time_left().is_some();
        status.insert("logic_on_probation".into(), on_probation.into());
        status
    }
}

pub struct Upgrader {
    process: Arc<Process>,
    loader: Loader,
    flags: Flags,
    fixed: Fixed,
    rules: Loading,
    current: Plan,
    previous: Option<Plan>,
    /// What was `previous` before an upgrade on probation, and is again if that is undone.
    displaced: Option<Plan>,
    /// What ran before, while a transient config does.
    lasting: Option<Plan>,
    last_number: u64,
    /// Until when panics roll the current generation back.
    watch_until: Option<Instant>,
    published: Arc<Published>,
}

impl Upgrader {
    pub fn spawn(
        process: Arc<Process>,
        loader: Loader,
        current: Plan,
        config: Config,
        flags: Flags,
    ) -> Result<UpgraderHandle> {
        let Config { fixed, loading: rules, .. } = config;
        let first = &current.generation;
        info!(version = first.version(), path = first.code.path, "loaded the logic");
        let history = Mutex::new(History::new(&current, rules.clone()));
        let (restart, probation) = Default::default();
        let published = Arc::new(Published { history, restart, probation });
        let (jobs, queue) = mpsc::sync_channel(MAX_QUEUED_CHANGES);
        let handle = UpgraderHandle { jobs, unanswered: 0.into(), published: published.clone() };
        let (previous, last_number, watch_until) = (None, 1, None);
        let upgrader = Self {
            process,
            loader,
            flags,
            fixed,
            rules,
            current,
            previous,
            displaced: None,
            lasting: None,
            last_number,
            watch_until,
            published,
        };
        let thread = std::thread::Builder::new().name("upgrade".into());
        thread.spawn(move || upgrader.serve(&queue))?;
        Ok(handle)
    }

    fn serve(mut self, queue: &mpsc::Receiver<Job>) {
        loop {
            match queue.recv_timeout(self.published.probation.time_left().unwrap_or(Duration::MAX))
            {
                Ok(job) => self.run(job),
                Err(mpsc::RecvTimeoutError::Timeout) => {}
                Err(mpsc::RecvTimeoutError::Disconnected) => return,
            }
            if self.published.probation.has_run_out() {
                self.roll_back_unasked("the shell, as the upgrade was not confirmed".into(), true);
            }
        }
    }

    fn run(&mut self, job: Job) {
        if let Job::Change(change, order, answer) = job {
            let (name, outcome) = match change {
                Change::Upgrade => ("upgrade", self.upgrade(&order)),
                Change::Rollback => ("rollback", self.roll_back(&order, self.is_on_probation())),
                Change::Reload => ("reload", self.reload(&order)),
                Change::Configure if order.check => ("config check", self.configure(&order)),
                Change::Configure => ("config change", self.configure(&order)),
                Change::LoadPlugin => ("plugin load", self.load_plugin(&order)),
                Change::UnloadPlugin => ("plugin unload", self.unload_plugin(&order)),
            };
            let outcome = outcome.map_err(|cause| format!("{name} refused: {cause:#}"));
            if let Err(cause) = &outcome {
                warn!(by = order.by, "{}", printable(cause));
            }
            self.audit(name, &order, outcome.as_ref().err());
            let _ = answer.send(outcome);
        }
        self.roll_back_if_panicking();
    }

    /// A relative path is in the first of `library_dirs`.
    fn path_in(&self, order: &Order) -> Result<Option<PathBuf>> {
        let dir = self.rules.library_dirs.first().context("library_dirs is empty")?;
        if order.path.as_ref().is_some_and(|path| path.as_os_str().len() > MAX_PATH_BYTES) {
            bail!("the path is too long");
        }
        Ok(order.path.as_ref().map(|path| dir.join(path)))
    }

    fn upgrade(&mut self, order: &Order) -> Result<Value> {
        let path = self.path_in(order)?.or_else(|| self.rules.configured_logic());
        let path = path
            .context("the built-in logic is running and no library is configured; give a path")?;
        let swapped = self.load_and_swap(&path, order).inspect_err(|cause| {
            lock(&self.published.history).refused(&path, &order.by, format!("{cause:#}"));
        });
        let (plan, pause_us) = swapped.with_context(|| path.display().to_string())?;

        self.last_number = plan.generation.number;
        self.published.probation.set(order.probation_ms);
        self.watch_until = Some(Instant::now() + self.rules.rollback_window.0);
        lock(&self.published.history).upgraded(plan.generation.clone(), &order.by, pause_us);
        let previous = std::mem::replace(&mut self.current, plan);
        let no_way_back = self.check_state(&previous.generation.code).err();
        self.displaced = self.previous.replace(previous).filter(|_| order.probation_ms.is_some());
        let warning = no_way_back.map(|cause| format!("a rollback is not possible: {cause}"));
        Ok(self.report("upgraded", order, pause_us, warning))
    }

    fn load_and_swap(&mut self, path: &Path, order: &Order) -> Result<(Plan, u64)> {
        let Plan { settings, plugins, .. } = &self.current;
        let code = self.loader.load(
            path,
            order.sha256.as_deref(),
            &self.rules,
            settings,
            &plugins.all(),
        )?;
        let plan = self.current.with_code_of(Generation::new(self.last_number + 1, code));
        let pause_us = self.swap(&plan, order.force)?;
        Ok((plan, pause_us))
    }

    fn is_on_probation(&self) -> bool {
        self.published.probation.time_left().is_some()
    }

    fn roll_back(&mut self, order: &Order, is_unconfirmed: bool) -> Result<Value> {
        let previous = self.previous.clone().context("there is no previous generation")?;
        let with_newest = self.current.with_code_of(previous.generation.clone());
        let (plan, warning) = match with_newest.start(probe::TRIAL) {
            Ok(_) => (with_newest, None),
            Err(cause) => {
                let warning = "it runs with the last config that it accepted, and its plugins, not the newest";
                let plugins = previous.plugins.with_retired(&self.current.plugins).into();
                (Plan { plugins, ..previous }, Some(format!("{warning}: {cause}")))
            }
        };
        let name = format!("generation {}", plan.generation.number);
        let pause_us = self.swap(&plan, order.force).context(name)?;
        let earlier = self.displaced.take().filter(|_| is_unconfirmed);
        let number = earlier.as_ref().map(|it| it.generation.number);
        lock(&self.published.history).rolled_back(
            plan.generation.clone(),
            number,
            &order.by,
            pause_us,
        );
        (self.current, self.previous, self.watch_until) = (plan, earlier, None);
        self.published.probation.set(None);
        Ok(self.report("rolled back", order, pause_us, warning))
    }

    fn roll_back_if_panicking(&mut self) {
        let panics = self.current.generation.panics.load(Relaxed);
        if panics < PANICS_TO_ROLL_BACK || self.watch_until.is_none_or(|end| Instant::now() > end) {
            return;
        }
        self.roll_back_unasked(format!("the shell, after {panics} panics"), self.is_on_probation());
    }

    fn roll_back_unasked(&mut self, by: String, is_unconfirmed: bool) {
        // Forced, as faulty code may also fail to park.
        let order = Order { by, force: true, ..Order::default() };
        let failure =
            self.roll_back(&order, is_unconfirmed).err().map(|cause| format!("{cause:#}"));
        failure
            .iter()
            .for_each(|cause| error!("the automatic rollback failed: {}", printable(cause)));
        self.audit("rollback", &order, failure.as_ref());
    }

    fn audit(&self, event: &str, order: &Order, refusal: Option<&String>) {
        let now = &self.current.generation;
        let mut entry = json!({ "event": event, "by": order.by, "error": refusal, "generation": now.number, "sha256": now.code.sha256 });
        if event.starts_with("plugin") {
            entry["plugins"] = self.current.plugins.describe(&self.rules);
        }
        self.process.audit.record(entry);
    }

    fn load_plugin(&mut self, order: &Order) -> Result<Value> {
        let path = self.path_in(order)?.context("no path is given")?;
        let mut plugins = Plugins::clone(&self.current.plugins);
        let name = plugins.load(&mut self.loader, &self.rules, &path, &order.by)?;
        let plan = Plan { plugins: plugins.into(), ..self.current.clone() };
        plan.try_in_child(&self.loader, &self.rules).with_context(|| path.display().to_string())?;
        self.change_plugins(plan, "loaded a plugin", name, order)
    }

    fn unload_plugin(&mut self, order: &Order) -> Result<Value> {
        let mut plugins = Plugins::clone(&self.current.plugins);
        plugins.unload(&order.name)?;
        let plan = Plan { plugins: plugins.into(), ..self.current.clone() };
        self.change_plugins(plan, "unloaded a plugin", &order.name, order)
    }

    fn change_plugins(
        &mut self,
        plan: Plan,
        event: &str,
        name: &str,
        order: &Order,
    ) -> Result<Value> {
        let pause_us = self.swap(&plan, false)?;
        self.current = plan;
        info!(name, pause_us, by = order.by, "{event}");
        Ok(json!({ "name": name, "pause_us": pause_us }))
    }

    /// Refuses code that could not read the work in flight, or any live record however old.
    fn check_state(&self, code: &Code) -> Result<()> {
        let new = &code.library.description;
        let mut versions = self.process.state_versions();
        versions.insert(self.current.generation.code.library.description.writes_state);
        match versions.into_iter().find(|&version| !new.reads_state(version)) {
            Some(version) => bail!(
                "it reads state versions {} to {}, and state of version {version} is in use",
                new.reads_state_from,
                new.reads_state_to,
            ),
            None => Ok(()),
        }
    }

    /// Moves every worker to `plan`, or none. Returns the longest pause of a worker.
    fn swap(&self, plan: &Plan, force: bool) -> Result<u64> {
        let code = &plan.generation.code;
        self.check_state(code)?;
        let plugins = plan.plugins.all();
        self.loader.fault_in(&code.sha256);
        plugins.iter().filter(|it| !it.retired).for_each(|it| self.loader.fault_in(&it.sha256));
        probe::exercise(&code.library, &plan.settings, &plugins)?;
        let workers = &self.process.workers;
        let start = |worker| plan.start(self.process.placement(worker));
        let instances: Result<Vec<_>, _> = (0..workers.len()).map(start).collect();
        let instances = instances.map_err(|cause| anyhow!("{}{cause}", probe::REJECTS_CONFIG))?;

        let timeout = self.rules.swap_timeout.0;
        let barrier = Arc::new(Barrier::new(workers.len(), timeout));
        let (sender, reports) = mpsc::channel();
        for (worker, instance) in workers.iter().zip(instances) {
            let (plan, barrier, reports) = (plan.clone(), barrier.clone(), sender.clone());
            worker.send(Mail::Swap(SwapOrder { plan, instance, force, barrier, reports }));
        }
        drop(sender);
        // Sleeping on the reports, not the barrier, keeps this thread off the CPU at the commit.
        let reports: Vec<_> = std::iter::from_fn(|| reports.recv_timeout(timeout).ok()).collect();
        barrier.verdict().map_err(|cause| anyhow!(cause))?;
        let mut history = lock(&self.published.history);
        (history.plugins, history.supplement) = (plan.plugins.clone(), plan.supplement.clone());
        let pause = reports.iter().map(|report| report.pause).max().unwrap_or(Duration::ZERO);
        Ok(if reports.len() == workers.len() { pause } else { timeout }.as_micros() as u64)
    }

    fn report(&self, event: &str, order: &Order, pause_us: u64, warning: Option<String>) -> Value {
        let now = &self.current.generation;
        let (generation, version, sha256) = (now.number, now.version(), &now.code.sha256);
        info!(generation, version, sha256, pause_us, by = order.by, "{event}");
        let mut report = json!({
            "generation": generation, "version": version, "sha256": sha256, "pause_us": pause_us,
        });
        if let Some(other) = self.published.restart_loads() {
            report["restart_loads"] = other.into();
        }
        if let Some(warning) = warning {
            warn!("{}", printable(&warning));
            report["warning"] = warning.into();
        }
        report
    }
}
