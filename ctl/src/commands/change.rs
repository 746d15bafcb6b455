//! The commands that change proxies. They go one proxy at a time and stop at the first failure,
//! so that a bad library or config reaches no more than one.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value as Json, json};
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::Instant;

use super::lists::{PROXY, with};
use super::status;
use crate::exit::Exit;
use crate::output::Kind::{Count, Hash, Microseconds, Text};
use crate::output::{self, Column, Format};
use crate::proxies::{self, Answer, Proxies};
use crate::resp::{Connection, Error, Value};
use crate::targets::period_or_zero;
use crate::text::printable;

const WATCH_STEP: Duration = Duration::from_millis(200);

const COLUMNS: [Column; 6] = [
    PROXY,
    Column("OUTCOME", "outcome", Text),
    Column("GENERATION", "generation", Count),
    Column("VERSION", "version", Text),
    Column("SHA256", "sha256", Hash),
    Column("PAUSE", "pause_us", Microseconds),
];

pub enum Change {
    Upgrade(Option<String>),
    Rollback,
    Reload,
    Load(String),
    Unload(String),
}

#[derive(clap::Args)]
pub struct Pace {
    /// Watch each proxy for this long afterwards, and fail if it panics or goes away
    /// [default: 10s for a fleet's upgrade]
    #[arg(long, value_name = "TIME", value_parser = period_or_zero)]
    pub watch: Option<Duration>,
    /// Go on past proxies that fail or cannot be reached
    #[arg(long)]
    pub keep_going: bool,
}

/// What became of one proxy.
#[derive(Default)]
struct Step {
    proxy: String,
    /// The command was sent.
    sent: bool,
    /// The proxy said that it has made the change.
    reply: Option<Json>,
    error: Option<Error>,
}

impl Change {
    fn command(&self) -> Vec<&str> {
        match self {
            Self::Upgrade(path) => ["UPGRADE"].into_iter().chain(path.as_deref()).collect(),
            Self::Rollback => vec!["PROXY", "ROLLBACK"],
            Self::Reload => vec!["PROXY", "RELOAD"],
            Self::Load(path) => vec!["PROXY", "PLUGIN", "LOAD", path],
            Self::Unload(name) => vec!["PROXY", "PLUGIN", "UNLOAD", name],
        }
    }
}

pub async fn run(change: Change, pace: Pace, mut proxies: Proxies, format: Format) -> Result<Exit> {
    let mut steps: Vec<_> =
        proxies.visit_each_once().await?.into_iter().map(Step::before).collect();
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let interrupted = tokio::select! {
        () = roll_out(&change, &pace, &proxies, &mut steps) => false,
        _ = interrupt.recv() => true,
        _ = terminate.recv() => true,
    };
    report(&change, &steps, format)?;
    let failures = steps.iter().filter_map(|step| {
        Some(Answer::<()> { proxy: step.proxy.clone(), result: Err(step.error.clone()?) })
    });
    let exit = proxies::report_failures(&failures.collect::<Vec<_>>());
    if interrupted {
        output::complain("interrupted");
    }
    let exit = if interrupted { exit.max(Exit::Failed) } else { exit };
    if exit != Exit::Done {
        advise(&change, &steps, interrupted);
    }
    Ok(exit)
}

async fn roll_out(change: &Change, pace: &Pace, proxies: &Proxies, steps: &mut [Step]) {
    if !pace.keep_going && steps.iter().any(|step| step.error.is_some()) {
        return;
    }
    let bar = output::progress(steps.len(), &printable(change.command().join(" ")));
    for (step, target) in steps.iter_mut().zip(&proxies.targets) {
        bar.set_message(step.proxy.clone());
        if step.error.is_none() {
            // A new connection, since the first may have been idle for longer than the proxy allows.
            let work = async { step.take(change, pace, proxies.log_in(target).await?).await };
            step.error = work.await.err();
        }
        if step.error.is_some() && !pace.keep_going {
            return;
        }
        bar.inc(1);
    }
}

impl Step {
    fn before(Answer { proxy, result }: Answer<()>) -> Self {
        Self { proxy, error: result.err(), ..Self::default() }
    }

