//! The operator's tool for respool.
//!
//! | module | holds |
//! |---|---|
//! | `cli` | the command line, and which command runs |
//! | `commands` | one module for each kind of command |
//! | `fleet` | a fleet's state in etcd, its commands and its manager |
//! | `dashboard` | the web page |
//! | `targets`, `proxies` | the flags that name proxies, and the admin's connections to them |
//! | `config_file` | a proxy's config, as far as it says how to reach the proxy and its backends |
//! | `resp` | a connection to a proxy or a backend |
//! | `prometheus` | samples of the metrics, and what changed between two |
//! | `output`, `exit` | tables, JSON, progress bars and exit codes |
//! | `text` | other people's bytes, made safe to show |

mod cli;
mod commands;
mod config_file;
mod dashboard;
mod exit;
mod fleet;
mod output;
mod prometheus;
mod proxies;
mod resp;
mod targets;
mod text;

use std::process::ExitCode;

fn main() -> ExitCode {
    let runtime = match tokio::runtime::Builder::new_current_thread().enable_all().build() {
        Ok(runtime) => runtime,
        Err(error) => {
            output::complain(format!("cannot start: {error}"));
            return exit::Exit::Failed.into();
        }
    };
    let exit = runtime.block_on(cli::run());
    // A name lookup cannot be cancelled, and must not hold up the exit.
    runtime.shutdown_background();
    exit.into()
}
