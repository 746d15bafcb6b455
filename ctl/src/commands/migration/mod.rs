//! `migration`. The proxies know where keys are and how to copy them safely, so they do the work.

mod job;
mod status;
mod verify;

use anyhow::Result;
use serde_json::json;

use self::job::{Job, Side};
use crate::exit::Exit;
use crate::output::{self, Format};
use crate::proxies::Proxies;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Show each migration's stage and counts, whether the proxies agree, and the next step
    Status,
    /// Copy every key that dual_writes covers from its authoritative pool to the other
    Backfill(Options),
    /// Compare the values and expiries of those keys in the two pools
    Verify {
        #[command(flatten)]
        options: Options,
        /// Make each copy that differs equal to its authority, or delete it if that has no such key
        #[arg(long)]
        repair: bool,
    },
}

#[derive(clap::Args)]
pub struct Options {
    /// Whose migration [default: the only one]
    tenant: Option<String>,
    /// The most keys a second
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(1..))]
    rate: u32,
}

pub async fn run(
    command: Command,
    mut proxies: Proxies,
    _: &crate::targets::Flags,
    format: Format,
) -> Result<Exit> {
    let (options, repair) = match command {
        Command::Status => return status::run(proxies, format).await,
        Command::Backfill(options) => (options, None),
        Command::Verify { options, repair } => (options, Some(repair)),
    };
    let mut job = match Job::open(&mut proxies, options).await? {
        Ok(job) => job,
        Err(exit) => return Ok(exit),
    };
    let Some(repair) = repair else { return backfill(&mut job, &mut proxies, format).await };
    // An earlier pass must not outlive a check that fails, or is cut short.
    let withdrawn = job.vouch(&mut proxies, false).await?;
    if withdrawn != Exit::Done {
        return Ok(withdrawn);
    }
    let exit = verify::run(&mut job, &mut proxies, repair, format).await?;
    Ok(exit.max(job.vouch(&mut proxies, exit == Exit::Done).await?))
}

async fn backfill(job: &mut Job, proxies: &mut Proxies, format: Format) -> Result<Exit> {
    let (mut cursor, mut copied) = (job::start(), 0);
    while let Some(keys) = job.next_page(Side::Authority, &mut cursor).await? {
        copied += job.copy(&keys).await?;
        job.show(format!("{copied} keys copied"));
    }
    job.finish(proxies).await?;
    match format {
        Format::Json => output::print_json(&json!({
            "tenant": job.tenant,
            "copied": copied,
            "failed": job.failed,
            "failures": job.failures,
        }))?,
        Format::Tables => {
            job.report_failures();
            output::print(&format!("{copied} keys copied, {} failed\n", job.failed))?;
        }
    }
    Ok(if job.failed == 0 { Exit::Done } else { Exit::Failed })
}
