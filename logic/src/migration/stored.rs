//! What a migration keeps in Redis beside the data. Proxies of different versions share it, so
//! names and fields are only ever added.

/// The CRC16 of each is zero, which leaves a key in its slot of a cluster.
const TICKETS: &[u8] = b"respool:copy:a50m:";
const LOCK: &[u8] = b"respool:lock:a8wn:";

pub const TAKE_TICKET: &str = include_str!("lua/ticket.lua");
pub const READ: &str = include_str!("lua/read.lua");
pub const STORE: &str = include_str!("lua/store.lua");
pub const ENTER: &str = concat!(include_str!("lua/holders.lua"), include_str!("lua/enter.lua"));
/// Clients must be able to free memory in a full pool that has authority.
pub const ENTER_IF_FULL: &str = concat!(
    "#!lua flags=allow-oom\n",
    include_str!("lua/holders.lua"),
    include_str!("lua/enter.lua")
);
pub const LEAVE: &str = concat!(include_str!("lua/holders.lua"), include_str!("lua/leave.lua"));
pub const IS_OWED: &str = concat!(include_str!("lua/holders.lua"), include_str!("lua/owed.lua"));
pub const DIGEST: &str = include_str!("lua/digest.lua");

/// It orders the copies that are on their way to a key, in the pool that they go to.
pub fn tickets_of(key: &[u8]) -> Vec<u8> {
    [TICKETS, key].concat()
}

/// It is in the old pool.
pub fn lock_of(key: &[u8]) -> Vec<u8> {
    [LOCK, key].concat()
}

pub fn key_of_lock(lock: &[u8]) -> Option<&[u8]> {
    lock.strip_prefix(LOCK)
}

pub fn is_side_key(key: &[u8]) -> bool {
    key.starts_with(TICKETS) || key.starts_with(LOCK)
}

/// No other proxy, worker or generation makes the same.
pub fn token(wall_us: u64) -> String {
    format!("{wall_us:x}-{:x}", fastrand::u64(..))
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::backends::slots::cluster_slot;

    #[test]
    fn side_keys_share_their_keys_slot() {
        for key in ["", "a", "x{tag}y", "{}k", "}{"].map(str::as_bytes) {
            assert_eq!(cluster_slot(&tickets_of(key)), cluster_slot(key));
            assert_eq!(cluster_slot(&lock_of(key)), cluster_slot(key));
        }
    }
}
