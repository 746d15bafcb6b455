//! The operator's tool for respool.
//!
//! | module | holds |
//! |---|---|
//! | `targets` | the flags that name proxies |
//! | `resp` | a connection to a proxy or a backend |
//! | `prometheus` | samples of the metrics, and what changed between two |
//! | `text` | other people's bytes, made safe to show |
//! | `dashboard` | the web page |

mod dashboard;
mod prometheus;
mod resp;
mod targets;
mod text;

use clap::{Parser, Subcommand};

/// Watches and operates respool proxies.
#[derive(Parser)]
#[command(version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    targets: targets::Flags,
}

#[derive(Subcommand)]
enum Command {
    /// Serve a web page over the proxies
    Dashboard(dashboard::Options),
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> anyhow::Result<()> {
    let cli = Cli::parse();
    match cli.command {
        Command::Dashboard(options) => dashboard::run(options, cli.targets.resolve()?).await,
    }
}
