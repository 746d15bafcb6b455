//! How records and parked work are stored: MessagePack maps, keyed by field name.
//!
//! A generation ignores fields that it does not know and gives missing ones their default, so
//! adding a field needs no new version. Raise [`VERSION`] when an older generation would go
//! wrong on the new state: a new enum variant or flag, or a field that it must not ignore.

use serde::Serialize;
use serde::de::DeserializeOwned;

pub const VERSION: u32 = 2;
pub const OLDEST_READABLE: u32 = 2;

pub fn encode(value: &impl Serialize) -> Vec<u8> {
    rmp_serde::to_vec_named(value).expect("plain data always encodes into a Vec")
}

pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Result<T, String> {
    rmp_serde::from_slice(bytes).map_err(|error| format!("unreadable state: {error}"))
}

/// Leaving defaults out keeps the pause of a swap short.
pub fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}
