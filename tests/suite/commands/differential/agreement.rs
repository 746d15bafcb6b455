//! Where two right replies may differ. Everything else must match, type bytes and all.

use respool_tests::Value;

use super::generator::Words;

/// How far two clocks may be apart, in a reply's own unit: milliseconds at the least.
const CLOCK_SLACK: i64 = 60_000;

pub fn agree(name: &str, command: &Words, wanted: &Value, got: &Value) -> bool {
    if wanted == got || wanted.is_error() || got.is_error() {
        return wanted == got;
    }
    let same = |view: fn(&Value) -> Value| view(wanted) == view(got);
    match name {
        // In the order of a hash table, whose seed is random.
        "keys"
        | "smembers"
        | "sunion"
        | "sinter"
        | "sdiff"
        | "command|list"
        | "acl|cat"
        | "pubsub|channels"
        | "pubsub|shardchannels" => same(unordered),
        "sscan" | "command" | "command|info" | "command|docs" | "config|get" => {
            same(deeply_unordered)
        }
        // Chosen at random.
        "randomkey" | "acl|genpass" | "lolwut" => same(shape),
        "srandmember" | "hrandfield" | "zrandmember" => same(shape),
        // One step of it is any part of the keys. `Pair::compare_data` checks a whole scan.
        "scan" => shape(&wanted.items()[0]) == shape(&got.items()[0]),
        // They read a clock.
        "ttl" | "pttl" | "expiretime" | "pexpiretime" | "httl" | "hpttl" | "hexpiretime"
        | "hpexpiretime" | "lastsave" => close_in_time(wanted, got),
        "time" | "object|idletime" => same(shape),
        "xinfo|consumers" | "xinfo|stream" => same(without_clocks),
        "xpending" if command.len() > 3 => same(without_idle_times),
        // They describe one process or connection.
        "hello" => same(without_identity),
        "client|id" | "client|info" | "client|list" | "info" | "role" | "memory|usage" => {
            same(shape)
        }
        _ => false,
    }
}

fn map_items(value: &Value, change: impl FnOnce(&mut Vec<Value>)) -> Value {
    let mut value = value.clone();
    if let Value::List(_, items) = &mut value {
        change(items);
    }
    value
}

fn unordered(value: &Value) -> Value {
    map_items(value, |items| items.sort())
}

fn deeply_unordered(value: &Value) -> Value {
    unordered(&map_items(value, |items| *items = items.iter().map(deeply_unordered).collect()))
}

/// The types, and the lengths of lists.
fn shape(value: &Value) -> Value {
    match value {
        Value::Line(kind, _) | Value::Blob(kind, _) => Value::Line(*kind, Vec::new()),
        _ => map_items(value, |items| *items = items.iter().map(shape).collect()),
    }
}

fn close_in_time(wanted: &Value, got: &Value) -> bool {
    match (wanted, got) {
        (Value::List(_, wanted), Value::List(_, got)) => {
            wanted.len() == got.len() && wanted.iter().zip(got).all(|(a, b)| close_in_time(a, b))
        }
        _ if wanted.integer() < 0 || got.integer() < 0 => wanted == got,
        _ => (wanted.integer() - got.integer()).abs() < CLOCK_SLACK,
    }
}

fn without_fields(value: &Value, names: &[&str]) -> Value {
    map_items(value, |items| {
        for at in 0..items.len() {
            let is_named = at > 0 && names.iter().any(|name| items[at - 1] == *name);
            items[at] =
                if is_named { shape(&items[at]) } else { without_fields(&items[at], names) };
        }
    })
}

fn without_clocks(value: &Value) -> Value {
    without_fields(value, &["idle", "inactive"])
}

/// The proxy has no modules of its own to list.
fn without_identity(value: &Value) -> Value {
    map_items(&without_fields(value, &["id"]), |fields| _ = fields.pop())
}

fn without_idle_times(value: &Value) -> Value {
    let without = |entry: &Value| map_items(entry, |fields| fields[2] = shape(&fields[2]));
    map_items(value, |entries| *entries = entries.iter().map(without).collect())
}
