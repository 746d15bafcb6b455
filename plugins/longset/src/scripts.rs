//! The Lua in `lua/`, put together.

use std::sync::LazyLock;

macro_rules! script {
    ($first_line:literal $(, $part:literal)+) => {
        LazyLock::new(|| respool_plugin::compact_lua(concat!($first_line $(, include_str!(concat!("lua/", $part, ".lua")))+)))
    };
}

pub static ADD: LazyLock<String> = script!("", "open", "slots", "commit", "add");
/// Like SREM, it works when the server is out of memory.
pub static REMOVE: LazyLock<String> =
    script!("#!lua flags=allow-oom\n", "open", "slots", "commit", "remove");
pub static CONTAINS: LazyLock<String> = script!("", "open", "slots", "contains");
pub static COUNT: LazyLock<String> = script!("", "open", "count");
pub static REPLACE: LazyLock<String> = script!("", "replace");
