//! A thread that works until it is told to stop.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::JoinHandle;

use anyhow::{Result, anyhow};

pub struct Background<T> {
    stop: StopOnDrop,
    thread: JoinHandle<Result<T>>,
}

struct StopOnDrop(Arc<AtomicBool>);

impl Drop for StopOnDrop {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl<T: Default + Send + 'static> Background<T> {
    /// Calls `step` again and again, with the findings so far.
    pub fn repeat(mut step: impl FnMut(&mut T) -> Result<()> + Send + 'static) -> Self {
        let stopped = Arc::new(AtomicBool::new(false));
        let stop = StopOnDrop(stopped.clone());
        let thread = std::thread::spawn(move || {
            let mut findings = T::default();
            while !stopped.load(Relaxed) {
                step(&mut findings)?;
            }
            Ok(findings)
        });
        Self { stop, thread }
    }

    pub fn finish(self) -> Result<T> {
        drop(self.stop);
        self.thread.join().map_err(|_| anyhow!("a background client has failed"))?
    }
}
