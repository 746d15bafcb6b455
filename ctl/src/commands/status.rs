//! `status`

use anyhow::Result;
use serde_json::{Value as Json, json};

use super::lists::{self, PROXY, with};
use super::migrations;
use crate::exit::Exit;
use crate::output::Kind::{Bytes, Count, Hash, Seconds, Text};
use crate::output::{self, Column, Format};
use crate::proxies::{self, Proxies};
use crate::resp::{Connection, Error};
use crate::text::printable;

const COLUMNS: [Column; 9] = [
    PROXY,
    Column("VERSION", "logic_version", Text),
    Column("GENERATION", "logic_generation", Count),
    Column("SHA256", "logic_sha256", Hash),
    Column("UPTIME", "uptime_seconds", Seconds),
    Column("CLIENTS", "connections", Count),
    Column("BUFFERS", "buffered_bytes", Bytes),
    Column("PANICS", "logic_panics", Count),
    Column("BACKENDS", "backends", Text),
];

/// `INFO proxy`, with its numbers as numbers.
pub async fn info(connection: &mut Connection) -> Result<Json, Error> {
    let typed = |(name, value): (String, String)| {
        // These are text even when they happen to be all digits.
        let is_text =
            ["sha256", "version", "path", "by_worker"].iter().any(|it| name.ends_with(it));
        let number = value.parse::<u64>().ok().filter(|_| !is_text);
        (name, number.map_or(value.into(), Json::from))
    };
    Ok(connection.call(&["INFO", "proxy"]).await?.info().into_iter().map(typed).collect())
}

/// The fields of `INFO proxy`, `nodes` and `migrations`.
pub async fn fetch(mut connection: Connection) -> Result<Json, Error> {
    let info = info(&mut connection).await?;
    let info = with(info, "migrations", migrations::fetch(&mut connection).await?);
    Ok(with(info, "nodes", lists::nodes().fetch(&mut connection).await?))
}

pub fn nodes_in(status: &Json) -> &[Json] {
    status["nodes"].as_array().map_or(&[], Vec::as_slice)
}

/// A sentence for each backend that the proxy cannot use.
pub fn outages(status: &Json) -> Vec<String> {
    let describe = |node: &Json| {
        let [pool, address, cause] = ["pool", "address", "cause"].map(|it| Text.show(&node[it]));
        format!("backend {address} of pool {pool} is down: {cause}")
    };
    nodes_in(status).iter().filter(|node| node["state"] != "up").map(describe).collect()
}

pub const DIFFERS: &str = "a restart would load other logic than is running";

pub fn differs_from_config(status: &Json) -> bool {
    status["logic_differs_from_config"] == 1
}

pub async fn run(mut proxies: Proxies, format: Format) -> Result<Exit> {
    let answers = proxies.ask(fetch).await?;
    let (mut rows, mut remarks, mut exit) = (Vec::new(), Vec::new(), Exit::Done);
    for answer in &answers {
        let (proxy, Ok(status)) = (&answer.proxy, &answer.result) else { continue };
        let (outages, all) = (outages(status), nodes_in(status).len());
        let backends = format!("{} of {all} up", all - outages.len());
        rows.push(with(with(status.clone(), "proxy", json!(proxy)), "backends", backends));
        if !outages.is_empty() {
            exit = Exit::Attention;
        }
        remarks.extend(outages.iter().map(|outage| format!("{proxy}: {outage}")));
        remarks.extend(differs_from_config(status).then(|| format!("{proxy}: {DIFFERS}")));
    }
    if rows.iter().any(|row| row["logic_sha256"] != rows[0]["logic_sha256"]) {
        remarks.push("The proxies do not all run the same logic.".into());
    }
    if format == Format::Json {
        output::print_json(&proxies::to_json(&answers))?;
    } else if !rows.is_empty() {
        let remarks: String = remarks.iter().map(|remark| printable(remark) + "\n").collect();
        let gap = if remarks.is_empty() { "" } else { "\n" };
        let mut tables = output::table(&COLUMNS, &rows);
        let under_way = rows.iter().filter_map(|row| row["migrations"].as_array()).flatten();
        let under_way = migrations::add_up(under_way.cloned());
        if !under_way.is_empty() {
            tables += &format!("\n{}", output::table(&migrations::COLUMNS, &under_way));
        }
        output::print(&format!("{tables}{gap}{remarks}"))?;
    }
    Ok(exit.max(proxies::report_failures(&answers)))
}
