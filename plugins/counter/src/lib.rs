//! Tables of bit-packed counts, keyed by 64-bit ids. `docs/counter.md` is the manual.
//!
//! A table's schema is in one key and its records are in many, on other shards, so no script can
//! see both. Every command therefore reads the schema afresh, and every page of records says
//! which table and which columns it was packed for.
//!
//! | module | holds |
//! |---|---|
//! | `tables` | the commands on a schema |
//! | `read`, `write` | the commands on records |
//! | `ranges` | a short memory of each table's `RANGE` |
//! | `schema` | a schema, its rules and its stored form |
//! | `segment` | where a record is, and its stored form |
//! | `scripts` | the Lua in `lua/`, and its refusals |
#![forbid(unsafe_code)]

mod ranges;
mod read;
mod schema;
mod scripts;
mod segment;
mod tables;
#[cfg(test)]
mod tests;
mod write;

use respool_plugin::Command;

respool_plugin::plugin! {
    name: "counter",
    commands: [
        Command::new("ctr.create", -3, tables::create).key().writes().categories(&["fast"])
            .summary("Makes a table of counts"),
        Command::new("ctr.addcol", -3, tables::add_columns).key().writes().categories(&["fast"])
            .summary("Adds columns to a table"),
        Command::new("ctr.dropcol", -3, tables::drop_columns).key().deletes().categories(&["fast"])
            .summary("Drops columns of a table, with their counts"),
        Command::new("ctr.schema", 2, tables::describe).key().categories(&["fast"])
            .summary("Returns a table's columns"),
        Command::new("ctr.incrby", 5, write::increment).key().writes().categories(&["fast"])
            .summary("Adds to one count of a record"),
        Command::new("ctr.del", 3, write::delete).key().deletes().categories(&["fast"])
            .summary("Deletes a record"),
        Command::new("ctr.get", 3, read::get).key().categories(&["fast"])
            .summary("Returns a record's counts"),
        Command::new("ctr.mget", -3, read::get_many).key().categories(&["slow"])
            .summary("Returns the counts of several records"),
    ],
}
