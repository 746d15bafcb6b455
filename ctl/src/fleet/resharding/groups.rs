//! `group add` and `group remove`

use anyhow::{Context, Result, anyhow, ensure};
use respool_fleet::Layout;

use super::{Moving, Scene, plan};
use crate::exit::Exit;
use crate::output::Format;
use crate::resp::Address;

#[derive(clap::Subcommand)]
pub enum Command {
    /// Add a group with no slots; `rebalance` gives it some
    Add {
        #[arg(long)]
        pool: String,
        #[arg(long)]
        name: String,
        /// Its primary and replicas. Not needed for a removed group that the config still has
        #[arg(long, value_name = "HOST:PORT[,...]", value_delimiter = ',')]
        nodes: Vec<String>,
    },
    /// Spread a group's slots over the others, and take it out of the pool
    Remove {
        #[arg(long)]
        pool: String,
        #[arg(long)]
        name: String,
        /// Only show what would move
        #[arg(long)]
        dry_run: bool,
    },
}

pub async fn add(
    scene: Scene<'_>,
    name: String,
    nodes: Vec<String>,
    format: Format,
) -> Result<Exit> {
    const MAX_NAME_BYTES: usize = 128;
    let groups = &scene.pool()?.groups;
    ensure!(
        (1..=MAX_NAME_BYTES).contains(&name.len()),
        "a group's name has 1 to {MAX_NAME_BYTES} bytes"
    );
    ensure!(groups.iter().all(|group| group.name != name), "the pool has a group {name:?} already");
    let parse = |node: &String| Address::parse(node, 6379).map(|address| address.to_string());
    let nodes = nodes.iter().map(parse).collect::<Result<Vec<_>>>().context("bad --nodes")?;
    let is_configured =
        scene.pools.config.pools[scene.name].groups().iter().any(|it| it.name == name);
    ensure!(is_configured || !nodes.is_empty(), "give the group's servers with --nodes");
    ensure!(
        !is_configured || nodes.is_empty(),
        "the config has the servers of group {name:?}; leave out --nodes"
    );
    let mut layout = scene.layout()?;
    layout.removed.remove(&name);
    layout.added.extend((!is_configured).then(|| (name.clone(), nodes)));
    scene.publish(layout).await?;
    super::done(format, format!("added group {name}; `rebalance` or `slots move` gives it slots"))
}

pub async fn remove(scene: Scene<'_>, name: &str, dry_run: bool, format: Format) -> Result<Exit> {
    scene.group(name)?;
    ensure!(scene.pool()?.groups.len() > 1, "it is the pool's only group");
    let moves = plan::even_out(&scene.pool()?.groups, Some(name));
    let jobs = scene.carry_out(moves, &Moving { dry_run, ..Moving::default() }).await?;
    if !dry_run && jobs.iter().all(|(_, job)| job.stage == respool_fleet::jobs::Stage::Done) {
        let scene = Scene::read(scene.fleet, scene.name).await?;
        let is_used = scene.open_jobs().any(|(_, job)| job.to == name);
        ensure!(
            scene.group(name)?.slots.is_empty() && !is_used,
            "group {name} has been given slots meanwhile"
        );
        let mut layout = scene.layout()?;
        layout.slots.remove(name);
        layout.added.remove(name);
        if scene.pools.config.pools[scene.name].groups().iter().any(|group| group.name == name) {
            layout.removed.insert(name.into());
        }
        scene.publish(layout).await?;
    }
    super::report(&jobs, dry_run, (!dry_run).then(|| format!("removed group {name}")), format)
}

/// Makes the config's `slots` count again.
pub async fn reset(scene: Scene<'_>, format: Format) -> Result<Exit> {
    ensure!(scene.open_jobs().next().is_none(), "the pool has moves that have not ended");
    let old: Layout = scene
        .state
        .get(&Layout::key(scene.name))?
        .ok_or_else(|| anyhow!("no slots of pool {} have been moved", scene.name))?;
    if let Some(table) = scene.pools.config.pools.get(scene.name) {
        let (stated, actual) = (table.groups(), &scene.pool()?.groups);
        if let Some(group) = actual
            .iter()
            .find(|it| !stated.contains(it))
            .or(stated.iter().find(|it| !actual.contains(it)))
        {
            anyhow::bail!(
                "first publish a config that has the groups as `slots show` lists them; {} differs",
                group.name
            );
        }
    }
    scene.publish(Layout { epoch: old.epoch, fenced: old.fenced, ..Layout::default() }).await?;
    super::done(format, format!("the config decides the slots of pool {} again", scene.name))
}
