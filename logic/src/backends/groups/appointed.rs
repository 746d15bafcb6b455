//! Groups whose primary a fleet's manager has recorded.
//!
//! Another server is used only on proof that it has taken over from the recorded one, which lets a
//! proxy follow a switch while etcd or the manager is away. A fenced server is never used.

use serde::{Deserialize, Serialize};

use crate::backends::NodeId;
use crate::backends::node::Claim;
use crate::backends::pool::{Pool, announced_address};
use crate::protocol::frame::Frame;

/// Where a server last said that its data comes from.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Lineage {
    /// The id of its replication stream, and of the one that it had before its promotion.
    stream: String,
    forked_from: String,
    /// A replica's primary.
    follows: Option<String>,
}

impl Lineage {
    pub fn read(info: Frame, asked: &str) -> Self {
        let text = |name| info.info_field(name).unwrap_or_default();
        let port = text("master_port").parse().ok();
        Self {
            stream: text("master_replid").into(),
            forked_from: text("master_replid2").into(),
            follows: port.and_then(|port| announced_address(text("master_host"), port, asked)),
        }
    }
}

/// `None` also if the group no longer has that server.
pub fn recorded(pool: &Pool, index: usize) -> Option<NodeId> {
    let address = pool.config.primaries.groups.get(&pool.config.groups[index].name)?;
    pool.groups[index].candidates.iter().copied().find(|&id| pool.node(id).address == *address)
}

pub fn choose(pool: &Pool, index: usize, recorded: NodeId) -> Result<NodeId, String> {
    let (group, own) = (&pool.groups[index], pool.node(recorded));
    let fenced = pool.config.primaries.fenced.get(&pool.config.groups[index].name);
    let may_serve = |&id: &NodeId| {
        let node = pool.node(id);
        id != recorded
            && node.claim.is_primary()
            && !node.health.is_down()
            && fenced.is_none_or(|fenced| !fenced.contains(&node.address))
    };
    let has_taken_over = |&id: &NodeId| {
        let (node, stream) = (pool.node(id), &own.lineage.stream);
        let is_followed =
            own.lineage.follows.as_ref() == Some(&node.address) || *stream == node.lineage.stream;
        (own.claim == Claim::Replica && is_followed)
            || (own.health.is_down() && !stream.is_empty() && *stream == node.lineage.forked_from)
    };
    // It stays with a successor if the recorded one comes back, until the record changes.
    let kept = group.primary.filter(|_| group.recorded == Some(recorded)).filter(may_serve);
    let mut successors = group.candidates.iter().copied().filter(may_serve).filter(has_taken_over);
    match kept.or(successors.next().filter(|_| successors.next().is_none())) {
        Some(successor) => Ok(successor),
        None if own.claim.is_primary() => Ok(recorded),
        None if own.health.is_down() => Err(format!("{}: {}", own.address, own.health.cause)),
        None => Err(format!("{} has yet to say that it is the primary", own.address)),
    }
}
