//! The pools of a nutcracker.yml, read as twemproxy 0.5 reads them.

use anyhow::{Result, bail, ensure};

use super::Notes;
use super::yaml::Node;
use crate::resp::Address;

const HASHES: [&str; 12] = [
    "fnv1a_64",
    "one_at_a_time",
    "md5",
    "crc16",
    "crc32",
    "crc32a",
    "fnv1_64",
    "fnv1_32",
    "fnv1a_32",
    "hsieh",
    "murmur",
    "jenkins",
];
const DISTRIBUTIONS: [&str; 3] = ["ketama", "modula", "random"];
const MAX_SERVERS: usize = 1024;
const MAX_WEIGHT: u32 = 1_000_000;
/// It is left out of a server's default name.
const MEMCACHED_PORT: u16 = 11211;

const CARRIED_OVER: [&str; 10] = [
    "listen",
    "hash",
    "hash_tag",
    "distribution",
    "timeout",
    "redis",
    "redis_auth",
    "redis_db",
    "auto_eject_hosts",
    "servers",
];

const DROPPED: [(&str, &str); 8] = [
    ("backlog", "the proxy takes as much as net.core.somaxconn allows"),
    ("client_connections", "twemproxy does not enforce it; limits.clients would"),
    ("preconnect", "links are made as they are needed"),
    ("reuseport", "one process uses all CPUs, and is upgraded without a restart"),
    ("server_connections", "each worker has its own link to each server"),
    ("server_failure_limit", "servers are never ejected"),
    ("server_retry_timeout", "a server that is down is probed every 100 ms"),
    ("tcpkeepalive", "there is no such key; limits.idle_time closes silent clients"),
];

pub struct Pool {
    pub name: String,
    pub listen: Address,
    pub hash: &'static str,
    pub distribution: &'static str,
    pub hash_tag: Option<String>,
    pub timeout_ms: Option<u32>,
    pub password: Option<String>,
    pub servers: Vec<Server>,
}

pub struct Server {
    pub address: Address,
    pub weight: u32,
    /// What twemproxy hashes to place the server, whether or not the file gives one.
    pub name: String,
}

/// At least one pool.
pub fn read(root: &Node, only: Option<&str>, notes: &mut Notes) -> Result<Vec<Pool>> {
    let all = root.map().ok_or_else(|| root.error("expected pools, each a name and a colon"))?;
    if let Some(only) = only.filter(|only| all.iter().all(|(name, _)| name != only)) {
        let names: Vec<_> = all.iter().map(|(name, _)| name.as_str()).collect();
        bail!("there is no pool {only}; there is: {}", names.join(", "));
    }
    let mut pools = Vec::new();
    for (name, node) in all.iter().filter(|(name, _)| only.is_none_or(|only| only == name)) {
        let fields = node.map().ok_or_else(|| node.error(format!("{name} has no settings")))?;
        pools.extend(Settings { pool: name, node, fields }.read(notes)?);
    }
    let causes = notes.0.iter().map(|note| format!("; {}: {}", note.pool, note.text));
    ensure!(!pools.is_empty(), "no pool can be carried over{}", causes.collect::<String>());
    Ok(pools)
}

struct Settings<'a> {
    pool: &'a str,
    node: &'a Node,
    fields: &'a [(String, Node)],
}

