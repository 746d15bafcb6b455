//! What is known of a command, as bits. The first group is Redis's ACL categories.

pub type Flags = u32;

pub const READ: Flags = 1 << 0;
pub const WRITE: Flags = 1 << 1;
pub const KEYSPACE: Flags = 1 << 2;
pub const STRING: Flags = 1 << 3;
pub const BITMAP: Flags = 1 << 4;
pub const HYPERLOGLOG: Flags = 1 << 5;
pub const LIST: Flags = 1 << 6;
pub const HASH: Flags = 1 << 7;
pub const SET: Flags = 1 << 8;
pub const SORTEDSET: Flags = 1 << 9;
pub const GEO: Flags = 1 << 10;
pub const STREAM: Flags = 1 << 11;
pub const PUBSUB: Flags = 1 << 12;
pub const ADMIN: Flags = 1 << 13;
/// Without it a command is in `@slow`.
pub const FAST: Flags = 1 << 14;
pub const BLOCKING: Flags = 1 << 15;
pub const DANGEROUS: Flags = 1 << 16;
pub const CONNECTION: Flags = 1 << 17;
pub const TRANSACTION: Flags = 1 << 18;
pub const SCRIPTING: Flags = 1 << 19;

/// It may add data, so Redis refuses it when out of memory.
pub const GROWS: Flags = 1 << 20;
/// It changes nothing, though it is not in `@read`, so it may be sent twice.
pub const HARMLESS: Flags = 1 << 21;
/// It starts when the client's earlier commands are answered, and later ones wait for it.
pub const ALONE: Flags = 1 << 22;
/// It names scripts by their hash.
pub const BY_HASH: Flags = 1 << 23;
/// A client that is subscribed over RESP2 may send it.
pub const WHILE_SUBSCRIBED: Flags = 1 << 24;
/// It is the second word of a request, as in `CLIENT LIST`.
pub const SUBCOMMAND: Flags = 1 << 25;
/// It must not queue on a shared link behind the script that it is to stop.
pub const URGENT: Flags = 1 << 26;
/// Its reply describes commands, so it has to describe the plugins' too.
pub const DESCRIBES: Flags = 1 << 29;
/// A plugin is calling it, for the client.
pub const FROM_PLUGIN: Flags = 1 << 30;
/// The plugin wants values as they are stored.
pub const VERBATIM: Flags = 1 << 31;

pub const CATEGORIES: [(&str, Flags); 20] = [
    ("read", READ),
    ("write", WRITE),
    ("keyspace", KEYSPACE),
    ("string", STRING),
    ("bitmap", BITMAP),
    ("hyperloglog", HYPERLOGLOG),
    ("list", LIST),
    ("hash", HASH),
    ("set", SET),
    ("sortedset", SORTEDSET),
    ("geo", GEO),
    ("stream", STREAM),
    ("pubsub", PUBSUB),
    ("admin", ADMIN),
    ("fast", FAST),
    ("blocking", BLOCKING),
    ("dangerous", DANGEROUS),
    ("connection", CONNECTION),
    ("transaction", TRANSACTION),
    ("scripting", SCRIPTING),
];

pub fn category(name: &str) -> Option<Flags> {
    CATEGORIES.iter().find(|(known, _)| known.eq_ignore_ascii_case(name)).map(|&(_, flag)| flag)
}
