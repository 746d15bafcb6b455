//! A tenant's data moves from one pool to another.

mod commands;
mod failures;
mod journey;
mod verify;

use std::process::{Command, Output, Stdio};

use respool_tests::{Client, Proxy, Redis, artifacts};
use serde_json::Value as Json;

/// The lines of a migration's table: dual writes, switched reads, handover and authority.
fn stage(dual_writes: u8, switched_reads: u8, handover: bool, authority: u8) -> String {
    format!(
        "to = \"new\"\ndual_writes = {dual_writes}\nswitched_reads = {switched_reads}\n\
         handover = {handover}\nauthority = {authority}\n"
    )
}

/// A config without tenants. It ends in the migration's table.
fn between(old: &Redis, new: &Redis, timeout: &str) -> String {
    let pool = |name, redis: &Redis| {
        format!("[pools.{name}]\nnodes = [\"{}\"]\ntimeout = \"{timeout}\"\n", redis.address())
    };
    format!("{}{}[routing]\npool = \"old\"\n[migration]\n", pool("old", old), pool("new", new))
}

/// Replaces the end of the config, from `marker` on, and reloads.
fn try_rewrite(proxy: &Proxy, marker: &str, rest: &str) -> Result<Json, String> {
    let old = std::fs::read_to_string(proxy.config_path()).unwrap();
    let write = |text: &str| std::fs::write(proxy.config_path(), text).unwrap();
    write(&format!("{}{marker}{rest}", old.split_once(marker).unwrap().0));
    proxy.reload().inspect_err(|_| write(&old))
}

#[track_caller]
fn set_stage(proxy: &Proxy, stage: &str) {
    try_rewrite(proxy, "migration]\n", stage).unwrap();
}

#[track_caller]
fn assert_needs_verify(proxy: &Proxy, stage: &str) {
    let error = try_rewrite(proxy, "migration]\n", stage).unwrap_err();
    assert!(error.contains("verify must pass"), "{error}");
}

/// Runs `respoolctl migration WORDS --json`.
fn run_ctl(proxies: &[&Proxy], password: &str, words: &str) -> Output {
    let mut command = Command::new(artifacts::built("respoolctl"));
    command.args(proxies.iter().flat_map(|proxy| ["-p", proxy.address()]));
    command.args(["--json", "--timeout", "60s", "migration"]).args(words.split(' '));
    command.env("RESPOOL_PASSWORD", password).stdin(Stdio::null()).output().unwrap()
}

/// Returns its exit code and output.
fn ctl(proxies: &[&Proxy], password: &str, words: &str) -> (i32, Json) {
    let output = run_ctl(proxies, password, words);
    let json = serde_json::from_slice(&output.stdout);
    let stderr = String::from_utf8_lossy(&output.stderr);
    (output.status.code().unwrap(), json.unwrap_or_else(|_| panic!("no JSON: {stderr}")))
}

#[track_caller]
fn assert_equal(proxies: &[&Proxy], password: &str) -> Json {
    let (code, report) = ctl(proxies, password, "verify");
    assert!(code == 0 && report["different"] == 0, "{report}");
    report
}

fn count(admin: &mut Client, name: &str) -> i64 {
    admin.run("PROXY MIGRATIONS").items()[0][name].integer()
}
