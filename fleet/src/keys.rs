//! Where everything is. Keys are relative to [`state`], apart from those of the history.

const MAX_NAME_BYTES: usize = 64;

/// All that proxies watch.
pub const WANTED: &str = "wanted/";
pub const FORMAT: &str = "wanted/format";
pub const CONFIG: &str = "wanted/config";
/// Under the lease of the `respoolctl` that gives it.
pub const ORDER: &str = "wanted/order";
/// Followed by `KIND/POOL`: what the manager has changed about a pool.
pub const ROUTING: &str = "wanted/routing/";
/// Followed by an id, and under that proxy's or manager's lease.
pub const PROXIES: &str = "proxies/";
pub const MANAGERS: &str = "managers/";

pub fn check_name(fleet: &str) -> Result<(), String> {
    let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-_.".contains(&byte);
    if (1..=MAX_NAME_BYTES).contains(&fleet.len()) && fleet.bytes().all(fits) {
        return Ok(());
    }
    Err(format!("a fleet's name has 1 to {MAX_NAME_BYTES} letters, digits, '-', '_' or '.'"))
}

pub fn state(fleet: &str) -> String {
    format!("/respool/{fleet}/state/")
}

pub fn revision(fleet: &str, number: u64) -> String {
    format!("{}{number:010}", history(fleet))
}

/// Followed by a revision's number, in ten digits.
pub fn history(fleet: &str) -> String {
    format!("/respool/{fleet}/history/")
}
