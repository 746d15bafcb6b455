//! `config apply`

use std::path::PathBuf;

use anyhow::{Context, Result};
use respool_config::text_file;
use respool_etcd::Guard;
use respool_fleet::{Revision, keys};

use super::Fleet;
use crate::exit::Exit;
use crate::output::{self, Format};

#[derive(clap::Subcommand)]
pub enum Command {
    /// Check a config, show what it changes, and publish it
    Apply { file: PathBuf },
}

pub async fn run(Command::Apply { file }: Command, fleet: Fleet, _: Format) -> Result<Exit> {
    let state = fleet.state().await?;
    let number = state.config()?.map_or(1, |last| last.number + 1);
    let (by, at) = (super::who(), super::unix_seconds());
    let revision = Revision { number, text: text_file::read(&file)?, by, at, note: String::new() };
    let unchanged = Guard::Modified(fleet.key(keys::CONFIG), state.modified(keys::CONFIG));
    let changes =
        [fleet.put(keys::FORMAT, &respool_fleet::FORMAT), fleet.put(keys::CONFIG, &revision)];
    fleet.etcd.commit(&[unchanged], &changes).await?.context("another revision came first")?;
    output::print(&format!("published revision {number}\n")).map(|()| Exit::Done)
}
