//! Entries for the audit log, which the shell writes. None holds a key, a value or a password.

use std::sync::atomic::Ordering::Relaxed;

use respool_abi::{ConnId, Host};
use serde_json::{Value, json};

use crate::context::Context;
use crate::metrics::Family;
use crate::tenants::meters::Rate;

/// The token of the shell's answers, which nobody waits for.
pub const TOKEN: u64 = 1;
/// Any client can cause denials without end. Past this rate they are only counted.
const DENIALS: Rate = Rate::new(200, 1000);
const DENIED: Family = Family::counter(
    "respool_denials_total",
    &["event", "reason"],
    "Failed logins and refused rights.",
);

pub fn record(cx: &mut Context, conn: ConnId, event: &str, mut entry: Value) {
    entry["event"] = event.into();
    entry["client"] = cx.shell.conn_info(conn).unwrap_or_default().peer.as_str().into();
    cx.shell.ask("audit", TOKEN, entry.to_string().as_bytes());
}

pub fn denial(
    cx: &mut Context,
    conn: ConnId,
    event: &str,
    user: Option<&str>,
    command: &str,
    reason: &str,
) {
    DENIED.with(cx, &[event, reason]).add(1);
    let [full_at, skipped] = cx.shell.cells("audit", 2) else { return };
    if !DENIALS.take(full_at, cx.now_us) {
        skipped.fetch_add(1, Relaxed);
        return;
    }
    let mut entry = json!({ "user": user, "command": command, "reason": reason });
    if let skipped @ 1.. = skipped.swap(0, Relaxed) {
        entry["skipped_before"] = skipped.into();
    }
    record(cx, conn, event, entry);
}
