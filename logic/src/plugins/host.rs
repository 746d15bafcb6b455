//! What a plugin can ask for during a step.

use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Level, PluginHost, SharedRecord};

use super::Plugin;
use crate::context::Context;
use crate::metrics::Family;

const EVENTS: Family =
    Family::counter("respool_plugin_events_total", &["plugin", "name"], "What plugins count.");
const MAX_LOG_BYTES: usize = 4096;
const MAX_NAME_BYTES: usize = 256;
/// A value is copied whole each time that it is read.
const MAX_VALUE_BYTES: usize = 1 << 20;
/// Of all that one plugin keeps, so that it cannot crowd out the logic's own records.
const MAX_KEPT_BYTES: u64 = 16 << 20;
const RECORD_OVERHEAD_BYTES: usize = 64;

pub struct Services<'c, 'a, 's> {
    pub cx: &'c mut Context<'a, 's>,
    pub plugin: &'a Plugin,
}

impl Services<'_, '_, '_> {
    fn record(&self, name: &str) -> String {
        // Its form is the plugin's, so it holds no version of the state in use.
        format!("~plugins/{}/{name}", self.plugin.name)
    }
}

impl PluginHost for Services<'_, '_, '_> {
    fn log(&mut self, level: Level, message: &str) {
        let message = &message[..message.floor_char_boundary(MAX_LOG_BYTES)];
        self.cx.shell.log(level, &format!("plugin {}: {message}", self.plugin.name));
    }

    fn count(&mut self, name: &str, amount: u64) {
        EVENTS.with(self.cx, &[&self.plugin.name, name]).add(amount);
    }

    fn load(&mut self, name: &str) -> SharedRecord {
        let record = self.record(name);
        self.cx.shell.get_shared(&record)
    }

    fn store(&mut self, name: &str, bytes: &[u8], if_revision: u64) -> Result<bool, String> {
        if name.len() > MAX_NAME_BYTES || bytes.len() > MAX_VALUE_BYTES {
            return Err(
                "a plugin keeps values of at most 1 MiB, under names of at most 256 bytes".into()
            );
        }
        let (record, total) = (self.record(name), format!("plugins/{}", self.plugin.name));
        let shell = &mut *self.cx.shell;
        let old = shell.get_shared(&record);
        if old.revision != if_revision {
            return Ok(false);
        }
        let cost = |bytes: &[u8]| match bytes.len() {
            0 => 0,
            length => (name.len() + length + RECORD_OVERHEAD_BYTES) as i64,
        };
        let growth = cost(bytes) - cost(&old.bytes);
        let full = "the plugin keeps 16 MiB already, or the proxy has no room left";
        let total = shell.cells(&total, 1).first().ok_or(full)?;
        if growth > 0 && total.load(Relaxed).wrapping_add_signed(growth) > MAX_KEPT_BYTES {
            return Err(full.into());
        }
        if shell.put_shared(&record, bytes, Some(if_revision)) {
            total.fetch_add(growth as u64, Relaxed);
            return Ok(true);
        }
        // Unless another worker has got in between, trying again would fail for ever.
        if shell.get_shared(&record).revision == if_revision { Err(full.into()) } else { Ok(false) }
    }
}
