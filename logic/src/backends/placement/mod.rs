//! Which slot a key is in, by each scheme that existing data may have been placed with.

mod hashes;
pub mod twemproxy;

use std::sync::Arc;

use self::twemproxy::Ring;
use super::slots::{CLUSTER_SLOTS, cluster_slot};
use crate::config::{PoolConfig, PoolKind, Scheme};

pub const CODIS_SLOTS: usize = 1024;

#[derive(Clone, Default)]
pub enum Placement {
    /// One server has everything.
    #[default]
    Single,
    Cluster,
    Codis,
    /// A slot is a group.
    Twemproxy(Arc<Ring>),
}

impl Placement {
    pub fn new(kind: Option<PoolKind>, config: &PoolConfig) -> Self {
        match (kind, config.scheme, &config.ring) {
            (Some(PoolKind::Cluster), ..) | (_, Some(Scheme::Slots), _) => Self::Cluster,
            (_, Some(Scheme::Codis), _) => Self::Codis,
            (.., Some(ring)) => Self::Twemproxy(ring.clone()),
            _ => Self::Single,
        }
    }

    pub fn slots(&self) -> usize {
        match self {
            Self::Single => 1,
            Self::Cluster => CLUSTER_SLOTS,
            Self::Codis => CODIS_SLOTS,
            Self::Twemproxy(ring) => ring.groups(),
        }
    }

    #[inline]
    pub fn slot_of(&self, key: &[u8]) -> u16 {
        match self {
            Self::Single => 0,
            Self::Cluster => cluster_slot(key),
            // Unlike Redis Cluster, Codis hashes an empty tag too.
            Self::Codis => {
                (crc32fast::hash(between(key, *b"{}").unwrap_or(key)) % CODIS_SLOTS as u32) as u16
            }
            Self::Twemproxy(ring) => ring.group_of(key),
        }
    }
}

/// What stands between the first `open` and the next `close`.
#[inline]
pub fn between(key: &[u8], [open, close]: [u8; 2]) -> Option<&[u8]> {
    let rest = &key[memchr::memchr(open, key)? + 1..];
    Some(&rest[..memchr::memchr(close, rest)?])
}

#[cfg(test)]
mod tests {
    use super::Placement::Codis;

    #[test]
    fn codis_slots() {
        // The check value of CRC-32 is 0xcbf43926.
        assert_eq!(Codis.slot_of(b"123456789"), 0x126);
        assert_eq!(Codis.slot_of(b"a{123456789}{b}"), 0x126);
        assert_eq!(Codis.slot_of(b"a{}{123456789}"), 0);
    }
}
