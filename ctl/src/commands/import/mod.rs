//! `import`
//!
//! | module | holds |
//! |---|---|
//! | `yaml` | the file as a tree of plain text, with line numbers |
//! | `twemproxy` | its pools, read as twemproxy reads them |
//! | `render` | the config for those pools |

mod render;
mod twemproxy;
mod yaml;

use std::path::PathBuf;

use anyhow::{Context, Result};
use serde::Serialize;
use serde_json::json;

use crate::exit::Exit;
use crate::output::{self, Format};
use respool_config::text_file;

#[derive(clap::Subcommand)]
pub enum Source {
    /// Print a config that finds keys where twemproxy put them, and name what is not carried over
    Twemproxy {
        /// nutcracker.yml
        file: PathBuf,
        /// Only this pool
        #[arg(long, value_name = "NAME")]
        pool: Option<String>,
        /// Copy each redis_auth into the config, instead of naming a file for it
        #[arg(long)]
        with_passwords: bool,
    },
}

/// Something that was not carried over, or not exactly.
#[derive(Serialize)]
struct Note {
    pool: String,
    /// twemproxy's name for it.
    setting: String,
    /// Clients will not work as before until someone acts on it.
    needs_action: bool,
    text: String,
}

#[derive(Default)]
struct Notes(Vec<Note>);

impl Notes {
    fn remark(&mut self, pool: &str, setting: &str, text: impl Into<String>) {
        let (pool, setting) = (pool.into(), setting.into());
        self.0.push(Note { pool, setting, needs_action: false, text: text.into() });
    }

    fn action(&mut self, pool: &str, setting: &str, text: impl Into<String>) {
        let (pool, setting) = (pool.into(), setting.into());
        self.0.push(Note { pool, setting, needs_action: true, text: text.into() });
    }
}

pub fn run(source: Source, format: Format) -> Result<Exit> {
    let Source::Twemproxy { file, pool, with_passwords } = source;
    let (text, mut notes) = (text_file::read(&file)?, Notes::default());
    let pools =
        yaml::parse(&text).and_then(|root| twemproxy::read(&root, pool.as_deref(), &mut notes));
    let pools = pools.with_context(|| file.display().to_string())?;
    let config = render::config(&pools, with_passwords, &mut notes);
    match format {
        Format::Json => output::print_json(&json!({ "config": config, "notes": notes.0 }))?,
        Format::Tables => {
            output::print(&config)?;
            for Note { pool, setting, needs_action, text } in &notes.0 {
                let label = if *needs_action { "to do" } else { "note" };
                output::remark(label, format!("{pool}: {setting}: {text}"));
            }
        }
    }
    Ok(if notes.0.iter().any(|note| note.needs_action) { Exit::Attention } else { Exit::Done })
}
