//! A walk over a migration's keys through one proxy, at a limited rate.

use std::time::Duration;

use anyhow::{Result, anyhow, bail, ensure};
use indicatif::{ProgressBar, ProgressStyle};
use serde_json::{Value as Json, json};
use tokio::time::Instant;

use super::Options;
use super::status::Survey;
use crate::exit::{BadUsage, Exit};
use crate::output;
use crate::proxies::{self, Proxies};
use crate::resp::{Connection, Value};
use crate::text::printable;

/// The most that a proxy takes in one call.
const BATCH_KEYS: usize = 64;
pub const MOST_LISTED: usize = 100;

pub type Key = Vec<u8>;

#[derive(Clone, Copy, PartialEq)]
pub enum Side {
    Authority,
    Copy,
    /// A key that is in neither pool can still have a debt in its lock.
    Lock,
}

pub struct Job {
    pub tenant: String,
    /// How many keys could not be copied, and the first of them.
    pub failed: usize,
    pub failures: Vec<Json>,
    connection: Connection,
    stage_ids: Vec<[Json; 2]>,
    /// In a handover, the percentage of keys that it covers.
    handover: Option<String>,
    rate: u32,
    next_call: Instant,
    progress: ProgressBar,
}

pub struct Difference {
    pub key: Key,
    pub kind: String,
    /// A fingerprint of the copy.
    pub copy: String,
}

/// A cursor. It is `None` after the last page.
pub fn start() -> Option<Vec<u8>> {
    Some(b"0".into())
}

/// A proxy has another id after any step, also one that was taken back.
fn stage_ids(rows: &[Json]) -> Vec<[Json; 2]> {
    rows.iter().map(|row| ["proxy", "stage_id"].map(|field| row[field].clone())).collect()
}

impl Job {
    /// The inner error is for proxies that did not answer, which have been named.
    pub async fn open(proxies: &mut Proxies, options: Options) -> Result<Result<Self, Exit>> {
        let survey = Survey::take(proxies).await?;
        let exit = proxies::report_failures(&survey.0);
        if exit != Exit::Done {
            return Ok(Err(exit));
        }
        let tenant = match (options.tenant, &Vec::from_iter(survey.tenants())[..]) {
            (Some(tenant), _) => tenant,
            (None, []) => bail!("there is no migration"),
            (None, &[only]) => only.into(),
            (None, _) => bail!(BadUsage("there are several migrations, so name the tenant")),
        };
        let rows = survey.rows_of(&tenant);
        ensure!(!rows.is_empty(), "{tenant} has no migration");
        ensure!(survey.agree_on(&rows), "the proxies are not all at the same stage");
        ensure!(rows[0]["dual_writes"] != 0, "dual_writes is 0, so no key is covered yet");
        let connection = proxies.log_in(&proxies.targets[0]).await.map_err(|it| anyhow!("{it}"))?;
        let progress = output::progress(0, &printable(&tenant));
        if let Ok(style) = ProgressStyle::with_template("{spinner} {prefix} {elapsed} {wide_msg}") {
            progress.set_style(style);
        }
        Ok(Ok(Self {
            tenant,
            failed: 0,
            failures: Vec::new(),
            connection,
            stage_ids: stage_ids(&rows),
            handover: (rows[0]["handover"] == 1).then(|| rows[0]["dual_writes"].to_string()),
            rate: options.rate,
            next_call: Instant::now(),
            progress,
        }))
    }

    pub fn show(&self, message: String) {
        self.progress.set_message(message);
    }

    /// What was done under another stage says nothing about this one.
    pub async fn finish(&self, proxies: &mut Proxies) -> Result<()> {
        self.progress.finish_and_clear();
        let survey = Survey::take(proxies).await?;
        let exit = proxies::report_failures(&survey.0);
        ensure!(exit == Exit::Done, "not every proxy could confirm its stage; run it again");
        let now = stage_ids(&survey.rows_of(&self.tenant));
        ensure!(
            self.stage_ids.iter().all(|id| now.contains(id)),
            "the stage has changed meanwhile, or a proxy has restarted; run it again"
        );
        Ok(())
    }

