//! A web page over one or many proxies.

use anyhow::{Result, bail};

use crate::resp::Target;

#[derive(clap::Args)]
pub struct Options {}

pub async fn run(_options: Options, _targets: Vec<Target>) -> Result<()> {
    bail!("this build has no dashboard")
}
