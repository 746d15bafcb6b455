//! All that reaches the terminal. Text from elsewhere is made printable on its way through here.

mod cell;
mod table;

use std::fmt::Write as _;
use std::io::{ErrorKind, Write};
use std::time::Duration;

use anyhow::{Context, Result};
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

pub use self::cell::Kind;
pub use self::table::{Column, table};
use crate::text::{printable, steers};

#[derive(Clone, Copy, PartialEq)]
pub enum Format {
    Tables,
    Json,
}

/// Returns whether anyone still reads. A closed pipe, as after `head`, is no failure.
pub fn write(text: &str) -> Result<bool> {
    let mut out = std::io::stdout().lock();
    match out.write_all(text.as_bytes()).and_then(|()| out.flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(false),
        other => other.map(|()| true).context("cannot write the output"),
    }
}

/// For text that is printable already.
pub fn print(text: &str) -> Result<()> {
    write(text).map(drop)
}

pub fn print_json(value: &serde_json::Value) -> Result<()> {
    print(&(json(value) + "\n"))
}

/// JSON on one line. Beyond what JSON demands, it escapes all that could steer a terminal.
pub fn json(value: &serde_json::Value) -> String {
    let mut line = String::new();
    for c in value.to_string().chars() {
        let _ =
            if steers(c) { write!(line, "\\u{:04x}", u32::from(c)) } else { line.write_char(c) };
    }
    line
}

pub fn complain(cause: impl AsRef<str>) {
    remark("error", cause);
}

pub fn remark(label: &str, text: impl AsRef<str>) {
    let _ = writeln!(std::io::stderr(), "{label}: {}", printable(text.as_ref()));
}

/// A bar on standard error, if that is a terminal. It goes away when it is dropped.
pub fn progress(steps: usize, doing: &str) -> ProgressBar {
    let style = ProgressStyle::with_template("{spinner} {prefix} {bar:24} {pos}/{len} {wide_msg}");
    let bar = ProgressBar::new(steps as u64)
        .with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()))
        .with_prefix(doing.to_owned())
        .with_finish(ProgressFinish::AndClear);
    if !bar.is_hidden() {
        bar.enable_steady_tick(Duration::from_millis(100));
    }
    bar
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn json_steers_no_terminal_and_loses_nothing() {
        let value = serde_json::json!({ "key": "é\u{1b}\u{7f}\u{9b}\u{202e}" });
        assert_eq!(json(&value), r#"{"key":"é\u001b\u007f\u009b\u202e"}"#);
        assert_eq!(serde_json::from_str::<serde_json::Value>(&json(&value)).unwrap(), value);
    }
}
