//! What a fleet stores in etcd: the keys, and the JSON under each. `docs/compatibility.md` has the
//! rules for changing them. Nothing here does I/O.
//!
//! | module | holds |
//! |---|---|
//! | `keys` | where everything is |
//! | `wanted` | what proxies follow: the config, and orders |
//! | `layout`, `slots`, `primaries` | what the manager has changed about a pool |
//! | `fence` | the names by which backends tell epochs apart |
//! | `jobs` | slot moves, and how far they have come |
//! | `report` | what each proxy says of itself |

pub mod fence;
pub mod jobs;
pub mod keys;
mod layout;
mod primaries;
mod report;
mod slots;
mod wanted;

use serde::Serialize;
use serde::de::DeserializeOwned;

pub use layout::{Group, Layout, Move};
pub use primaries::Primaries;
pub use report::{Outcome, Refused, Report, Traffic};
pub use slots::Slots;
pub use wanted::{Action, Order, Revision};

/// The version of all that is stored. A reader refuses a fleet whose version is higher.
pub const FORMAT: u32 = 1;

pub fn check_format(stored: Option<&str>) -> Result<(), String> {
    match stored.map(|text| text.trim().parse::<u32>()) {
        None | Some(Ok(1..=FORMAT)) => Ok(()),
        Some(Ok(other)) => {
            Err(format!("the fleet is stored in format {other}, and this version reads {FORMAT}"))
        }
        Some(Err(_)) => Err(format!("the fleet's key {} is damaged", keys::FORMAT)),
    }
}

pub fn encode(record: &impl Serialize) -> String {
    serde_json::to_string(record).expect("plain data always encodes")
}

/// The error does not quote the record, which may hold a password.
pub fn decode<T: DeserializeOwned>(key: &str, json: &str) -> Result<T, String> {
    serde_json::from_str(json).map_err(|error| {
        format!("the fleet's key {key} is damaged or too new, at byte {}", error.column())
    })
}
