//! The terminal, taken over while `top` runs.

use console::{Term, truncate_str};

use crate::output;

const ENTER: &str = "\x1b[?1049h\x1b[?25l\x1b[HMeasuring. Ctrl-C quits.";
const LEAVE: &str = "\x1b[?25h\x1b[?1049l";

/// Dropping it gives the terminal back as it was.
pub struct Screen(Term);

impl Screen {
    pub fn open() -> Option<Self> {
        let term = Term::stdout();
        let capable = term.is_term() && std::env::var("TERM").is_ok_and(|name| name != "dumb");
        (capable && output::print(ENTER).is_ok()).then(|| Self(term))
    }

    pub fn height(&self) -> usize {
        self.0.size().0.into()
    }

    /// What to write so that `text` replaces the last frame, without wrapping or scrolling.
    pub fn fit(&self, text: &str) -> String {
        // A character in the last column would be erased with the rest of the line.
        let width = usize::from(self.0.size().1).saturating_sub(1).max(1);
        let lines = text.lines().take(self.height()).map(|line| truncate_str(line, width, "…"));
        format!("\x1b[H{}\x1b[J", lines.collect::<Vec<_>>().join("\x1b[K\n"))
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let _ = output::print(LEAVE);
    }
}
