//! The shell: it owns sockets, buffers and state, and runs a logic library that it can swap.
//! It knows nothing about the protocol that it carries.
//!
//! | module | holds |
//! |---|---|
//! | `cli`, `config` | flags, and the `[shell]` and `[[listener]]` tables |
//! | `server` | start-up and stop |
//! | `worker` | the event loop, and the services that it gives the logic |
//! | `control` | the control thread: accepting, signals, names, etcd, the control socket |
//! | `upgrade` | loading libraries, and the life cycle of generations |
//! | `shared` | records and cells that all workers see |
//! | `state_dir`, `system`, `logging`, `audit` | what the process needs from the system |

mod address;
mod audit;
mod cli;
mod config;
mod control;
mod logging;
mod server;
mod shared;
mod state_dir;
mod system;
mod upgrade;
mod worker;

use std::process::ExitCode;

fn main() -> ExitCode {
    match cli::run() {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("respool: {error:#}");
            ExitCode::FAILURE
        }
    }
}
