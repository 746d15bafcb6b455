//! INFO, as one server would give it: the proxy's own facts, and the shards' figures added up.

use respool_abi::Host;
use serde_json::{Value, json};

use super::errors::Outcome;
use super::{admin, forward};
use crate::clients::Client;
use crate::clients::entry::Gather;
use crate::context::Context;
use crate::intake;
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::tenants::Tenant;
use crate::tenants::meters::Connections;

/// In Redis's order, with whether plain INFO has it and whether the backends contribute.
const SECTIONS: [(&str, bool, bool); 13] = [
    ("Server", true, false),
    ("Clients", true, true),
    ("Memory", true, true),
    ("Persistence", true, true),
    ("Stats", true, true),
    ("Replication", true, false),
    ("CPU", true, true),
    ("Modules", true, true),
    ("Commandstats", false, true),
    ("Errorstats", true, true),
    ("Cluster", true, false),
    ("Keyspace", true, true),
    ("Proxy", true, false),
];

type Fields = Vec<(String, String)>;

fn is_wanted(words: &[&[u8]], section: &str, by_default: bool) -> bool {
    let has =
        |word: &str| words.iter().skip(1).any(|given| given.eq_ignore_ascii_case(word.as_bytes()));
    has(section)
        || has("all")
        || has("everything")
        || (by_default && (words.len() == 1 || has("default")))
}

pub fn run(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    let words: Vec<_> = request.args_from(0).collect();
    admin::ask(cx, client, "status", &json!({}));
    if SECTIONS
        .iter()
        .any(|&(name, by_default, shared)| shared && is_wanted(&words, name, by_default))
    {
        forward::to_every_shard(cx, client, 0, request.bytes);
    }
    forward::gather(cx, client, Gather::Info, request.bytes);
    Ok(())
}

/// The first reply is the shell's status. A shard that is down is left out, since INFO is most
/// needed just then.
pub fn merge(
    cx: &mut Context,
    client: &Client,
    words: &[&[u8]],
    replies: &[Frame],
    out: &mut Vec<u8>,
) {
    let status = admin::json_in(replies.first().copied().unwrap_or_default());
    let texts: Vec<_> = replies.iter().skip(1).filter_map(|reply| reply.text()).collect();
    let mut sections = Vec::new();
    for (name, _, shared) in
        SECTIONS.into_iter().filter(|&(name, by_default, _)| is_wanted(words, name, by_default))
    {
        let mut fields = Fields::new();
        texts.iter().filter(|_| shared).for_each(|text| add_section(&mut fields, text, name));
        if let Some(tenant) = cx.tenant {
            narrow_to(cx, tenant, name, &mut fields);
        }
        refresh_human_sizes(&mut fields);
        for (field, value) in own_fields(cx, client, name, &status) {
            fields.retain(|(known, _)| *known != field);
            fields.push((field, value));
        }
        let lines = fields
            .iter()
            .map(|(field, value)| format!("{field}:{}\r\n", value.replace(['\r', '\n'], " ")));
        sections.push(format!("# {name}\r\n{}", lines.collect::<String>()));
    }
    out.verbatim(sections.join("\r\n"), client.resp3());
}

/// The backends' figures are those of all tenants together.
fn narrow_to(cx: &mut Context, tenant: &Tenant, section: &str, fields: &mut Fields) {
    fields.retain(|(name, _)| name == "maxmemory_policy");
    if section == "Memory" {
        for (name, bytes) in
            [("used_memory", tenant.memory(cx.shell)), ("maxmemory", tenant.quota.unwrap_or(0))]
        {
            fields.extend([
                (name.into(), bytes.to_string()),
                (format!("{name}_human"), String::new()),
            ]);
        }
    }
}

