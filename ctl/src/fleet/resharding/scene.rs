//! A pool as of one moment, and the writes to its records.

use anyhow::{Context, Result, anyhow, ensure};
use respool_etcd::{Change, Guard};
use respool_fleet::jobs::{Job, PACE, Pace, Stage};
use respool_fleet::{Group, Layout, Move, keys};
use serde_json::json;

use super::{Moving, progress};
use crate::config_file::Reach;
use crate::exit::Exit;
use crate::fleet::pools::{Pool, Pools};
use crate::fleet::{Fleet, State};
use crate::output::{self, Format};
use crate::text::printable;

pub struct Scene<'a> {
    pub fleet: &'a Fleet,
    pub name: &'a str,
    pub state: State,
    pub pools: Pools,
}

impl<'a> Scene<'a> {
    pub async fn read(fleet: &'a Fleet, name: &'a str) -> Result<Self> {
        let state = fleet.state().await?;
        Ok(Self { fleet, name, pools: Pools::of(&state, Reach::only(&[], &[]))?, state })
    }

    pub fn pool(&self) -> Result<&Pool> {
        let pool = self.pools.named(self.name)?;
        ensure!(
            self.pools.config.pools[self.name].has_slots(),
            "pool {} is not sharded with scheme \"slots\" or \"codis\"; a Redis Cluster moves its own slots, and a migration moves any other pool's data",
            self.name
        );
        Ok(pool)
    }

    pub fn group(&self, name: &str) -> Result<&Group> {
        let groups = &self.pool()?.groups;
        groups.iter().find(|group| group.name == name).with_context(|| {
            let known: Vec<_> = groups.iter().map(|group| group.name.as_str()).collect();
            format!("pool {} has no group {name:?}, only {}", self.name, known.join(", "))
        })
    }

    pub fn layout(&self) -> Result<Layout> {
        Ok(self.pool()?.layout.clone().unwrap_or_default())
    }

    pub fn open_jobs(&self) -> impl Iterator<Item = (u64, Job)> {
        progress::jobs(&self.state)
            .into_iter()
            .filter(|(_, job)| job.pool == self.name && !job.has_ended())
    }

    async fn commit(&self, relied_on: &[&str], changes: &[Change]) -> Result<()> {
        let unchanged = |key: &&str| Guard::Modified(self.fleet.key(key), self.state.modified(key));
        let written = self
            .fleet
            .etcd
            .commit(&Vec::from_iter(relied_on.iter().map(unchanged)), changes)
            .await?;
        written.map(drop).context("the fleet has changed meanwhile; run this again")
    }

    /// A layout that proxies refused would keep them from following any later one.
    pub async fn publish(&self, layout: Layout) -> Result<()> {
        if let Some(table) = self.pools.config.pools.get(self.name) {
            let groups = layout.lay_over(table.groups()).map_err(|cause| anyhow!(cause))?;
            let mut seen = std::collections::BTreeSet::new();
            let servers = groups
                .iter()
                .filter(|it| table.primary_name_of(&it.name).is_none())
                .flat_map(|it| &it.nodes);
            for server in servers {
                let address = respool_logic_core::backend_address(server)
                    .map_err(|cause| anyhow!("bad server: {cause}"))?;
                ensure!(seen.insert(address), "the pool has {server} already");
            }
        }
        let key = Layout::key(self.name);
        self.commit(&[&key, keys::CONFIG], &[self.fleet.put(&key, &layout)]).await
    }

    pub async fn set_pace(&self, change: impl FnOnce(&mut Pace)) -> Result<()> {
        let key = format!("{PACE}{}", self.pool()?.name);
        let mut pace = self.state.get(&key)?.unwrap_or_default();
        change(&mut pace);
        self.commit(&[&key], &[self.fleet.put(&key, &pace)]).await
    }

    pub async fn carry_out(&self, moves: Vec<Move>, moving: &Moving) -> Result<Vec<(u64, Job)>> {
        if moving.dry_run || moves.is_empty() {
            let job = |Move { slots, from, to, .. }| Job {
                pool: self.name.into(),
                slots,
                from,
                to,
                ..Job::default()
            };
            return Ok(moves.into_iter().map(|it| (0, job(it))).collect());
        }
        if let Some(rate) = moving.rate {
            self.set_pace(|pace| pace.keys_per_second = rate.into()).await?;
        }
        let numbers = progress::queue(self.fleet, &self.state, self.name, moves).await?;
        let jobs = match moving.no_wait {
            true => progress::jobs(&self.fleet.state().await?),
            false => progress::wait(self.fleet, self.name, &numbers).await?,
        };
        Ok(jobs.into_iter().filter(|(number, _)| numbers.contains(number)).collect())
    }

    /// The last first, so that the manager does not start one when the one before it goes.
    pub async fn cancel(&self, format: Format) -> Result<Exit> {
        let (layout_key, mut layout, mut count) = (Layout::key(self.name), self.layout()?, 0);
        for (number, job) in Vec::from_iter(self.open_jobs()).into_iter().rev() {
            ensure!(
                matches!(job.stage, Stage::Queued | Stage::Announced),
                "cancelled {count} moves, but keys of move {number} may have left; let it end, and move its slots back"
            );
            let (key, remark) = (Job::key(number), format!("cancelled by {}", crate::fleet::who()));
            let (mut relied_on, announced) = (vec![key.as_str()], job.stage == Stage::Announced);
            let mut changes =
                vec![self.fleet.put(&key, &Job { stage: Stage::Failed, remark, ..job })];
            if announced {
                (layout.epoch, layout.moving) = (layout.epoch + 1, None);
                relied_on.push(&layout_key);
                changes.push(self.fleet.put(&layout_key, &layout));
            }
            self.commit(&relied_on, &changes).await?;
            count += 1;
        }
        super::done(format, format!("cancelled {count} moves"))
    }

    /// As a config would have it.
    pub fn show(&self, format: Format) -> Result<Exit> {
        let (groups, moves) = (&self.pool()?.groups, Vec::from_iter(self.open_jobs()));
        if format == Format::Json {
            let group = |it: &Group| json!({ "name": it.name, "nodes": it.nodes, "slots": it.slots, "count": it.slots.len() });
            let (groups, moves) = (
                Vec::from_iter(groups.iter().map(group)),
                Vec::from_iter(moves.iter().map(|(_, job)| job)),
            );
            return output::print_json(
                &json!({ "epoch": self.layout()?.epoch, "groups": groups, "moves": moves }),
            )
            .map(|()| Exit::Done);
        }
        let group = |it: &Group| {
            let sentinels = self.pools.config.pools[self.name].primary_name_of(&it.name);
            let sentinels = sentinels
                .map(|name| format!(" primary_name = {},", json!(name)))
                .unwrap_or_default();
            format!(
                "  {{ name = {}, nodes = {},{sentinels} slots = \"{}\" }},  # {}",
                json!(it.name),
                json!(it.nodes),
                it.slots,
                it.slots.len()
            )
        };
        let moves = moves.iter().map(|(number, it)| {
            format!(
                "# move {number}: {} from {} to {}, {:?}, {} keys {}",
                it.slots, it.from, it.to, it.stage, it.keys_moved, it.remark
            )
        });
        let lines = ["groups = [".into()]
            .into_iter()
            .chain(groups.iter().map(group))
            .chain(["]".into()])
            .chain(moves);
        output::print(&String::from_iter(
            lines.map(|line: String| printable(line.trim_end()) + "\n"),
        ))
        .map(|()| Exit::Done)
    }
}
