//! What a tenant is and may do. `handlers::tenancy` applies it to requests.

pub mod compression;
pub mod filter;
pub mod meters;
pub mod quota;
pub mod rules;

use std::net::IpAddr;

use ipnet::IpNet;
use subtle::{Choice, ConstantTimeEq};

use self::compression::Compression;
use self::meters::{Meters, Rate};
use self::rules::Rules;
use crate::config::{CacheRules, Login, Routes};

pub struct Tenant {
    pub name: String,
    /// The SHA-256 of each key that is valid.
    pub keys: Vec<[u8; 32]>,
    /// Empty allows any address.
    pub allow_from: Vec<IpNet>,
    pub routes: Routes,
    /// What stands before its keys and channels at the backends. It has no glob character.
    pub prefix: Vec<u8>,
    pub rules: Rules,
    pub scripts: Scripts,
    /// Names its script user in a link's profile. It stays the same across reloads.
    pub script_user: Option<u64>,
    pub commands_rate: Option<Rate>,
    /// It takes the place of that rate's own bucket.
    pub allowance: Option<crate::leases::Allowance>,
    pub bytes_rate: Option<Rate>,
    pub max_connections: u64,
    pub max_key_size: usize,
    pub max_value_size: usize,
    pub max_keys: usize,
    pub max_ttl_ms: Option<i64>,
    pub ttl_jitter: f64,
    pub quota: Option<u64>,
    pub compression: Option<Compression>,
    pub cache: Option<CacheRules>,
    /// Changes with where its data is, and with what it may do, so that a reload can tell.
    pub stamps: Stamps,
    /// Tells its data from any other tenant's, and from its own before a move.
    pub scope: u64,
    pub meters: Meters,
}

#[derive(Clone, Copy, Default, PartialEq, serde::Serialize, serde::Deserialize)]
#[serde(default)]
pub struct Stamps {
    pub place: u64,
    /// What `place` becomes when its migration is finished. Zero without one.
    pub next_place: u64,
    pub rights: u64,
}

/// A script can build any key name, so rewriting its KEYS does not confine it.
#[derive(PartialEq)]
pub enum Scripts {
    /// Allowed only if the tenant has no namespace and no patterns to escape from.
    Unset,
    /// They run as this backend user, whom Redis's own ACL confines.
    AsUser(Login),
    Trusted,
}

impl Tenant {
    /// Whether its values and their expiries reach the backend unchanged.
    #[inline]
    pub fn stores_as_sent(&self) -> bool {
        self.max_ttl_ms.is_none() && self.ttl_jitter == 0.0 && self.compression.is_none()
    }

    /// Looks at every key, so that the time taken says nothing about which one matched.
    pub fn has_key(&self, hash: &[u8; 32]) -> bool {
        self.keys.iter().fold(Choice::from(0), |found, key| found | key.ct_eq(hash)).into()
    }

    /// A Unix socket counts as loopback.
    pub fn admits(&self, peer: &str) -> bool {
        let ip =
            peer.parse().map_or(IpAddr::from([127, 0, 0, 1]), |at: std::net::SocketAddr| at.ip());
        self.allow_from.is_empty() || self.allow_from.iter().any(|network| network.contains(&ip))
    }

    pub fn may_run_scripts(&self) -> bool {
        self.scripts != Scripts::Unset || (self.prefix.is_empty() && !self.rules.has_patterns())
    }

    /// The name that the tenant knows, if `stored` is one of its own.
    pub fn own_name<'a>(&self, stored: &'a [u8]) -> &'a [u8] {
        stored.strip_prefix(self.prefix.as_slice()).unwrap_or(stored)
    }
}

/// A hash that is the same in every generation.
pub fn stamp(value: &impl serde::Serialize) -> u64 {
    use sha2::Digest;
    let hash = sha2::Sha256::digest(crate::state::encode(value));
    hash.first_chunk().map_or(0, |bytes| u64::from_le_bytes(*bytes))
}

/// `NAME:xxxx:`, with the first `xxxx` that makes its CRC16 zero. Redis's CRC16 starts from zero,
/// so such a prefix leaves every key in its slot, whether or not it has a hash tag.
pub fn namespace_prefix(name: &str) -> Option<String> {
    const SYMBOLS: &[u8; 36] = b"abcdefghijklmnopqrstuvwxyz0123456789";
    let mut start = crc16::State::<crc16::XMODEM>::new();
    start.update(format!("{name}:").as_bytes());
    let pairs = || SYMBOLS.iter().flat_map(|&a| SYMBOLS.iter().map(move |&b| [a, b]));
    pairs().find_map(|head| {
        // Two bytes bring a CRC to zero exactly if they are that CRC. So the last symbol and the
        // colon are decided by the first three symbols.
        SYMBOLS.iter().find_map(|&third| {
            let mut crc = start;
            crc.update(&[head[0], head[1], third]);
            let [last, colon] = crc.get().to_be_bytes();
            let middle = [head[0], head[1], third, last].map(char::from);
            (colon == b':' && SYMBOLS.contains(&last))
                .then(|| format!("{name}:{}:", String::from_iter(middle)))
        })
    })
}

#[cfg(test)]
mod tests {
    use super::namespace_prefix;
    use crate::backends::slots::cluster_slot;

    #[test]
    fn a_namespace_moves_no_key_to_another_slot() {
        assert_eq!(namespace_prefix("orders").unwrap(), "orders:c97z:");
        for prefix in (0..200).map(|n| namespace_prefix(&format!("team-{n}")).unwrap()) {
            for key in ["", "lock", "x:{lock}", "{", "}{", "{}k"] {
                assert_eq!(
                    cluster_slot(format!("{prefix}{key}").as_bytes()),
                    cluster_slot(key.as_bytes())
                );
            }
        }
    }
}
