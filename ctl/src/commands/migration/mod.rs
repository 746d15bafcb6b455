//! `migration`

use anyhow::Result;

use crate::exit::Exit;
use crate::output::Format;
use crate::proxies::Proxies;

#[derive(clap::Subcommand)]
pub enum Command {}

pub async fn run(
    command: Command,
    _: Proxies,
    _: &crate::targets::Flags,
    _: Format,
) -> Result<Exit> {
    match command {}
}
