//! The services of the control thread. The logic's `ask` and the control socket reach the same
//! ones, with JSON in and out. Fields are only ever added.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use serde_json::{Value, json};

use super::names::Resolver;
use crate::address;
use crate::upgrade::{Change, UpgraderHandle};
use crate::worker::Process;

pub struct Services {
    pub process: Arc<Process>,
    pub upgrader: UpgraderHandle,
    pub resolver: Arc<Resolver>,
    /// Where the listeners are bound.
    pub addresses: Vec<String>,
}

impl Services {
    pub async fn call(self: &Arc<Self>, service: &str, request: &[u8]) -> Result<Value, String> {
        let change = match service {
            "upgrade" => Change::Upgrade,
            "rollback" => Change::Rollback,
            "reload" => Change::Reload,
            "load_plugin" => Change::LoadPlugin,
            "unload_plugin" => Change::UnloadPlugin,
            "plugins" => return Ok(self.upgrader.plugins()),
            "generations" => return Ok(self.upgrader.generations()),
            "audit" => {
                self.process.audit.record(serde_json::from_slice(request).unwrap_or_default());
                return Ok(Value::Null);
            }
            "resolve" => return self.resolve(request).await,
            "status" => {
                // It may have to hash the configured library.
                let services = self.clone();
                let status = tokio::task::spawn_blocking(move || services.status());
                return status.await.map_err(|error| error.to_string());
            }
            _ => return Err(format!("this shell has no service called {service:?}")),
        };
        let order = serde_json::from_slice(request).map_err(|e| format!("bad request: {e}"))?;
        self.upgrader.submit(change, order).await
    }

    async fn resolve(&self, request: &[u8]) -> Result<Value, String> {
        let request: Value = serde_json::from_slice(request).unwrap_or_default();
        let name = request["name"].as_str().ok_or("bad request: no name")?;
        let addresses: Vec<_> =
            self.resolver.resolve(name.into()).await?.iter().map(address::display).collect();
        Ok(json!({ "name": name, "addresses": addresses }))
    }

    fn status(&self) -> Value {
        let process = &self.process;
        let workers = || process.workers.iter();
        let mut status = self.upgrader.status();
        let rest = json!({
            "logic_panics": process.panics.load(Relaxed),
            "shell_version": env!("CARGO_PKG_VERSION"),
            "process_id": std::process::id(),
            "uptime_seconds": process.started.elapsed().as_secs(),
            "listeners": self.addresses,
            "workers": process.workers.len(),
            "connections": process.accepted(),
            "connections_by_worker": workers().map(|w| w.accepted.load(Relaxed)).collect::<Value>(),
            "max_connections": process.max_connections,
            "buffered_bytes": process.buffered_bytes(),
            "held_buffers": workers().map(|w| w.held_buffers.load(Relaxed)).sum::<usize>(),
        });
        status.extend(rest.as_object().cloned().unwrap_or_default());
        status.into()
    }
}