    pub fn is_handover(&self) -> bool {
        self.handover.is_some()
    }

    /// Tells the proxies whether the pools are equal, without which they do not move authority.
    pub async fn vouch(&self, proxies: &mut Proxies, are_equal: bool) -> Result<Exit> {
        let Some(covered) = self.handover.as_deref() else { return Ok(Exit::Done) };
        let percent = if are_equal { covered } else { "0" };
        let tell = |mut connection: Connection| {
            let words = ["PROXY", "MIGRATION", "VERIFIED", &self.tenant, percent].map(String::from);
            async move { connection.call(&words).await }
        };
        Ok(proxies::report_failures(&proxies.ask(tell).await?))
    }

    /// `keys` is what the call counts as against the rate.
    async fn call(&mut self, verb: &str, words: &[&[u8]], keys: usize) -> Result<Value> {
        if self.next_call > Instant::now() {
            tokio::time::sleep_until(self.next_call).await;
        }
        self.next_call = Instant::now() + Duration::from_secs(keys as u64) / self.rate;
        let command = [&["PROXY", "MIGRATION", verb, &self.tenant].map(str::as_bytes), words];
        self.connection.call(&command.concat()).await.map_err(|it| anyhow!("{it}"))
    }

    pub async fn next_page(
        &mut self,
        side: Side,
        cursor: &mut Option<Vec<u8>>,
    ) -> Result<Option<Vec<Key>>> {
        let Some(at) = cursor.take() else { return Ok(None) };
        let side: &[u8] = match side {
            Side::Authority => b"AUTHORITY",
            Side::Copy => b"COPY",
            Side::Lock => b"LOCK",
        };
        let page = self.call("SCAN", &[side, &at], 1).await?;
        let [next, keys] = page.items() else { bail!("the proxy's reply is not a page of keys") };
        *cursor = next.bytes().filter(|&next| next != b"0").map(Vec::from);
        Ok(Some(keys.items().iter().filter_map(Value::bytes).map(Vec::from).collect()))
    }

    /// Calls it on all keys. Returns each row of the replies: a key and two texts.
    async fn on_keys(&mut self, verb: &str, keys: &[Key]) -> Result<Vec<(Key, String, String)>> {
        let mut rows = Vec::new();
        for batch in keys.chunks(BATCH_KEYS.min(self.rate as usize)) {
            let words: Vec<_> = batch.iter().map(Vec::as_slice).collect();
            for row in self.call(verb, &words, batch.len()).await?.items() {
                let text =
                    |at| row.items().get(at).map(|it: &Value| it.text().into()).unwrap_or_default();
                let key = row.items().first().and_then(Value::bytes).unwrap_or_default();
                rows.push((key.into(), text(1), text(2)));
            }
        }
        Ok(rows)
    }

    /// Returns how many were copied.
    pub async fn copy(&mut self, keys: &[Key]) -> Result<usize> {
        let failures = self.on_keys("COPY", keys).await?;
        self.failed += failures.len();
        let listed = failures.iter().take(MOST_LISTED - self.failures.len());
        self.failures
            .extend(listed.map(|(key, cause, _)| json!({ "key": printable(key), "cause": cause })));
        Ok(keys.len().saturating_sub(failures.len()))
    }

    pub async fn compare(&mut self, keys: &[Key]) -> Result<Vec<Difference>> {
        let rows = self.on_keys("COMPARE", keys).await?;
        Ok(rows.into_iter().map(|(key, kind, copy)| Difference { key, kind, copy }).collect())
    }

    pub fn report_failures(&self) {
        for failure in &self.failures {
            let [key, cause] = ["key", "cause"].map(|it| failure[it].as_str().unwrap_or_default());
            output::complain(format!("{key} was not copied: {cause}"));
        }
    }
}