fn own_fields(cx: &mut Context, client: &Client, section: &str, status: &Value) -> Fields {
    let number = |name: &str| status[name].as_u64().unwrap_or(0);
    let local = cx.shell.conn_info(client.conn()).unwrap_or_default().local;
    let (connected, most_clients) = match cx.tenant {
        Some(tenant) => (
            Connections::of(cx.shell, &tenant.name, cx.placement.workers).total(),
            tenant.max_connections.min(intake::max_clients(cx)),
        ),
        None => (
            number("connections").saturating_sub(crate::http::connections::monitors(cx)),
            intake::max_clients(cx),
        ),
    };
    let fields = match section {
        "Server" => {
            let now_us = cx.shell.wall_us();
            let server = &cx.pool().server;
            let mut fields = json!({
                "redis_version": server.redis_version,
                "redis_mode": if cx.config.cluster_mode { "cluster" } else { "standalone" },
                "os": "Linux",
                "arch_bits": usize::BITS,
                "multiplexing_api": "epoll",
                "process_id": number("process_id"),
                "tcp_port": local.parse().map_or(0, |at: std::net::SocketAddr| at.port()),
                "server_time_usec": now_us,
                "uptime_in_seconds": cx.now_us / 1_000_000,
                "uptime_in_days": cx.now_us / 86_400_000_000,
                "respool_version": env!("CARGO_PKG_VERSION"),
            });
            if server.name != "redis" {
                fields["server_name"] = server.name.as_str().into();
                fields[format!("{}_version", server.name)] = server.version.as_str().into();
            }
            fields
        }
        "Clients" => {
            json!({ "connected_clients": connected, "maxclients": most_clients })
        }
        "Persistence" => json!({ "loading": 0 }),
        "Replication" => {
            json!({ "role": "master", "connected_slaves": 0, "master_repl_offset": 0 })
        }
        "Cluster" => json!({ "cluster_enabled": cx.config.cluster_mode }),
        "Proxy" if cx.tenant.is_none() => status.clone(),
        _ => Value::Null,
    };
    let fields = fields.as_object().into_iter().flatten().filter(|(_, value)| !value.is_null());
    fields.map(|(name, value)| (name.clone(), plain(value))).collect()
}

fn plain(value: &Value) -> String {
    match value {
        Value::String(text) => text.clone(),
        Value::Bool(value) => u8::from(*value).to_string(),
        Value::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    }
}

fn add_section(fields: &mut Fields, text: &str, section: &str) {
    let from_title = text.lines().skip_while(|line| line.strip_prefix("# ") != Some(section));
    let lines = from_title.skip(1).take_while(|line| !line.starts_with('#'));
    // Redirects are between the proxy and its backends.
    let lines = lines
        .filter(|line| !line.starts_with("errorstat_MOVED") && !line.starts_with("errorstat_ASK"));
    for (name, value) in lines.filter_map(|line| line.split_once(':')) {
        let same = |(known, old): &&mut (String, String)| {
            known == name && (section != "Modules" || old == value)
        };
        match fields.iter_mut().find(same) {
            Some((_, old)) if section != "Modules" => *old = combine(name, old, value),
            Some(_) => {}
            None => fields.push((name.into(), value.into())),
        }
    }
}

/// Counts and sizes add up. Ratios, times and flags take the largest, and text the first.
fn combine(name: &str, old: &str, new: &str) -> String {
    const NOT_COUNTS: [&str; 14] = [
        "ratio",
        "perc",
        "_time",
        "time_",
        "_max_",
        "avg_",
        "per_call",
        "_last_",
        "latest_",
        "enabled",
        "in_progress",
        "scheduled",
        "running",
        "total_system",
    ];
    if old.contains('=') {
        let other =
            |key: &str| new.split(',').find_map(|pair| pair.strip_prefix(key)?.strip_prefix('='));
        let pairs = old.split(',').filter_map(|pair| pair.split_once('='));
        let pairs = pairs.map(|(key, value)| {
            format!("{key}={}", combine(key, value, other(key).unwrap_or("0")))
        });
        return pairs.collect::<Vec<_>>().join(",");
    }
    let adds = !NOT_COUNTS.iter().any(|word| name.contains(word));
    match (old.parse::<i64>(), new.parse::<i64>(), old.parse::<f64>(), new.parse::<f64>()) {
        (Ok(a), Ok(b), ..) if adds && a >= 0 => a.saturating_add(b).to_string(),
        (.., Ok(a), Ok(b)) if adds && a >= 0.0 => format!("{:.6}", a + b),
        (.., Ok(a), Ok(b)) if b > a => new.into(),
        _ => old.into(),
    }
}

fn refresh_human_sizes(fields: &mut Fields) {
    for index in 0..fields.len() {
        let Some(exact) = fields[index].0.strip_suffix("_human") else { continue };
        let bytes = fields
            .iter()
            .find(|(name, _)| name == exact)
            .and_then(|(_, value)| value.parse::<u64>().ok());
        let Some(bytes) = bytes else { continue };
        fields[index].1 = match (bytes.max(1).ilog2() / 10).min(5) as usize {
            0 => format!("{bytes}B"),
            unit => format!(
                "{:.2}{}",
                bytes as f64 / (1u64 << (10 * unit)) as f64,
                &"BKMGTP"[unit..=unit]
            ),
        };
    }
}
