//! The command line.

use anyhow::{Result, anyhow};
use clap::{Args, CommandFactory, Parser, Subcommand};
use serde_json::json;

use crate::commands::change::{self, Change, Pace};
use crate::commands::{doctor, import, keygen, lists, migration, status, top};
use crate::exit::{BadUsage, Exit};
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
    /// Swap the logic, one proxy after the other; in a fleet, a canary and then the rest
    Upgrade {
        /// The library, on each proxy's machine; if relative, in the first of its library_dirs
        /// [default: the configured file, read again]
        path: Option<String>,
        #[command(flatten)]
        pace: Pace,
        #[command(flatten)]
        options: fleet::upgrade::Options,
    },
    /// Return to the previous generation
    Rollback {
        #[command(flatten)]
        pace: Pace,
        /// For a fleet that runs several libraries: the one to leave; its start is enough
        #[arg(long, value_name = "HEX")]
        sha256: Option<String>,
    },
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
    dispatch(command, targets, &fleet, format).await.unwrap_or_else(|error| {
        let cause = format!("{error:#}");
        if json {
            let _ = output::print_json(&json!({ "error": cause }));
        }
        output::complain(cause);
        Exit::from(&error)
    })
}

impl Command {
    /// Whether it talks to the proxies' listeners, in a fleet too.
    fn needs_proxies(&self) -> bool {
        use Command::*;
        matches!(self, Status | Top(_) | Nodes | Tenants | Generations | Hotkeys(_) | Bigkeys(_))
            || matches!(self, Slowlog(_) | Reload(_) | Plugin(_) | Migration(_) | Doctor)
    }

    /// A flag that would do nothing is a mistake.
    fn misfit(&self, in_fleet: bool, names_proxies: bool) -> Option<&'static str> {
        let (pace, has_fleet_flags) = match self {
            Self::Upgrade { pace, options, .. } => (pace, options.are_given()),
            Self::Rollback { pace, sha256 } => (pace, sha256.is_some()),
            _ => return None,
        };
        let watches_rollback = pace.watch.is_some() && matches!(self, Self::Rollback { .. });
        match in_fleet {
            false if has_fleet_flags => Some("--sha256 and --canary need --etcd and --fleet"),
            true if names_proxies => Some("give either --proxy, or --etcd and --fleet"),
            true if pace.keep_going => Some("--keep-going is not for a fleet"),
            true if watches_rollback => Some("--watch is not for a fleet's rollback"),
            _ => None,
        }
    }
}

async fn dispatch(
    command: Command,
    mut flags: targets::Flags,
    which_fleet: &fleet::Flags,
    format: Format,
) -> Result<Exit> {
    let (in_fleet, timeout) = (which_fleet.are_given(), flags.timeout);
    let fleet = || which_fleet.open(timeout);
    if let Some(misfit) = command.misfit(in_fleet, flags.names_proxies()) {
        return Err(anyhow!(misfit).context(BadUsage("bad flags")));
    }
    if in_fleet && command.needs_proxies() && !flags.names_proxies() {
        flags.registered = Some(fleet::registered::addresses(&fleet()?.state().await?));
    }
    let flags = &flags;
    let proxies = || Proxies::named_by(flags);
    let list = async |list| lists::run(list, proxies()?, format).await;
    let change = async |change, pace| change::run(change, pace, proxies()?, format).await;
    match command {
        Command::Status if in_fleet => fleet::status::run(fleet()?, proxies(), format).await,
        Command::Status => status::run(proxies()?, format).await,
        Command::Top(options) => top::run(options, proxies()?, format).await,
        Command::Nodes => list(lists::nodes()).await,
        Command::Tenants => list(lists::tenants()).await,
        Command::Generations => list(lists::generations()).await,
        Command::Hotkeys(Count { count }) => list(lists::hot_keys(count)).await,
        Command::Bigkeys(Count { count }) => list(lists::big_keys(count)).await,
        Command::Slowlog(Count { count }) => list(lists::slow_log(count)).await,
        Command::Upgrade { path, pace, options } if in_fleet => {
            fleet::upgrade::run(fleet()?, path, options, pace.watch, timeout, format).await
        }
        Command::Rollback { sha256, .. } if in_fleet => {
            fleet::upgrade::roll_back(fleet()?, sha256, timeout, format).await
        }
        Command::Upgrade { path, pace, .. } => change(Change::Upgrade(path), pace).await,
        Command::Rollback { pace, .. } => change(Change::Rollback, pace).await,
        Command::Reload(pace) => change(Change::Reload, pace).await,
        Command::Plugin(Plugin::Load { path, pace }) => change(Change::Load(path), pace).await,
        Command::Plugin(Plugin::Unload { name, pace }) => change(Change::Unload(name), pace).await,
        Command::Plugin(Plugin::List) => list(lists::plugins()).await,
        Command::Config(command) => fleet::config::run(command, fleet()?, timeout, format).await,
        Command::Resharding(command) => fleet::resharding::run(command, fleet()?, format).await,
        Command::Manager(options) => fleet::manager::run(options, fleet()?).await,
        Command::Migration(command) => migration::run(command, proxies()?, flags, format).await,
        Command::Doctor => doctor::run(flags, format).await,
        Command::Dashboard(options) => {
            dashboard::run(options, flags, in_fleet.then(fleet).transpose()?)
                .await
                .map(|()| Exit::Done)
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
