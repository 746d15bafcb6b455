//! What a backend says about itself. It is asked only for INFO and `CONFIG GET save`.

use std::collections::BTreeMap;
use std::time::Duration;

use anyhow::Result;
use tokio::time::Instant;

use super::finding::{Findings, Level};
use crate::config_file::Backend;
use crate::output::Kind::Bytes;
use crate::resp::{Connection, Error};

/// A replica reports its offset once a second, so this allows it two seconds of lag.
const CATCH_UP_TIME: Duration = Duration::from_secs(3);
const CATCH_UP_STEP: Duration = Duration::from_millis(100);

struct Info(BTreeMap<String, String>);

struct Replica {
    address: String,
    online: bool,
    offset: u64,
}

pub async fn check(backend: Result<Backend>, mut findings: Findings) -> Findings {
    let outcome = match backend {
        Ok(backend) => examine(backend, &mut findings).await,
        Err(error) => Err(Error::Denied(format!("{error:#}"))),
    };
    match outcome {
        Ok(()) => {}
        Err(Error::Denied(cause)) => {
            let advice =
                "Give the proxy's config with --config, as a user who can read its secrets.";
            findings.add("connection", Level::Warning, format!("cannot log in: {cause}"), advice);
        }
        Err(error) => findings.add("connection", Level::Warning, error, ""),
    }
    findings
}

async fn examine(Backend { target, login }: Backend, findings: &mut Findings) -> Result<(), Error> {
    let login = login.as_ref().map(|(user, password)| (user.as_str(), password.as_slice()));
    let mut connection = target.connect_as(login).await?;
    let info = Info(connection.call(&["INFO"]).await?.info());

    let version = info.text("redis_version");
    let major = version.split('.').next().and_then(|major| major.parse().ok()).unwrap_or(0u32);
    let advice = "The proxy needs Redis 7.0 or later, or Valkey.";
    findings.expect("version", major >= 7, format!("it answers as Redis {version}"), advice);
    if info.text("role") == "master" {
        let replicas = info.replicas().len();
        let advice = "If this primary fails, its keys are out of reach. Give it a replica.";
        findings.expect(
            "replica",
            replicas > 0,
            format!("a primary; replicas: {replicas}"),
            advice,
        );
        persistence(&mut connection, &info, findings).await;
        lag(&mut connection, &info, findings).await?;
    } else {
        let link = info.text("master_link_status");
        let found = format!("a replica; the link to its primary is {link}");
        findings.expect("replication", link == "up", found, "It is falling behind. See its log.");
    }
    memory(&info, findings);
    let (clients, limit) = (info.number("connected_clients"), info.number("maxclients"));
    findings.expect(
        "clients",
        limit == 0 || clients <= limit - limit / 10,
        format!("{clients} of {limit} are connected"),
        "New links will soon be refused. Raise maxclients.",
    );
    Ok(())
}

async fn persistence(connection: &mut Connection, info: &Info, findings: &mut Findings) {
    const CHECK: &str = "persistence";
    if ["rdb_last_bgsave_status", "aof_last_write_status"].iter().any(|it| info.text(it) == "err") {
        let advice = "Redis may refuse writes until one works. See its log and its disk.";
        return findings.add(CHECK, Level::Warning, "the last write to disk failed", advice);
    }
    if info.number("aof_enabled") == 1 {
        return findings.add(CHECK, Level::Ok, "the append-only file is on", "");
    }
    match connection.call(&["CONFIG", "GET", "save"]).await {
        Ok(reply) if reply.get("save").text().is_empty() => {
            let advice = "A restart empties it, and then its replicas. Unless it is only a cache, \
                          set appendonly yes.";
            findings.add(
                CHECK,
                Level::Warning,
                "neither an append-only file nor snapshots",
                advice,
            );
        }
        Ok(_) => findings.add(CHECK, Level::Ok, "it takes snapshots", ""),
        Err(_) => {
            let found = "no append-only file, and it does not allow CONFIG GET save";
            findings.add(CHECK, Level::Unknown, found, "");
        }
    }
}

/// Waits for the replicas to reach the offset that the primary had at first. The distance between
/// offsets at one moment would say little, as it grows with the rate of writes.
async fn lag(
    connection: &mut Connection,
    info: &Info,
    findings: &mut Findings,
) -> Result<(), Error> {
    let (goal, end) = (info.number("master_repl_offset"), Instant::now() + CATCH_UP_TIME);
    let mut replicas = info.replicas();
    while replicas.iter().any(|it| !it.online || it.offset < goal) && Instant::now() < end {
        tokio::time::sleep(CATCH_UP_STEP).await;
        replicas = Info(connection.call(&["INFO", "replication"]).await?.info()).replicas();
    }
    for Replica { address, online, offset } in replicas {
        let found = match goal.saturating_sub(offset) {
            _ if !online => format!("replica {address} is still copying the data"),
            0 => format!("replica {address} keeps up"),
            bytes => {
                let size = Bytes.show_number(bytes as f64);
                format!("replica {address} lacks {size} that were written {CATCH_UP_TIME:?} ago")
            }
        };
        let advice = "A failover now would lose writes. Look at its load and its network.";
        findings.expect("lag", online && offset >= goal, found, advice);
    }
    Ok(())
}

fn memory(info: &Info, findings: &mut Findings) {
    const CHECK: &str = "maxmemory";
    let [used, limit, installed] =
        ["used_memory", "maxmemory", "total_system_memory"].map(|name| info.number(name));
    let show = |bytes: u64| Bytes.show_number(bytes as f64);
    let policy = info.text("maxmemory_policy");
    let found = format!("{} of {} used, policy {policy}", show(used), show(limit));
    if limit == 0 {
        let advice = "It can grow until the kernel kills it. Set maxmemory, with room for a fork.";
        findings.add(CHECK, Level::Warning, format!("not set; {} used", show(used)), advice);
    } else if installed > 0 && limit > installed {
        let advice = format!("Its machine has only {}. Lower maxmemory.", show(installed));
        findings.add(CHECK, Level::Warning, found, &advice);
    } else if used <= limit - limit / 10 {
        findings.add(CHECK, Level::Ok, found, "");
    } else if policy == "noeviction" {
        findings.add(
            CHECK,
            Level::Warning,
            found,
            "Writes fail at the limit. Add memory or shards.",
        );
    } else {
        findings.add(CHECK, Level::Note, found, "Keys are evicted at the limit.");
    }
}

impl Info {
    fn text(&self, name: &str) -> &str {
        self.0.get(name).map_or("", String::as_str)
    }

    fn number(&self, name: &str) -> u64 {
        self.text(name).parse().unwrap_or(0)
    }

    /// From the lines `slave0:ip=...,port=...,state=...,offset=...`.
    fn replicas(&self) -> Vec<Replica> {
        let replica = |line: &String| {
            let pairs = line.split(',').filter_map(|pair| pair.split_once('='));
            let fields = Self(pairs.map(|(name, value)| (name.into(), value.into())).collect());
            Replica {
                address: format!("{}:{}", fields.text("ip"), fields.text("port")),
                online: fields.text("state") == "online",
                offset: fields.number("offset"),
            }
        };
        (0..).map_while(|index| self.0.get(&format!("slave{index}"))).map(replica).collect()
    }
}
