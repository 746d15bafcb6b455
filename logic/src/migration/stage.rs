//! How far a migration has come. Proxies change stage one after another, so each step must leave
//! them compatible with those that have not taken it yet.

use serde::{Deserialize, Serialize};

use crate::backends::slots::cluster_slot;

/// Each percentage covers the keys whose band is below it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Stage {
    pub from: String,
    pub to: String,
    pub dual_writes: u8,
    pub switched_reads: u8,
    /// Writes take a lock, by which proxies that differ on a key's authority take turns.
    pub handover: bool,
    pub authority: u8,
}

/// From 0 to 99. Proxies of all versions must agree on it, so it never changes.
#[inline]
pub fn band(key: &[u8]) -> u8 {
    (cluster_slot(key) % 100) as u8
}

impl Stage {
    pub fn name(&self) -> &'static str {
        match self {
            Self { handover: true, .. } => "handover",
            Self { authority: 1.., .. } => "moved",
            Self { switched_reads: 1.., .. } => "switched_reads",
            Self { dual_writes: 1.., .. } => "dual_writes",
            _ => "idle",
        }
    }

    /// The bands that are read from the new pool.
    fn relies_on(&self) -> u8 {
        self.switched_reads.max(self.authority)
    }
}

/// `pool` is the tenant's own after the step.
pub fn check_step(before: Option<&Stage>, after: Option<&Stage>, pool: &str) -> Result<(), String> {
    let none = Stage::default();
    let (old, new) = (before.unwrap_or(&none), after.unwrap_or(&none));
    let cause = if before.is_some() && old.from != pool {
        if old.to != pool || old.authority < 100 || old.handover {
            "its pool can only become the new one, from authority = 100 with handover = false"
        } else {
            return check_step(None, after, pool);
        }
    } else if before.is_some() && after.is_some() && old.to != new.to {
        "remove it before starting one to another pool"
    } else if old.authority != new.authority && !(old.handover && new.handover) {
        "authority can only change while handover = true, both before and after"
    } else if before.is_none() && new.handover {
        "begin it with handover = false"
    } else if new.relies_on() > old.dual_writes {
        "raise dual_writes first, and switched_reads or authority in a later step"
    } else if old.relies_on() > new.dual_writes {
        "lower switched_reads and authority first, and dual_writes in a later step"
    } else {
        return Ok(());
    };
    Err(cause.into())
}

pub fn check_verified(
    before: Option<&Stage>,
    after: Option<&Stage>,
    bands: u8,
    has_moved: bool,
) -> Result<(), String> {
    let none = Stage::default();
    // Outside a handover, `check_step` lets no key change its authority.
    let Some(old) = before.filter(|it| it.handover) else { return Ok(()) };
    let new = after.unwrap_or(&none);
    let step = if new.authority != old.authority && new.authority.max(old.authority) > bands {
        "before authority changes"
    } else if has_moved && (!new.handover || new.dual_writes < old.dual_writes) {
        // Writes that take no lock would pass over the debts in the locks.
        "after authority has changed, and before handover ends or dual_writes falls"
    } else {
        return Ok(());
    };
    Err(format!(
        "{step}, respoolctl migration verify must pass during the handover, with this proxy \
        among those that it is given"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn bands_are_fixed_and_follow_hash_tags() {
        // The check value of CRC-16/XMODEM is 12739.
        assert_eq!([band(b"123456789"), band(b"a{123456789}b")], [39, 39]);
    }

    #[test]
    fn only_neighbouring_stages_follow_each_other() {
        let stage = |dual_writes, switched_reads, handover, authority| {
            let (from, to) = ("old".into(), "new".into());
            Some(Stage { from, to, dual_writes, switched_reads, handover, authority })
        };
        let path = [
            None,
            stage(100, 0, false, 0),
            stage(100, 100, true, 0),
            stage(100, 100, true, 100),
            stage(100, 100, false, 100),
        ];
        for (a, before) in path.iter().enumerate() {
            for (b, after) in path.iter().enumerate() {
                let step = check_step(before.as_ref(), after.as_ref(), "old");
                assert_eq!(step.is_ok(), a.abs_diff(b) <= 1, "{a} to {b}");
            }
            assert_eq!(check_step(before.as_ref(), None, "new").is_ok(), a == 0 || a == 4, "{a}");
        }
    }
}
