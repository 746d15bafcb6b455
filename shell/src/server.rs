//! Starts the threads, and stops them.

use std::sync::Arc;

use anyhow::{Context, Result};

use crate::audit::Audit;
use crate::config::{Config, Flags, Supplement};
use crate::control::listeners::Listener;
use crate::state_dir::StateDir;
use crate::upgrade::{Loader, Plan, Upgrader};
use crate::worker::{Process, Worker};
use crate::{control, logging, system};

pub fn run(flags: Flags) -> Result<()> {
    let mut config = Config::load(&flags, &Supplement::default())?;
    let fixed = config.fixed.clone();
    let max_connections = system::raise_file_limit(fixed.workers);
    system::keep_large_blocks_mapped();
    let _logs = logging::start(fixed.log_format, fixed.log_level);

    let listeners = Listener::bind_all(&fixed.listeners)?;
    let state_dir = StateDir::claim(&fixed.state_dir)?;
    let mut loader = Loader::new(state_dir.copies());
    let kept = plan_as_last_time(&flags, &state_dir, &mut loader).unwrap_or_else(|cause| {
        let cause = format!("{cause:#}");
        tracing::warn!("not starting with the last config: {}", logging::printable(&cause));
        None
    });
    let plan =
        kept.map_or_else(|| Plan::first(&mut loader, &mut config, Supplement::default()), Ok)?;

    let (requests, request_queue) = tokio::sync::mpsc::unbounded_channel();
    let (process, loops) =
        Process::new(fixed.workers, max_connections, Audit::start(fixed.audit_log)?, requests)?;
    let process = Arc::new(process);
    for (index, event_loop) in loops.into_iter().enumerate() {
        let worker = Worker::new(index, event_loop, process.clone(), plan.clone())?;
        let thread = std::thread::Builder::new().name(format!("worker-{index}"));
        let cpu = fixed.worker_cpus.get(index).copied();
        let work = move || {
            if let Some(Err(cause)) = cpu.map(system::pin_this_thread) {
                tracing::warn!(worker = index, "cannot keep to its CPU: {cause}");
            }
            worker.run();
        };
        thread.spawn(work).context("cannot start a worker")?;
    }

    let (store, stop_timeout) = (config.store.take(), fixed.stop_timeout);
    let upgrader = Upgrader::spawn(process.clone(), loader, plan, config, flags)?;
    control::run(process, listeners, &state_dir.path, upgrader, store, request_queue, stop_timeout)
}

fn plan_as_last_time(
    flags: &Flags,
    state_dir: &StateDir,
    loader: &mut Loader,
) -> Result<Option<Plan>> {
    let Some(fleet) = &flags.fleet else { return Ok(None) };
    let plan = |kept| Plan::first(loader, &mut Config::load(flags, &kept)?, kept);
    Supplement::kept_in(&state_dir.path, fleet)?.map(plan).transpose()
}

/// `--check`: all that a start would check, short of binding and serving.
pub fn check(flags: &Flags) -> Result<()> {
    let mut config = Config::load(flags, &Supplement::default())?;
    // Not the real state folder, which a running proxy may hold.
    let name = format!("respool-check-{:016x}", fastrand::u64(..));
    let scratch = StateDir::claim(&std::env::temp_dir().join(name))?;
    let plan = Plan::first(&mut Loader::new(scratch.copies()), &mut config, Supplement::default());
    let _ = std::fs::remove_dir_all(&scratch.path);
    let version = plan?.generation.code.library.description.version.clone();
    let origin =
        flags.config.as_ref().map_or("the command line".into(), |file| file.to_string_lossy());
    println!("{origin} is valid for logic {version}");
    Ok(())
}