    async fn take(
        &mut self,
        change: &Change,
        pace: &Pace,
        mut to: Connection,
    ) -> Result<(), Error> {
        let panics = match pace.watch {
            Some(_) => panics(&mut to).await?,
            None => 0,
        };
        self.sent = true;
        self.reply = Some(match to.swap(&change.command()).await? {
            fields @ Value::Map(_) => fields.to_json(),
            other => match other.text().strip_prefix("OK, but ") {
                Some(warning) => json!({ "warning": warning }),
                None => json!({}),
            },
        });
        match pace.watch {
            Some(time) => watch(&mut to, time, panics).await,
            None => Ok(()),
        }
    }

    fn outcome(&self) -> &'static str {
        match (self.sent, &self.reply, &self.error) {
            (false, ..) => "untouched",
            (_, Some(_), None) => "done",
            (_, Some(_), Some(_)) => "unhealthy",
            (_, None, Some(Error::Refused(_) | Error::Denied(_))) => "refused",
            (_, None, _) => "unknown",
        }
    }
}

/// Those of the logic and of the plugins together.
async fn panics(connection: &mut Connection) -> Result<u64, Error> {
    let of_logic = status::info(connection).await?["logic_panics"].as_u64().unwrap_or(0);
    let plugins = super::lists::plugins().fetch(connection).await.unwrap_or_default();
    Ok(plugins.iter().filter_map(|it| it["panics"].as_u64()).fold(of_logic, u64::saturating_add))
}

async fn watch(connection: &mut Connection, time: Duration, mut before: u64) -> Result<(), Error> {
    let end = Instant::now() + time;
    loop {
        let now = panics(connection).await?;
        if now > before {
            return Err(Error::Refused("it has panicked since the change; see its log".into()));
        }
        // A plugin that is replaced takes its count with it.
        before = now;
        if Instant::now() >= end {
            return Ok(());
        }
        tokio::time::sleep_until(end.min(Instant::now() + WATCH_STEP)).await;
    }
}

fn report(change: &Change, steps: &[Step], format: Format) -> Result<()> {
    let one = |step: &Step| {
        let mut row = json!({ "proxy": step.proxy, "outcome": step.outcome() });
        if let Some(reply) = &step.reply {
            row["result"] = reply.clone();
        }
        if let Some(error) = &step.error {
            row["error"] = error.to_string().into();
        }
        row
    };
    let swaps = matches!(change, Change::Upgrade(_) | Change::Rollback);
    report_rows(&Vec::from_iter(steps.iter().map(one)), swaps, format)
}

/// Each has `proxy` and `outcome`, and perhaps `result` and `error`.
pub fn report_rows(rows: &[Json], swaps: bool, format: Format) -> Result<()> {
    if format == Format::Json {
        output::print_json(&rows.into())?;
    } else {
        let flat = |row: &Json| {
            let reply = row.get("result").cloned().unwrap_or_else(|| json!({}));
            with(with(reply, "proxy", row["proxy"].clone()), "outcome", row["outcome"].clone())
        };
        let columns = if swaps { &COLUMNS[..] } else { &COLUMNS[..2] };
        output::print(&output::table(columns, &Vec::from_iter(rows.iter().map(flat))))?;
    }
    for row in rows {
        let (proxy, reply) = (row["proxy"].as_str().unwrap_or_default(), &row["result"]);
        if let Some(warning) = reply["warning"].as_str() {
            output::remark("warning", format!("{proxy}: {warning}"));
        }
        if let Some(other) = reply["restart_loads"].as_str() {
            output::remark("warning", format!("{proxy}: a restart would load {other}"));
        }
    }
    Ok(())
}

fn advise(change: &Change, steps: &[Step], interrupted: bool) {
    if steps.len() > 1 && !interrupted && steps.iter().all(|step| !step.sent) {
        output::remark(
            "note",
            "nothing was changed; --keep-going changes those that can be reached",
        );
    }
    if steps.iter().any(|step| step.outcome() == "unknown") {
        output::remark("note", "a proxy did not answer, and may have made the change");
    }
    let changed = steps.iter().filter(|step| step.reply.is_some());
    let changed: Vec<_> = changed.map(|step| step.proxy.as_str()).collect();
    // A rollback of all would take the untouched ones back to still older code.
    if matches!(change, Change::Upgrade(_)) && !changed.is_empty() {
        output::remark(
            "note",
            format!("to undo this, roll back only --proxy {}", changed.join(",")),
        );
    }
}
