//! `slots`, `rebalance` and `group`. They write jobs to etcd, and the manager does them.
//!
//! | module | holds |
//! |---|---|
//! | `scene` | a pool as of one moment, and the writes to its records |
//! | `plan` | which slots go where |
//! | `progress` | queueing jobs, and waiting for them |
//! | `groups` | adding and removing groups |

mod groups;
mod plan;
mod progress;
mod scene;

use anyhow::{Result, ensure};
use respool_fleet::Slots;
use respool_fleet::jobs::{Job, Stage};
use serde_json::json;

pub use self::progress::jobs;
use self::scene::Scene;
use super::Fleet;
use crate::exit::Exit;
use crate::output::{self, Format};
use crate::text::printable;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Move the slots of a fleet's sharded pool, while it serves
    #[command(subcommand)]
    Slots(SlotsCommand),
    /// Give each group of a fleet's sharded pool the same number of slots
    Rebalance {
        #[arg(long)]
        pool: String,
        #[command(flatten)]
        moving: Moving,
    },
    /// Add a group to a fleet's sharded pool, or remove one
    #[command(subcommand)]
    Group(groups::Command),
}

#[derive(clap::Subcommand)]
pub enum SlotsCommand {
    /// Move slots to a group, and wait until that is done
    Move {
        #[arg(long)]
        pool: String,
        #[arg(long, value_name = "A-B[,...]")]
        range: Slots,
        #[arg(long, value_name = "GROUP")]
        to: String,
        #[command(flatten)]
        moving: Moving,
    },
    /// Show which group has which slots
    Show(Which),
    /// Stop copying keys. Proxies still move those that clients use
    Pause(Which),
    /// Go on copying keys
    Resume(Which),
    /// Limit how fast keys are copied, now and in later moves
    Throttle {
        #[arg(long)]
        pool: String,
        /// Keys a second, or 0 for no limit
        #[arg(long, value_name = "N")]
        rate: u32,
    },
    /// Drop the moves of which no key has left yet
    Cancel(Which),
    /// Let the config decide the slots again, once it says what `slots show` does
    Reset(Which),
}

#[derive(clap::Args)]
pub struct Which {
    #[arg(long)]
    pool: String,
}

#[derive(clap::Args, Default)]
pub struct Moving {
    /// Only show what would move
    #[arg(long)]
    dry_run: bool,
    /// As `slots throttle`
    #[arg(long, value_name = "N")]
    rate: Option<u32>,
    /// Return once the moves are queued
    #[arg(long)]
    no_wait: bool,
}

pub async fn run(command: Command, fleet: Fleet, format: Format) -> Result<Exit> {
    let scene = |pool| Scene::read(&fleet, pool);
    let carry_out = async |scene: Scene<'_>, moves, moving: &Moving| {
        report(&scene.carry_out(moves, moving).await?, moving.dry_run, None, format)
    };
    match &command {
        Command::Rebalance { pool, moving } => {
            let scene = scene(pool).await?;
            let moves = plan::even_out(&scene.pool()?.groups, None);
            carry_out(scene, moves, moving).await
        }
        Command::Slots(SlotsCommand::Move { pool, range, to, moving }) => {
            let scene = scene(pool).await?;
            let groups = &scene.pool()?.groups;
            let count: usize = groups.iter().map(|group| group.slots.len()).sum();
            let is_within = range.iter().next_back().is_some_and(|last| usize::from(last) < count);
            ensure!(is_within, "give a --range within 0-{}", count.saturating_sub(1));
            let moves = plan::gather(groups, range, &scene.group(to)?.name);
            carry_out(scene, moves, moving).await
        }
        Command::Slots(SlotsCommand::Show(it)) => scene(&it.pool).await?.show(format),
        Command::Slots(SlotsCommand::Pause(it)) => {
            scene(&it.pool).await?.set_pace(|pace| pace.paused = true).await?;
            done(format, "paused".into())
        }
        Command::Slots(SlotsCommand::Resume(it)) => {
            scene(&it.pool).await?.set_pace(|pace| pace.paused = false).await?;
            done(format, "resumed".into())
        }
        Command::Slots(SlotsCommand::Throttle { pool, rate }) => {
            scene(pool).await?.set_pace(|pace| pace.keys_per_second = (*rate).into()).await?;
            done(
                format,
                if *rate == 0 {
                    "no limit".into()
                } else {
                    format!("at most {rate} keys a second")
                },
            )
        }
        Command::Slots(SlotsCommand::Cancel(it)) => scene(&it.pool).await?.cancel(format).await,
        Command::Slots(SlotsCommand::Reset(it)) => {
            groups::reset(scene(&it.pool).await?, format).await
        }
        Command::Group(groups::Command::Add { pool, name, nodes }) => {
            groups::add(scene(pool).await?, name.clone(), nodes.clone(), format).await
        }
        Command::Group(groups::Command::Remove { pool, name, dry_run }) => {
            groups::remove(scene(pool).await?, name, *dry_run, format).await
        }
    }
}

fn done(format: Format, text: String) -> Result<Exit> {
    match format {
        Format::Json => output::print_json(&json!({ "result": text }))?,
        Format::Tables => output::print(&(printable(text) + "\n"))?,
    }
    Ok(Exit::Done)
}

/// `last_word` is for when none has failed.
fn report(
    jobs: &[(u64, Job)],
    dry_run: bool,
    last_word: Option<String>,
    format: Format,
) -> Result<Exit> {
    let has_failed = jobs.iter().any(|(_, job)| job.stage == Stage::Failed);
    let line = |(number, job): &(u64, Job)| {
        let what =
            format!("{} slots ({}) from {} to {}", job.slots.len(), job.slots, job.from, job.to);
        match job.stage {
            _ if dry_run => format!("would move {what}"),
            Stage::Done => format!("moved {what}"),
            Stage::Failed => format!("did not move {what}: {}", job.remark),
            _ => format!("queued move {number}: {what}"),
        }
    };
    let mut lines: Vec<_> =
        jobs.iter().map(line).chain(last_word.filter(|_| !has_failed)).collect();
    lines.extend(lines.is_empty().then(|| "no slot needs to move".into()));
    match format {
        Format::Json => output::print_json(
            &json!({ "moves": Vec::from_iter(jobs.iter().map(|(_, job)| job)) }),
        )?,
        Format::Tables => {
            output::print(&String::from_iter(lines.into_iter().map(|line| printable(line) + "\n")))?
        }
    }
    Ok(if has_failed { Exit::Failed } else { Exit::Done })
}
