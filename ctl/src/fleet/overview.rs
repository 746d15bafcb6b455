//! A fleet at a glance, for `status` and the dashboard. It has nothing of the config's text.

use std::collections::BTreeSet;

use respool_fleet::jobs::{JOBS, Job, PACE, Pace};
use respool_fleet::{Order, Report, keys};
use serde_json::{Value as Json, json};

use super::State;
use super::pools::{Pool, Pools};
use crate::commands::lists::with;
use crate::config_file::Reach;

const ENDED_MOVES: usize = 5;

pub fn of(name: &str, state: &State) -> Json {
    let (proxies, mut troubles) = (state.proxies(), Vec::new());
    let config =
        state.config().inspect_err(|cause| troubles.push(cause.to_string())).ok().flatten();
    let pools = config.as_ref().and_then(|_| {
        Pools::of(state, Reach::only(&[], &[]))
            .inspect_err(|it| troubles.push(format!("{it:#}")))
            .ok()
    });
    troubles.extend(proxies.is_empty().then(|| "the fleet has no live proxy".into()));
    troubles.extend(config.is_none().then(|| "the fleet has no config yet".into()));
    troubles.extend(proxies.iter().flat_map(|(id, report)| troubles_of(id, report)));
    troubles.extend(state.lost_layouts().iter().map(|(pool, layout)| {
        format!(
            "etcd has lost the layout of pool {pool}; proxies keep that of epoch {}, until a manager writes it back",
            layout.epoch
        )
    }));
    let rollout_by = state.get::<Order>(keys::ORDER).ok().flatten().map(|order| order.by);
    let libraries = BTreeSet::from_iter(proxies.values().map(|it| (&it.sha256, &it.version)));
    if libraries.len() > 1 && rollout_by.is_none() {
        troubles.push("the proxies run different libraries; `upgrade` brings them to one".into());
    }
    let (managers, moves) = (state.managers(), moves(state));
    if managers.is_empty() && moves.iter().any(|it| it["ended"] == false) {
        troubles.push("slots wait to be moved, and no manager runs".into());
    }
    let proxy = |(id, it): (&String, &Report)| {
        json!({
            "proxy": id, "listeners": it.listeners, "revision": it.revision, "on_trial": it.on_trial,
            "generation": it.generation, "version": it.version, "sha256": it.sha256,
            "panics": it.panics, "refused": it.refused, "unreachable": it.unreachable,
            "turned_away": it.turned_away,
        })
    };
    json!({
        "name": name,
        "config": config.as_ref().map(super::config::describe),
        "rollout_by": rollout_by,
        "proxies": proxies.iter().map(proxy).collect::<Json>(),
        "managers": managers,
        "leader": managers.first(),
        "groups": pools.iter().flat_map(|it| &it.all).flat_map(groups).collect::<Json>(),
        "moves": moves,
        "failovers": state.get::<Vec<Json>>("failovers").ok().flatten().unwrap_or_default(),
        "troubles": troubles,
    })
}

fn troubles_of(id: &str, report: &Report) -> Vec<String> {
    let refusal =
        report.refused.iter().map(|it| format!("{id} does not follow the fleet: {}", it.cause));
    let outages = report.unreachable.iter().map(|(pool, addresses)| {
        format!("{id} cannot reach {} of pool {pool}", addresses.join(", "))
    });
    let denials = report.turned_away.iter().flat_map(|(pool, causes)| {
        causes.iter().map(move |(address, cause)| {
            format!("{id} is turned away by {address} of pool {pool}: {cause}")
        })
    });
    refusal.chain(outages).chain(denials).collect()
}

fn groups(pool: &Pool) -> impl Iterator<Item = Json> {
    pool.groups.iter().map(|group| {
        let primary = pool.primaries.groups.get(&group.name).filter(|it| group.nodes.contains(it));
        json!({
            "pool": pool.name, "group": group.name, "slots": group.slots, "primary": primary,
            "nodes": group.nodes, "epoch": pool.layout.as_ref().map(|layout| layout.epoch),
        })
    })
}

/// All that have not ended, and the last few that have.
fn moves(state: &State) -> Vec<Json> {
    let read = |(number, _): (&str, _)| {
        Some((number.parse::<u64>().ok()?, state.get::<Job>(&format!("{JOBS}{number}")).ok()??))
    };
    let (ended, open): (Vec<_>, Vec<_>) =
        state.under(JOBS).filter_map(read).partition(|(_, job)| job.has_ended());
    let describe = |(number, job): &(u64, Job)| {
        let pace: Pace =
            state.get(&format!("{PACE}{}", job.pool)).ok().flatten().unwrap_or_default();
        let row = json!({
            "pool": job.pool, "slots": job.slots, "from": job.from, "to": job.to, "stage": job.stage,
            "keys_moved": job.keys_moved, "keys_expected": job.keys_expected, "remark": job.remark,
            "ended": job.has_ended(), "paused": pace.paused && !job.has_ended(),
        });
        with(row, "move", *number)
    };
    ended[ended.len().saturating_sub(ENDED_MOVES)..].iter().chain(&open).map(describe).collect()
}
