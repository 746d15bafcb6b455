//! `config apply`, `show`, `history` and `rollback`.
//!
//! | module | holds |
//! |---|---|
//! | `apply` | the checks, the trial and the publishing |
//! | `placement` | what a config would do to the keys that exist |
//! | `masking` | a config and its changes, without the passwords |

mod apply;
mod masking;
mod placement;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use respool_config::text_file;
use respool_fleet::{Revision, keys};
use serde_json::{Value as Json, json};

use self::apply::Draft;
use super::Fleet;
use crate::exit::Exit;
use crate::output::Kind::{Count, Text, UnixTime};
use crate::output::{self, Column, Format};
use crate::targets::period_or_zero;

const KEPT_REVISIONS: u64 = 100;
const NO_CONFIG: &str = "the fleet has no config yet; publish one with `config apply FILE`";

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a config, show what it changes, try it on one proxy, and publish it
    Apply {
        file: PathBuf,
        #[command(flatten)]
        options: Options,
    },
    /// Print the published config
    Show {
        /// An earlier one
        #[arg(long, value_name = "N")]
        revision: Option<u64>,
        /// Do not hide passwords
        #[arg(long)]
        show_secrets: bool,
    },
    /// List the last 100 revisions
    History,
    /// Apply an earlier revision's text, as a new revision
    Rollback {
        /// [default: the one before the published one]
        #[arg(long, value_name = "N")]
        to: Option<u64>,
        #[command(flatten)]
        options: Options,
    },
}

#[derive(clap::Args)]
pub struct Options {
    /// Check it and show the difference, but change nothing
    #[arg(long)]
    dry_run: bool,
    /// How long the canary runs it first; 0s for no trial [default: 10s]
    #[arg(long, value_name = "TIME", value_parser = period_or_zero)]
    watch: Option<Duration>,
    /// The proxy that tries it [default: the busiest]
    #[arg(long, value_name = "PROXY")]
    canary: Option<String>,
    /// Publish it although existing keys would no longer be found
    #[arg(long)]
    force: bool,
    /// A remark for the history
    #[arg(long, value_name = "TEXT")]
    note: Option<String>,
    /// Do not hide passwords in the difference
    #[arg(long)]
    show_secrets: bool,
}

pub async fn run(
    command: Command,
    fleet: Fleet,
    timeout: Duration,
    format: Format,
) -> Result<Exit> {
    let (draft, options) = match command {
        Command::Show { revision, show_secrets } => {
            return show(&find(&fleet, revision).await?, show_secrets, format).map(|()| Exit::Done);
        }
        Command::History => return history(&fleet, format).await.map(|()| Exit::Done),
        Command::Apply { file, options } => {
            let (origin, text) = (file.display().to_string(), text_file::read(&file)?);
            (Draft { origin, text, note: options.note.clone().unwrap_or_default() }, options)
        }
        Command::Rollback { to, options } => {
            let before = find(&fleet, None).await?.number.checked_sub(1).filter(|&it| it > 0);
            let number = to.or(before).context("there is no revision before the first")?;
            let (origin, text) =
                (format!("revision {number}"), find(&fleet, Some(number)).await?.text);
            let note = options.note.clone().unwrap_or_else(|| format!("back to {origin}"));
            (Draft { origin, text, note }, options)
        }
    };
    apply::run(&fleet, draft, &options, timeout, format).await
}

/// With no number, the published one.
async fn find(fleet: &Fleet, number: Option<u64>) -> Result<Revision> {
    let published = fleet.state().await?.config()?.context(NO_CONFIG)?;
    let Some(number) = number.filter(|&it| it != published.number) else { return Ok(published) };
    let key = keys::revision(&fleet.name, number);
    let entry = fleet.etcd.get(&key).await?.with_context(|| {
        format!("there is no revision {number}; `config history` lists those that are kept")
    })?;
    respool_fleet::decode(&key, &entry.value).map_err(|cause| anyhow!(cause))
}

/// All but its text.
pub fn describe(Revision { number, by, at, note, .. }: &Revision) -> Json {
    json!({ "revision": number, "at": at, "by": by, "note": note })
}

fn show(revision: &Revision, show_secrets: bool, format: Format) -> Result<()> {
    let text = if show_secrets { revision.text.clone() } else { masking::mask(&revision.text) };
    if format == Format::Tables {
        return output::print(&masking::fit_to_print(&text));
    }
    let mut all = describe(revision);
    all["text"] = text.into();
    output::print_json(&all)
}

async fn history(fleet: &Fleet, format: Format) -> Result<()> {
    const COLUMNS: [Column; 4] = [
        Column("REVISION", "revision", Count),
        Column("PUBLISHED", "at", UnixTime),
        Column("BY", "by", Text),
        Column("NOTE", "note", Text),
    ];
    fleet.state().await?.config()?.context(NO_CONFIG)?;
    let mut rows = Vec::new();
    for (key, entry) in fleet.etcd.list(&keys::history(&fleet.name)).await?.entries {
        match respool_fleet::decode(&key, &entry.value) {
            Ok(revision) => rows.push(describe(&revision)),
            Err(cause) => output::remark("warning", cause),
        }
    }
    match format {
        Format::Json => output::print_json(&rows.into()),
        Format::Tables => output::print(&output::table(&COLUMNS, &rows)),
    }
}
