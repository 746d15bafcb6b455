//! The Lua in `lua/`, put together, and its refusals.

use std::sync::LazyLock;

use respool_plugin::{Error, Reply, Result};

macro_rules! script {
    ($first_line:literal $(, $part:literal)+) => {
        LazyLock::new(|| respool_plugin::compact_lua(concat!($first_line $(, include_str!(concat!("lua/", $part, ".lua")))+)))
    };
}

pub static CREATE: LazyLock<String> = script!("", "create");
pub static ALTER: LazyLock<String> = script!("", "alter");
pub static GET: LazyLock<String> = script!("", "open", "get");
pub static INCREMENT: LazyLock<String> = script!("", "open", "cells", "increment");
/// Like HDEL, it works when the server is out of memory.
pub static DELETE: LazyLock<String> = script!("#!lua flags=allow-oom\n", "open", "delete");

const DAMAGED: i64 = -1;
const SUPERSEDED: i64 = -2;
pub const DROPPED: i64 = -3;
const OVERFLOW: i64 = -4;

/// Turns the refusals of a script on a segment into errors.
pub fn check(answer: Reply) -> Result<Reply> {
    match answer {
        Reply::Integer(DAMAGED) => Err(damaged()),
        Reply::Integer(SUPERSEDED) => Err(superseded()),
        Reply::Integer(OVERFLOW) => Err("increment or decrement would overflow".into()),
        other => other.check(),
    }
}

pub fn damaged() -> Error {
    Error::with_code("WRONGTYPE", "the key for this id holds a hash that is not a counter segment")
}

pub fn superseded() -> Error {
    Error::with_code("TRYAGAIN", "the table has been deleted and made again")
}
