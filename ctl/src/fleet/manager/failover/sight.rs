//! What a server says of itself.

use crate::config_file::announced_address;
use crate::resp::Value;

pub const QUESTION: [&str; 5] = ["INFO", "server", "persistence", "replication", "keyspace"];

#[derive(Clone, Default)]
pub struct Sight {
    /// Another one after each start.
    pub run_id: String,
    pub is_loading: bool,
    pub has_aof: bool,
    pub keys: u64,
    /// Redis's own `FAILOVER` is under way.
    pub is_switching: bool,
    /// The id of its replication stream, and how much of that it has.
    pub stream: String,
    pub offset: u64,
    /// The stream that it had before it was promoted, or loaded from a snapshot.
    pub forked_from: String,
    /// A replica's primary.
    pub follows: Option<String>,
    pub is_linked: bool,
    /// Since a linked replica last heard from its primary.
    pub silent_seconds: u64,
    /// `None` if it has a link, or has had none since it started.
    pub unlinked_seconds: Option<u64>,
    pub priority: u64,
}

impl Sight {
    pub fn read(reply: &Value) -> Option<Self> {
        let info = reply.info();
        let text = |name: &str| info.get(name).map_or("", |it| it.trim());
        let number = |name: &str| text(name).parse::<u64>().ok();
        let follows = match (info.get("role")?.trim(), text("master_host")) {
            ("master", _) => None,
            (_, host) => Some(announced_address(host, text("master_port"))),
        };
        Some(Self {
            run_id: text("run_id").into(),
            is_loading: text("loading") == "1" || text("async_loading") == "1",
            has_aof: text("aof_enabled") == "1",
            keys: reply.key_count(),
            is_switching: !matches!(text("master_failover_state"), "" | "no-failover"),
            stream: text("master_replid").into(),
            offset: number("master_repl_offset")?,
            forked_from: text("master_replid2").into(),
            follows,
            is_linked: text("master_link_status") == "up",
            silent_seconds: number("master_last_io_seconds_ago").unwrap_or(0),
            unlinked_seconds: number("master_link_down_since_seconds"),
            priority: number("slave_priority").unwrap_or(100),
        })
    }

    pub fn is_primary(&self) -> bool {
        self.follows.is_none()
    }

    /// It may know that server by another name, or get its stream through another replica.
    pub fn replicates(&self, address: &str, primary: &Self) -> bool {
        self.follows.as_deref() == Some(address)
            || (self.is_linked && self.stream == primary.stream)
    }

    pub fn descends_from(&self, stream: &str) -> bool {
        self.stream == stream || (self.is_primary() && self.forked_from == stream)
    }
}
