//! The audit log: one JSON object per line, written by a thread of its own.

use std::fs::File;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{self, Receiver, SyncSender};
use std::time::SystemTime;

use anyhow::{Context, Result};
use serde_json::{Map, Value};
use tracing::warn;

/// Entries beyond these are counted and dropped, so that a slow disk holds nobody up.
const QUEUED_ENTRIES: usize = 8192;

#[derive(Default)]
pub struct Audit {
    queue: Option<SyncSender<String>>,
    dropped: AtomicU64,
}

impl Audit {
    pub fn start(path: Option<PathBuf>) -> Result<Self> {
        let Some(path) = path else { return Ok(Self::default()) };
        // Without blocking, so that a pipe with no reader is an error and not a hang.
        open(&path, libc::O_NONBLOCK)
            .with_context(|| format!("cannot open the audit log {}", path.display()))?;
        let (queue, entries) = mpsc::sync_channel(QUEUED_ENTRIES);
        std::thread::Builder::new()
            .name("audit".into())
            .spawn(move || write_all(&path, &entries))?;
        Ok(Self { queue: Some(queue), ..Self::default() })
    }

    pub fn record(&self, fields: Value) {
        let Some(queue) = &self.queue else { return };
        let mut entry = Map::new();
        entry.insert(
            "time".into(),
            humantime::format_rfc3339_millis(SystemTime::now()).to_string().into(),
        );
        entry.extend(fields.as_object().cloned().unwrap_or_default());
        let dropped = self.dropped.swap(0, Relaxed);
        entry.extend((dropped > 0).then(|| ("dropped_before".into(), dropped.into())));
        if queue.try_send(format!("{}\n", Value::from(entry))).is_err() {
            self.dropped.fetch_add(dropped + 1, Relaxed);
        }
    }
}

fn open(path: &Path, flags: i32) -> std::io::Result<File> {
    File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)
}

/// The file is opened for each batch, so rotating it needs no signal.
fn write_all(path: &Path, entries: &Receiver<String>) {
    let mut failing = false;
    while let Ok(first) = entries.recv() {
        let batch: String =
            [first].into_iter().chain(entries.try_iter().take(QUEUED_ENTRIES)).collect();
        let written = open(path, 0).and_then(|mut file| file.write_all(batch.as_bytes()));
        if let (Err(error), false) = (&written, failing) {
            warn!("cannot write the audit log {}: {error}", path.display());
        }
        failing = written.is_err();
    }
}
