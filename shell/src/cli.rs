//! The command line.

use std::io::Write;
use std::path::PathBuf;

use anyhow::Result;
use clap::{Args, Parser, Subcommand};
use serde_json::{Value, json};

use crate::config::{Config, Flags};
use crate::{control, server, state_dir, upgrade};

/// A Redis proxy that is upgraded while it runs.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, arg_required_else_help = true)]
struct Cli {
    #[command(subcommand)]
    command: Option<Command>,
    #[command(flatten)]
    flags: Flags,
    /// Check the config and the logic library, then exit
    #[arg(long)]
    check: bool,
}

#[derive(Subcommand)]
enum Command {
    /// Swap the logic of a running proxy
    Upgrade {
        /// The new library [default: the configured file, read again]
        path: Option<PathBuf>,
        #[command(flatten)]
        swap: Swap,
    },
    /// Return to the previous generation
    Rollback(Swap),
    /// Read the config file again
    Reload(Target),
    /// Show what a running proxy runs
    Status(Target),
    /// List what was loaded, when, by whom, and what became of it
    Generations(Target),
    /// Load, unload or list the command plugins of a running proxy
    #[command(subcommand)]
    Plugin(PluginCommand),
    /// Load a library and exercise it. The proxy runs this in a child process.
    #[command(hide = true)]
    Probe,
}

#[derive(Subcommand)]
enum PluginCommand {
    /// Load a plugin, or replace the one of its name
    Load {
        path: PathBuf,
        #[command(flatten)]
        target: Target,
    },
    /// Take a plugin's commands away
    Unload {
        name: String,
        #[command(flatten)]
        target: Target,
    },
    /// List the loaded plugins
    List(Target),
}

#[derive(Args)]
struct Swap {
    /// If work in flight cannot be handed over, close the connections that have some
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    target: Target,
}

/// Which proxy to talk to. With neither flag it is this user's only one.
#[derive(Args)]
struct Target {
    /// The proxy's config file
    #[arg(long, value_name = "FILE", conflicts_with = "state_dir")]
    config: Option<PathBuf>,
    /// The proxy's state folder
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// Print the answer as JSON
    #[arg(long)]
    json: bool,
}

pub fn run() -> Result<()> {
    let cli = Cli::parse();
    match cli.command {
        None if cli.check => server::check(&cli.flags),
        None => server::run(cli.flags),
        Some(Command::Probe) => upgrade::probe::run_as_child(),
        Some(Command::Plugin(PluginCommand::Load { path, target })) => {
            let path = serde_json::to_value(std::path::absolute(path)?)?;
            target.ask(json!({ "service": "load_plugin", "path": path }))
        }
        Some(Command::Plugin(PluginCommand::Unload { name, target })) => {
            target.ask(json!({ "service": "unload_plugin", "name": name }))
        }
        Some(Command::Plugin(PluginCommand::List(target))) => {
            target.ask(json!({ "service": "plugins" }))
        }
        Some(Command::Upgrade { path, swap }) => {
            let path = path.map(std::path::absolute).transpose()?;
            let path = serde_json::to_value(path)?;
            swap.target.ask(json!({ "service": "upgrade", "path": path, "force": swap.force }))
        }
        Some(Command::Rollback(swap)) => {
            swap.target.ask(json!({ "service": "rollback", "force": swap.force }))
        }
        Some(Command::Reload(target)) => target.ask(json!({ "service": "reload" })),
        Some(Command::Status(target)) => target.ask(json!({ "service": "status" })),
        Some(Command::Generations(target)) => target.ask(json!({ "service": "generations" })),
    }
}

impl Target {
    fn ask(self, request: Value) -> Result<()> {
        let dir = match (self.state_dir, self.config) {
            (Some(dir), _) => dir,
            (None, Some(file)) => Config::state_dir_of(&file)?,
            (None, None) => state_dir::find_running()?,
        };
        let answer = control::socket::ask(&dir, &request)?;
        let text = if self.json { format!("{answer}\n") } else { for_people(&answer) };
        // The work is done; a closed pipe is no failure of it.
        let _ = std::io::stdout().write_all(text.as_bytes());
        Ok(())
    }
}

fn for_people(answer: &Value) -> String {
    match answer {
        Value::Array(items) => items.iter().map(for_people).collect::<Vec<_>>().join("\n"),
        Value::Object(fields) => {
            let width = fields.keys().map(String::len).max().unwrap_or(0);
            let present = fields.iter().filter(|(_, value)| !value.is_null());
            present
                .map(|(name, value)| format!("{name:width$}  {}\n", on_one_line(value)))
                .collect()
        }
        other => format!("{}\n", on_one_line(other)),
    }
}

fn on_one_line(value: &Value) -> String {
    match value {
        Value::String(text) => crate::logging::printable(text).into_owned(),
        Value::Array(items) => items.iter().map(on_one_line).collect::<Vec<_>>().join(", "),
        other => other.to_string(),
    }
}
