//! Disables a plugin that keeps panicking. The count is shared by all workers, outlives swaps,
//! and starts again when the plugin is loaded again.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{Host, Level, Shell};

use super::Plugin;
use crate::context::Context;
use crate::metrics::Family;

const ALL_PANICS: Family =
    Family::counter("respool_plugin_panics_total", &["plugin"], "Panics in plugins.");
const PANICS_TO_DISABLE: u64 = 5;
const WINDOW_US: u64 = 60_000_000;

/// The cells. The last ones hold the times of the latest panics.
const DISABLED: usize = 0;
const PANICS: usize = 1;
const TIMES: usize = 2;
const KEPT_TIMES: u64 = PANICS_TO_DISABLE - 1;

impl Plugin {
    fn cell(&self, shell: &mut Shell, index: usize) -> Option<&'static AtomicU64> {
        let find = || shell.cells(&format!("plugin/{}", self.serial), TIMES + KEPT_TIMES as usize);
        self.cells.get_or_init(find).get(index)
    }

    pub fn is_disabled(&self, shell: &mut Shell) -> bool {
        self.cell(shell, DISABLED).is_some_and(|cell| cell.load(Relaxed) != 0)
    }

    pub fn panics(&self, shell: &mut Shell) -> u64 {
        self.cell(shell, PANICS).map_or(0, |cell| cell.load(Relaxed))
    }

    pub fn note_panic(&self, cx: &mut Context, message: &str) {
        ALL_PANICS.with(cx, &[&self.name]).add(1);
        let (shell, now_us) = (&mut *cx.shell, cx.now_us);
        shell.log(Level::Error, &format!("plugin {}: {message}", self.name));
        let earlier = self.cell(shell, PANICS).map_or(0, |cell| cell.fetch_add(1, Relaxed));
        let oldest = self.cell(shell, TIMES + (earlier % KEPT_TIMES) as usize);
        let oldest_us = oldest.map_or(0, |cell| cell.swap(now_us, Relaxed));
        if earlier >= KEPT_TIMES
            && now_us.saturating_sub(oldest_us) < WINDOW_US
            && self.cell(shell, DISABLED).is_some_and(|cell| cell.swap(1, Relaxed) == 0)
        {
            let why = format!("{PANICS_TO_DISABLE} panics within a minute");
            shell.log(Level::Error, &format!("plugin {} is disabled after {why}", self.name));
        }
    }
}
