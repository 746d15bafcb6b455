//! The services of the control thread. The logic's `ask` and the control socket reach the same
//! ones, with JSON in and out. Fields are only ever added.

use std::fs;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, OnceLock};
use std::time::{Duration, SystemTime};

use nix::sys::resource::{UsageWho, getrusage};
use nix::sys::time::TimeValLike;
use serde_json::{Value, json};

use super::names::Resolver;
use super::store::Store;
use crate::address;
use crate::upgrade::{Change, UpgraderHandle};
use crate::worker::Process;

/// Outcomes that the history of generations does not count, by their field in `status`.
static OUTCOMES: [(&str, AtomicU64); 4] = [
    ("upgrades_refused", AtomicU64::new(0)),
    ("rollbacks_refused", AtomicU64::new(0)),
    ("reloads_ok", AtomicU64::new(0)),
    ("reloads_refused", AtomicU64::new(0)),
];
static START_TIME: OnceLock<Duration> = OnceLock::new();

pub struct Services {
    pub process: Arc<Process>,
    pub upgrader: UpgraderHandle,
    pub resolver: Arc<Resolver>,
    pub store: Option<Arc<Store>>,
    /// Where the listeners are bound.
    pub addresses: Vec<String>,
}

impl Services {
    pub async fn call(self: &Arc<Self>, service: &str, request: &[u8]) -> Result<Value, String> {
        let order = || serde_json::from_slice(request).map_err(|e| format!("bad request: {e}"));
        let change = match service {
            "upgrade" => Change::Upgrade,
            "rollback" => Change::Rollback,
            "reload" => Change::Reload,
            "configure" => Change::Configure,
            "load_plugin" => Change::LoadPlugin,
            "unload_plugin" => Change::UnloadPlugin,
            "plugins" => return Ok(self.upgrader.plugins()),
            "generations" => return Ok(self.upgrader.generations()),
            "audit" => {
                self.process.audit.record(serde_json::from_slice(request).unwrap_or_default());
                return Ok(Value::Null);
            }
            "confirm" => return self.upgrader.confirm(&order()?).map(|()| json!({})),
            "resolve" => return self.resolve(request).await,
            _ if service.starts_with("kv_") => {
                let store = self.store.as_ref().ok_or("this process was started without --etcd")?;
                return store.call(service, request).await;
            }
            "status" => {
                // Counted on this thread, so that zero means that all earlier ones are answered.
                let (services, changes) = (self.clone(), self.upgrader.changes_under_way());
                // It may have to hash the configured library.
                let status = tokio::task::spawn_blocking(move || services.status(changes));
                return status.await.map_err(|error| error.to_string());
            }
            _ => return Err(format!("this shell has no service called {service:?}")),
        };
        let outcome = self.upgrader.submit(change, order()?).await;
        let field = format!("{service}s_{}", if outcome.is_ok() { "ok" } else { "refused" });
        if let Some((_, count)) = OUTCOMES.iter().find(|(name, _)| *name == field) {
            count.fetch_add(1, Relaxed);
        }
        outcome
    }

    async fn resolve(&self, request: &[u8]) -> Result<Value, String> {
        let request: Value = serde_json::from_slice(request).unwrap_or_default();
        let name = request["name"].as_str().ok_or("bad request: no name")?;
        let addresses: Vec<_> =
            self.resolver.resolve(name.into()).await?.iter().map(address::display).collect();
        Ok(json!({ "name": name, "addresses": addresses }))
    }

    fn status(&self, changes_under_way: u64) -> Value {
        let process = &self.process;
        let workers = || process.workers.iter();
        let mut status = self.upgrader.status();
        status.extend(OUTCOMES.iter().map(|(name, it)| ((*name).into(), it.load(Relaxed).into())));
        let start_time = START_TIME.get_or_init(|| {
            SystemTime::UNIX_EPOCH
                .elapsed()
                .unwrap_or_default()
                .saturating_sub(process.started.elapsed())
        });
        let usage = getrusage(UsageWho::RUSAGE_SELF).ok();
        let rest = json!({
            "logic_panics": process.panics.load(Relaxed),
            "changes_under_way": changes_under_way,
            "shell_version": env!("CARGO_PKG_VERSION"),
            "process_id": std::process::id(),
            "uptime_seconds": process.started.elapsed().as_secs(),
            "start_time_us": start_time.as_micros() as u64,
            "cpu_us": usage.map(|it| (it.user_time() + it.system_time()).num_microseconds()),
            "resident_bytes": resident_bytes(),
            "hostname": fs::read_to_string("/proc/sys/kernel/hostname").unwrap_or_default().trim(),
            "listeners": self.addresses,
            "workers": process.workers.len(),
            "connections": process.accepted(),
            "connections_by_worker": workers().map(|w| w.accepted.load(Relaxed)).collect::<Value>(),
            "max_connections": process.max_connections,
            "buffered_bytes": process.buffered_bytes(),
            "held_buffers": workers().map(|w| w.held_buffers.load(Relaxed)).sum::<usize>(),
        });
        status.extend(rest.as_object().cloned().unwrap_or_default());
        if let Some(state) = self.store.as_ref().map(|store| store.state()) {
            status.insert("etcd_leased".into(), state["leased"].clone());
            status.insert("etcd_trouble".into(), state["trouble"].clone());
        }
        status.into()
    }
}

fn resident_bytes() -> Option<u64> {
    let status = fs::read_to_string("/proc/self/status").ok()?;
    let size = status.lines().find_map(|line| line.strip_prefix("VmRSS:")?.strip_suffix("kB"))?;
    Some(size.trim().parse::<u64>().ok()? << 10)
}
