//! One backend: its links and its health.

use respool_abi::ConnId;
use serde::{Deserialize, Serialize};

use super::groups::Lineage;
use super::link::Profile;
use super::replication::Replication;
use crate::metrics::backends::Meter;
use crate::state::is_default;

const FIRST_BACKOFF_US: u64 = 5_000;
const LONGEST_BACKOFF_US: u64 = 100_000;
/// The errors with which a running server refuses the set-up of a link.
const ANSWERS: [&str; 9] =
    ["LOADING", "BUSY", "MASTERDOWN", "MISCONF", "NOAUTH", "WRONGPASS", "NOPERM", "DENIED", "ERR"];

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Node {
    /// Empty once the node is forgotten, which frees its number.
    pub address: String,
    pub shared_links: Vec<(Profile, ConnId)>,
    /// Private links that no client has at the moment.
    #[serde(skip_serializing_if = "is_default")]
    pub spare_links: Vec<ConnId>,
    #[serde(skip_serializing_if = "is_default")]
    pub health: Health,
    /// When the topology or a redirect last named it.
    pub named_us: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub kind: NodeKind,
    #[serde(skip_serializing_if = "is_default")]
    pub claim: Claim,
    #[serde(skip_serializing_if = "is_default")]
    pub replication: Replication,
    /// Only in a pool that a manager may fail over.
    #[serde(skip_serializing_if = "is_default")]
    pub lineage: Lineage,
    /// What a sentinel last said of the group that it is being asked about.
    #[serde(skip_serializing_if = "is_default")]
    pub failover_epoch: u64,
    #[serde(skip)]
    pub meter: Option<Meter>,
}

impl Node {
    #[inline]
    pub fn shared_link(&self, profile: Profile) -> Option<ConnId> {
        self.shared_links.iter().find(|(with, _)| *with == profile).map(|&(_, conn)| conn)
    }
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum NodeKind {
    #[default]
    Server,
    Sentinel,
    /// Has the slots of a group whose primary is not known. It is never dialed.
    StandIn,
}

/// What a plain server last said that it is.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Claim {
    #[default]
    Unknown,
    Replica,
    Primary,
    /// A primary that we have known as a replica.
    Promoted,
}

impl Claim {
    pub fn is_primary(self) -> bool {
        matches!(self, Self::Primary | Self::Promoted)
    }
}

/// The circuit breaker. Requests wait for a node that has just failed, since it may be back, or
/// be replaced, in a moment. Once it has been down for a whole timeout they fail at once, until
/// a probe gets through.
#[derive(Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Health {
    /// Zero while it is up.
    down_since_us: u64,
    failures: u32,
    dial_after_us: u64,
    pub cause: String,
}

impl Health {
    pub fn is_down(&self) -> bool {
        self.down_since_us != 0
    }

    pub fn fails_fast(&self, now_us: u64, timeout_us: u64) -> bool {
        self.is_down() && now_us >= self.down_since_us + timeout_us
    }

    /// Whether it has been down for so long, and not because it turns links away with an error.
    pub fn is_unreachable(&self, now_us: u64, for_us: u64) -> bool {
        self.fails_fast(now_us, for_us) && !self.has_answered()
    }

    /// Whether it has been down for so long, and does answer.
    pub fn turns_links_away(&self, now_us: u64, for_us: u64) -> bool {
        self.fails_fast(now_us, for_us) && self.has_answered()
    }

    fn has_answered(&self) -> bool {
        self.cause.split(' ').next().is_some_and(|it| ANSWERS.contains(&it))
    }

    pub fn may_dial(&self, now_us: u64) -> bool {
        now_us >= self.dial_after_us
    }

    /// Returns whether it was up until now.
    pub fn fail(&mut self, now_us: u64, cause: &str) -> bool {
        let was_up = !self.is_down();
        if was_up {
            self.down_since_us = now_us;
        }
        let backoff_us = FIRST_BACKOFF_US << self.failures.min(8);
        self.dial_after_us = now_us + backoff_us.min(LONGEST_BACKOFF_US);
        self.failures = self.failures.saturating_add(1);
        cause.clone_into(&mut self.cause);
        was_up
    }

    /// Returns whether it was down until now.
    pub fn recover(&mut self) -> bool {
        std::mem::take(self).is_down()
    }
}
