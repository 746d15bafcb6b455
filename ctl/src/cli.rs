//! The command line.

use anyhow::Result;
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::commands::change::{self, Change, Pace};
use crate::commands::{doctor, import, keygen, lists, migration, status, top};
use crate::exit::Exit;
use crate::output::{self, Format};
use crate::proxies::Proxies;
use crate::{dashboard, fleet, targets};

const EPILOGUE: &str = "\
The admin password comes from --password-file, RESPOOL_PASSWORD or --config, in that order.

Exit codes: 0 done, 1 refused or failed, 2 bad usage, 3 a proxy is unreachable,
4 the login was refused, 5 something was found that needs attention.";

/// Watches and operates respool proxies.
#[derive(Parser)]
#[command(version, after_help = EPILOGUE)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    /// Print JSON, for scripts
    #[arg(long, global = true)]
    json: bool,
    #[command(flatten)]
    targets: targets::Flags,
    #[command(flatten)]
    fleet: fleet::Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Show what each proxy runs, and whether its backends are up
    Status,
    /// Show rates, latencies and hot keys, live
    Top(top::Options),
    /// List the backends
    Nodes,
    /// List the tenants
    Tenants,
    /// List what was loaded, when, by whom, and what became of it
    Generations,
    /// List the keys that are used most
    Hotkeys(Count),
    /// List the keys with the largest requests or replies
    Bigkeys(Count),
    /// List the latest slow commands
    Slowlog(Count),
    /// Swap the logic, one proxy after the other
    Upgrade {
        /// The library, on each proxy's machine; if relative, in the first of its library_dirs
        /// [default: the configured file, read again]
        path: Option<String>,
        #[command(flatten)]
        pace: Pace,
    },
    /// Return to the previous generation
    Rollback(Pace),
    /// Have the proxies read their config again
    Reload(Pace),
    /// Load, unload or list plugins
    #[command(subcommand)]
    Plugin(Plugin),
    /// Publish, show or roll back a fleet's config
    #[command(subcommand)]
    Config(fleet::config::Command),
    #[command(flatten)]
    Resharding(fleet::resharding::Command),
    /// Move a fleet's slots and replace its dead primaries; run several, and one leads
    Manager(fleet::manager::Options),
    /// Watch, backfill or verify a tenant's move to another pool
    #[command(subcommand)]
    Migration(migration::Command),
    /// Check this machine, the proxy and its backends for what commonly hurts
    Doctor,
    /// Serve a web page over the proxies
    Dashboard(dashboard::Options),
    /// Turn another proxy's config into one for respool
    #[command(subcommand)]
    Import(import::Source),
    /// Make a tenant's password, and its hash for the config
    Keygen,
    /// Print completions for a shell
    Completions { shell: clap_complete::Shell },
}

#[derive(Subcommand)]
enum Plugin {
    /// Load a plugin, or replace the one of its name
    Load {
        /// The library, on each proxy's machine; if relative, in the first of its library_dirs
        path: String,
        #[command(flatten)]
        pace: Pace,
    },
    /// Unload a plugin
    Unload {
        name: String,
        #[command(flatten)]
        pace: Pace,
    },
    /// List the plugins
    List,
}

#[derive(Args)]
struct Count {
    /// How many, from each proxy
    #[arg(short = 'n', long, default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..))]
    count: u32,
}

pub async fn run() -> Exit {
    let Cli { command, json, targets, fleet } = Cli::parse();
    let format = if json { Format::Json } else { Format::Tables };
    dispatch(command, &targets, &fleet, format).await.unwrap_or_else(|error| {
        let cause = format!("{error:#}");
        if json {
            let _ = output::print_json(&json!({ "error": cause }));
        }
        output::complain(cause);
        Exit::from(&error)
    })
}

async fn dispatch(
    command: Command,
    flags: &targets::Flags,
    which_fleet: &fleet::Flags,
    format: Format,
) -> Result<Exit> {
    let fleet = || which_fleet.open(flags.timeout);
    let proxies = || Proxies::named_by(flags);
    let list = async |list| lists::run(list, proxies()?, format).await;
    let change = async |change, pace| change::run(change, pace, proxies()?, format).await;
    match command {
        Command::Status => status::run(proxies()?, format).await,
        Command::Top(options) => top::run(options, proxies()?, format).await,
        Command::Nodes => list(lists::nodes()).await,
        Command::Tenants => list(lists::tenants()).await,
        Command::Generations => list(lists::generations()).await,
        Command::Hotkeys(Count { count }) => list(lists::hot_keys(count)).await,
        Command::Bigkeys(Count { count }) => list(lists::big_keys(count)).await,
        Command::Slowlog(Count { count }) => list(lists::slow_log(count)).await,
        Command::Upgrade { path, pace } => change(Change::Upgrade(path), pace).await,
        Command::Rollback(pace) => change(Change::Rollback, pace).await,
        Command::Reload(pace) => change(Change::Reload, pace).await,
        Command::Plugin(Plugin::Load { path, pace }) => change(Change::Load(path), pace).await,
        Command::Plugin(Plugin::Unload { name, pace }) => change(Change::Unload(name), pace).await,
        Command::Plugin(Plugin::List) => list(lists::plugins()).await,
        Command::Config(command) => fleet::config::run(command, fleet()?, format).await,
        Command::Resharding(command) => fleet::resharding::run(command, fleet()?, format).await,
        Command::Manager(options) => fleet::manager::run(options, fleet()?).await,
        Command::Migration(command) => migration::run(command, proxies()?, flags, format).await,
        Command::Doctor => doctor::run(flags, format).await,
        Command::Dashboard(options) => {
            dashboard::run(options, flags.resolve()?).await.map(|()| Exit::Done)
        }
        Command::Import(source) => import::run(source, format),
        Command::Keygen => keygen::run(format),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "respoolctl", &mut script);
            output::print(&String::from_utf8_lossy(&script)).map(|()| Exit::Done)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_two_flags_clash() {
        Cli::command().debug_assert();
    }
}
