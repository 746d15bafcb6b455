//! A cluster's shards, as one of its nodes knows them.

use std::collections::{BTreeMap, BTreeSet};

use anyhow::{Context, Result};

use super::server::{Access, Server};
use crate::config_file::announced_address;
use crate::resp::Value;

pub struct Survey {
    /// Those that have slots and replicas.
    pub shards: Vec<Shard>,
    /// Every node, with whether it is a primary that has slots.
    pub nodes: BTreeMap<String, bool>,
}

pub struct Shard {
    pub primary: String,
    /// Without those that have `cluster-replica-no-failover`.
    pub others: Vec<String>,
}

/// With addresses as proxies learn them.
pub async fn ask(server: &Server, access: &Access) -> Result<Survey> {
    let ask = async {
        let mut connection = server.dial().await?;
        let shards = connection.call(&["CLUSTER", "SHARDS"]).await?;
        anyhow::Ok((shards, connection.call(&["CLUSTER", "NODES"]).await?))
    };
    let (shards, nodes) = ask.await.context("cannot ask for the cluster's shards")?;
    let nodes = nodes.text();
    let barred = nodes.lines().filter(|line| line.contains("nofailover"));
    let barred: BTreeSet<_> = barred.filter_map(|line| line.split(' ').next()).collect();
    let has_tls = access.backend(&server.address)?.target.tls.is_some();
    let address = |node: &Value| {
        let port = node.get("tls-port").int().filter(|_| has_tls).or(node.get("port").int())?;
        let hosts = [node.get("endpoint").text(), node.get("ip").text()];
        let host = hosts.into_iter().find(|host| !matches!(&**host, "" | "?"))?;
        Some(announced_address(&host, port))
    };
    let mut survey = Survey { shards: Vec::new(), nodes: BTreeMap::new() };
    for shard in shards.items() {
        let nodes = shard.get("nodes").items();
        survey.nodes.extend(nodes.iter().filter_map(address).map(|it| (it, false)));
        // A replaced primary can stay in its shard, marked as failed.
        let primaries = nodes.iter().filter(|node| node.get("role").text() == "master");
        let primary = primaries.min_by_key(|it| it.get("health").text() != "online");
        let has_slots = !shard.get("slots").items().is_empty();
        let Some(primary) = primary.and_then(address).filter(|_| has_slots) else { continue };
        survey.nodes.insert(primary.clone(), true);
        let allowed = nodes.iter().filter(|node| !barred.contains(&*node.get("id").text()));
        let others: Vec<_> = allowed.filter_map(address).filter(|it| *it != primary).collect();
        survey.shards.extend((!others.is_empty()).then_some(Shard { primary, others }));
    }
    Ok(survey)
}
