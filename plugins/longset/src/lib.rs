//! Large sets of 64-bit integers, each in one Redis string. `docs/longset.md` is the manual.
//!
//! | module | holds |
//! |---|---|
//! | `whole` | the commands that move a whole set |
//! | `members` | the commands that work on its slots, inside Redis |
//! | `grow` | LSADD that rebuilds a full set |
//! | `scripts` | the Lua in `lua/` |
#![forbid(unsafe_code)]

mod grow;
mod members;
mod scripts;
#[cfg(test)]
mod tests;
mod whole;

use respool_plugin::{Command, Context, Result};

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
struct Config {
    #[serde(default)]
    grow: bool,
}

respool_plugin::plugin! {
    name: "longset",
    config: Config,
    commands: [
        Command::new("lsset", 3, whole::set).key().writes().categories(&["set", "slow"])
            .summary("Stores a longset that the client has built"),
        Command::new("lscreate", -2, whole::create).key().writes().categories(&["set", "slow"])
            .summary("Stores a longset of these ids"),
        Command::new("lsmembers", 2, whole::members).key().categories(&["set", "slow"])
            .summary("Returns a longset's members"),
        Command::new("lsadd", -3, members::add).key().writes().categories(&["set", "fast"])
            .summary("Adds ids to a longset"),
        Command::new("lsrem", -3, members::remove).key().deletes().categories(&["set", "fast"])
            .summary("Removes ids from a longset"),
        Command::new("lsismember", 3, members::contains).key().categories(&["set", "fast"])
            .summary("Says whether an id is in a longset"),
        Command::new("lscard", 2, members::count).key().categories(&["set", "fast"])
            .summary("Returns how many members a longset has"),
    ],
}

/// The arguments after the key.
fn ids(cx: &Context) -> Result<Vec<i64>> {
    let parse =
        |word| str::from_utf8(word).ok().filter(|text| !text.starts_with('+'))?.parse().ok();
    let ids: Option<_> = cx.args_from(2).map(parse).collect();
    ids.ok_or_else(|| "value is not an integer or out of range".into())
}
