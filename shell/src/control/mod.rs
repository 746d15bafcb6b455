//! The control thread: everything that is not the data path. It works when the logic does not.

pub mod listeners;
mod names;
mod services;
pub mod socket;
#[cfg_attr(not(feature = "etcd"), path = "no_store.rs")]
mod store;

use std::path::Path;
use std::sync::Arc;

use anyhow::Result;
use respool_abi::ConnId;
use respool_config::Period;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc::UnboundedReceiver;
use tokio::task::JoinSet;
use tracing::{info, warn};

use self::listeners::Listener;
use self::names::Resolver;
use self::services::Services;
use self::store::Store;
use crate::config::StoreConfig;
use crate::upgrade::UpgraderHandle;
use crate::worker::{Mail, Process};

/// What a worker sends to the control thread.
pub enum Request {
    Ask { worker: usize, token: u64, service: String, request: Vec<u8> },
    Resolve { worker: usize, conn: ConnId, name: String },
    Panicked,
    ReturnMemory,
    WorkerStopped,
}

/// Serves until a signal says to stop and the workers have finished, or `stop_timeout` has passed.
pub fn run(
    process: Arc<Process>,
    listeners: Vec<Listener>,
    state_dir: &Path,
    upgrader: UpgraderHandle,
    store: Option<StoreConfig>,
    requests: UnboundedReceiver<Request>,
    stop_timeout: Period,
) -> Result<()> {
    let mut runtime = tokio::runtime::Builder::new_current_thread();
    let runtime = runtime.enable_all().thread_name("blocking").build()?;
    let addresses = listeners.iter().map(|listener| listener.address.clone()).collect();
    let resolver = Arc::new(Resolver::default());
    let outcome = runtime.block_on(async {
        let store = store.map(Store::start);
        let services = Arc::new(Services { process, upgrader, resolver, store, addresses });
        let outcome = serve(services.clone(), listeners, state_dir, requests, stop_timeout).await;
        if let Some(store) = &services.store {
            store.leave().await;
        }
        outcome
    });
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

async fn serve(
    services: Arc<Services>,
    listeners: Vec<Listener>,
    state_dir: &Path,
    requests: UnboundedReceiver<Request>,
    stop_timeout: Period,
) -> Result<()> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    tokio::spawn(socket::serve(socket::bind(state_dir)?, services.clone()));
    let workers_stopped = tokio::spawn(answer_workers(services.clone(), requests));
    let mut accepting = JoinSet::new();
    for (index, listener) in listeners.into_iter().enumerate() {
        info!(address = listener.address, "listening");
        accepting.spawn(listener.accept_all(index as u32, services.process.clone())?);
    }
    let (workers, state_dir) = (services.process.workers.len(), state_dir.display());
    info!(version = env!("CARGO_PKG_VERSION"), workers, %state_dir, "ready");

    loop {
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => {
                let services = services.clone();
                // The upgrader logs the outcome.
                tokio::spawn(async move { services.call("reload", br#"{"by":"SIGHUP"}"#).await });
            }
        }
    }

    info!("stopping: finishing the work in flight");
    accepting.shutdown().await;
    services.process.workers.iter().for_each(|worker| worker.send(Mail::Stop));
    tokio::select! {
        _ = workers_stopped => info!("stopped"),
        _ = tokio::time::sleep(stop_timeout.0) => warn!("stopped at stop_timeout, with work in flight"),
        _ = terminate.recv() => warn!("stopped by a second signal, with work in flight"),
        _ = interrupt.recv() => warn!("stopped by a second signal, with work in flight"),
    }
    Ok(())
}

/// Returns when every worker has stopped.
async fn answer_workers(services: Arc<Services>, mut requests: UnboundedReceiver<Request>) {
    let mut running = services.process.workers.len();
    while running > 0
        && let Some(request) = requests.recv().await
    {
        match request {
            Request::Ask { worker, token, service, request } => {
                let services = services.clone();
                tokio::spawn(async move {
                    let answer = services.call(&service, &request).await;
                    let result = answer.map(|answer| answer.to_string().into_bytes());
                    services.process.workers[worker].send(Mail::Answer { token, result });
                });
            }
            Request::Resolve { worker, conn, name } => {
                let services = services.clone();
                tokio::spawn(async move {
                    let addresses =
                        services.resolver.resolve(name).await.map_err(std::io::Error::other);
                    services.process.workers[worker].send(Mail::Resolved { conn, addresses });
                });
            }
            Request::Panicked => services.upgrader.notice_panic(),
            Request::ReturnMemory => _ = tokio::task::spawn_blocking(crate::system::return_memory),
            Request::WorkerStopped => running -= 1,
        }
    }
}