impl Settings<'_> {
    fn read(&self, notes: &mut Notes) -> Result<Option<Pool>> {
        if !self.switch("redis")? {
            notes.action(self.pool, "redis", "left out: without redis: true it is for memcached");
            return Ok(None);
        }
        let servers = self.servers()?;
        let distribution = match self.choice("distribution", &DISTRIBUTIONS)? {
            "random" if servers.len() > 1 => {
                let text = "left out: with the distribution random, a key has no place";
                notes.action(self.pool, "distribution", text);
                return Ok(None);
            }
            "random" => DISTRIBUTIONS[0],
            other => other,
        };
        let two_bytes = |tag: &str| (tag.len() == 2).then(|| tag.to_owned());
        let pool = Pool {
            name: self.pool.into(),
            listen: self.listen(notes)?,
            hash: self.choice("hash", &HASHES)?,
            distribution,
            hash_tag: self.get(
                "hash_tag",
                "two characters in quotes, such as \"{}\"",
                two_bytes,
            )?,
            timeout_ms: self.number("timeout")?.filter(|ms| *ms > 0),
            password: self
                .get("redis_auth", "text", |it| Some(it.to_owned()))?
                .filter(|it| !it.is_empty()),
            servers,
        };
        self.note_the_rest(&pool, notes)?;
        Ok(Some(pool))
    }

    fn note_the_rest(&self, pool: &Pool, notes: &mut Notes) -> Result<()> {
        if let Some(database @ 1..) = self.number("redis_db")? {
            let text = format!("clients start in database 0, and must now SELECT {database}");
            notes.action(self.pool, "redis_db", text);
        }
        if self.switch("auto_eject_hosts")? {
            let text = "the keys of a server that is down get errors, and do not move to another";
            notes.remark(self.pool, "auto_eject_hosts", text);
        }
        if pool.timeout_ms.is_none() {
            let text = "twemproxy waited for ever; the proxy waits 1s unless you set timeout";
            notes.remark(self.pool, "timeout", text);
        }
        for (name, _) in self.fields.iter().filter(|it| !CARRIED_OVER.contains(&it.0.as_str())) {
            match DROPPED.iter().find(|(dropped, _)| dropped == name) {
                Some((_, why)) => notes.remark(self.pool, name, format!("left out: {why}")),
                None => {
                    notes.action(self.pool, name, "left out: twemproxy 0.5 has no such setting")
                }
            }
        }
        Ok(())
    }

    fn find(&self, name: &str) -> Option<&Node> {
        self.fields.iter().find(|(key, _)| key == name).map(|(_, node)| node)
    }

    fn get<T>(
        &self,
        name: &str,
        form: &str,
        parse: impl Fn(&str) -> Option<T>,
    ) -> Result<Option<T>> {
        let parse = |node: &Node| {
            node.text().and_then(parse).ok_or_else(|| node.error(format!("{name} must be {form}")))
        };
        self.find(name).map(parse).transpose()
    }

    fn number(&self, name: &str) -> Result<Option<u32>> {
        self.get(name, "a whole number", |text| text.trim().parse().ok())
    }

    /// The first is the default.
    fn choice(&self, name: &str, choices: &[&'static str]) -> Result<&'static str> {
        let find = |text: &str| choices.iter().find(|it| it.eq_ignore_ascii_case(text.trim()));
        Ok(self.get(name, &format!("one of {}", choices.join(", ")), find)?.unwrap_or(&choices[0]))
    }

    fn switch(&self, name: &str) -> Result<bool> {
        Ok(self.choice(name, &["false", "true"])? == "true")
    }

    fn missing(&self, name: &str) -> anyhow::Error {
        self.node.error(format!("the pool {} has no {name}", self.pool))
    }

    fn listen(&self, notes: &mut Notes) -> Result<Address> {
        let parse = |text: &str| match (text.trim(), text.trim().rsplit_once(' ')) {
            (path, None) if path.starts_with('/') => Some((Address::Unix(path.into()), false)),
            (_, Some((path, _))) if path.starts_with('/') => {
                Some((Address::Unix(path.into()), true))
            }
            (text, _) => Some((tcp(text)?, false)),
        };
        let listen = self.get("listen", "HOST:PORT or /PATH", parse)?;
        let (address, has_mode) = listen.ok_or_else(|| self.missing("listen"))?;
        if has_mode {
            notes.remark(self.pool, "listen", "the socket's mode comes from the proxy's umask");
        }
        Ok(address)
    }

    fn servers(&self) -> Result<Vec<Server>> {
        let node = self.find("servers").ok_or_else(|| self.missing("servers"))?;
        let lines = node.list().filter(|lines| (1..=MAX_SERVERS).contains(&lines.len()));
        let expected = || node.error(format!("servers must be a list of 1 to {MAX_SERVERS}"));
        let mut servers: Vec<Server> = Vec::new();
        for line in lines.ok_or_else(expected)? {
            let server = line.text().and_then(server).ok_or_else(|| {
                let forms = "HOST:PORT:WEIGHT [NAME] or /PATH:WEIGHT [NAME]";
                line.error(format!("a server is {forms}, with a weight from 1 to {MAX_WEIGHT}"))
            })?;
            if servers.iter().any(|other| other.name == server.name) {
                return Err(line.error(format!("two servers are called {}", server.name)));
            }
            if servers.iter().any(|other| other.address == server.address) {
                let address = server.address;
                return Err(
                    line.error(format!("{address} is listed twice, which respool cannot do"))
                );
            }
            servers.push(server);
        }
        Ok(servers)
    }
}

fn server(line: &str) -> Option<Server> {
    let line = line.trim();
    let (line, name) = line.rsplit_once(' ').map_or((line, None), |(it, name)| (it, Some(name)));
    let (place, weight) = line.trim_end().rsplit_once(':')?;
    let weight = weight.parse().ok().filter(|weight| (1..=MAX_WEIGHT).contains(weight))?;
    let address = if place.starts_with('/') { Address::Unix(place.into()) } else { tcp(place)? };
    let default_name = match address {
        Address::Unix(_) => format!("{place}:"),
        Address::Tcp { port: MEMCACHED_PORT, .. } => place.rsplit_once(':')?.0.into(),
        Address::Tcp { .. } => place.into(),
    };
    Some(Server { address, weight, name: name.map_or(default_name, String::from) })
}

/// twemproxy writes IPv6 addresses without brackets.
fn tcp(text: &str) -> Option<Address> {
    let (host, port) = text.rsplit_once(':')?;
    let host = host.trim_start_matches('[').trim_end_matches(']');
    let in_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    let valid = host.parse::<std::net::Ipv6Addr>().is_ok()
        || (!host.is_empty() && host.chars().all(in_name));
    let port = port.parse().ok().filter(|port| valid && *port > 0)?;
    Some(Address::Tcp { host: host.into(), port })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_server_gets_the_name_that_twemproxy_hashes() {
        for (line, address, name) in [
            ("db:6379:1", "db:6379", "db:6379"),
            ("db:11211:1", "db:11211", "db"),
            ("db:6379:2 a:b", "db:6379", "a:b"),
            ("::1:6379:1", "[::1]:6379", "::1:6379"),
            ("/run/r.sock:1", "unix:/run/r.sock", "/run/r.sock:"),
        ] {
            let server = server(line).unwrap();
            assert_eq!(
                (server.address.to_string().as_str(), server.name.as_str()),
                (address, name)
            );
        }
        for line in
            ["", "db:6379", "db:6379:0", "db:0:1", ":6379:1", "d b:6379:1 x", "db:6379:1 a b"]
        {
            assert!(server(line).is_none(), "{line}");
        }
    }
}
