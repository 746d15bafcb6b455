//! `migration status`

use std::collections::BTreeSet;

use anyhow::Result;
use serde_json::{Value as Json, json};

use crate::exit::Exit;
use crate::output::Kind::{Count, Text};
use crate::output::{self, Column, Format};
use crate::proxies::{self, Answer, Proxies};
use crate::resp::{Connection, Error, Value};
use crate::text::printable;

const COLUMNS: &[Column] = &[
    Column("PROXY", "proxy", Text),
    Column("TENANT", "tenant", Text),
    Column("FROM", "from", Text),
    Column("TO", "to", Text),
    Column("STAGE", "stage", Text),
    Column("DUAL%", "dual_writes", Count),
    Column("READS%", "switched_reads", Count),
    Column("AUTHORITY%", "authority", Count),
    Column("MIRRORED", "mirrored", Count),
    Column("FAILED", "mirror_failures", Count),
    Column("PENDING", "pending", Count),
    Column("DROPPED", "dropped", Count),
    Column("FALLBACKS", "fallbacks", Count),
    Column("MISMATCHES", "mismatches", Count),
];

/// What proxies must agree on.
fn stage_of(row: &Json) -> [Json; 6] {
    ["from", "to", "dual_writes", "switched_reads", "handover", "authority"]
        .map(|field| row[field].clone())
}

async fn fetch(connection: &mut Connection) -> Result<Vec<Json>, Error> {
    Ok(connection
        .call(&["PROXY", "MIGRATIONS"])
        .await?
        .items()
        .iter()
        .map(Value::to_json)
        .collect())
}

/// Each proxy's migrations.
pub struct Survey(pub Vec<Answer<Vec<Json>>>);

impl Survey {
    pub async fn take(proxies: &mut Proxies) -> Result<Self> {
        Ok(Self(proxies.ask(|mut it| async move { fetch(&mut it).await }).await?))
    }

    pub fn tenants(&self) -> BTreeSet<&str> {
        let rows = self.0.iter().flat_map(|answer| answer.result.iter().flatten());
        rows.filter_map(|row| row["tenant"].as_str()).collect()
    }

    /// One for each proxy that has the tenant's migration.
    pub fn rows_of(&self, tenant: &str) -> Vec<Json> {
        let row = |answer: &Answer<Vec<Json>>| {
            let mut row =
                answer.result.iter().flatten().find(|row| row["tenant"] == tenant)?.clone();
            row["proxy"] = answer.proxy.as_str().into();
            Some(row)
        };
        self.0.iter().filter_map(row).collect()
    }

    pub fn agree_on(&self, rows: &[Json]) -> bool {
        rows.len() == self.0.len() && rows.iter().all(|row| stage_of(row) == stage_of(&rows[0]))
    }
}

fn next_step(rows: &[Json]) -> &'static str {
    let percent = |field: &str| rows[0][field].as_i64().unwrap_or(0);
    let is_verified = rows.iter().all(|row| row["verified"] == row["dual_writes"]);
    match (percent("handover") == 1, percent("authority")) {
        (true, 100) => "run verify --repair, then set handover = false",
        (true, _) if percent("dual_writes") == percent("authority") => "raise dual_writes",
        (true, _) if is_verified => "raise authority",
        (true, _) => "run verify --repair, then raise authority",
        (false, 100) => "make the new pool the tenant's pool, and remove the migration",
        _ if percent("dual_writes") < 100 => "raise dual_writes",
        (false, 0) if percent("switched_reads") < 100 => {
            "run backfill and verify --repair, then raise switched_reads"
        }
        _ => "set handover = true",
    }
}

pub async fn run(mut proxies: Proxies, format: Format) -> Result<Exit> {
    let survey = Survey::take(&mut proxies).await?;
    let mut exit = proxies::report_failures(&survey.0);
    let (mut migrations, mut all_rows, mut advice) = (Vec::new(), Vec::new(), String::new());
    for tenant in survey.tenants() {
        let rows = survey.rows_of(tenant);
        let (agree, pending) = (survey.agree_on(&rows), rows.iter().any(|row| row["pending"] != 0));
        let next = match (agree, pending) {
            (false, _) => "bring all proxies to the same stage",
            (true, true) => "wait for the pending repairs",
            (true, false) => next_step(&rows),
        };
        exit = exit.max(if agree && !pending { Exit::Done } else { Exit::Attention });
        let verdict = if agree { "agree" } else { "do not agree" };
        advice += &format!("{}: the proxies {verdict}. Next: {next}.\n", printable(tenant));
        migrations.push(json!({ "tenant": tenant, "agree": agree, "next": next, "proxies": rows }));
        all_rows.extend(rows);
    }
    match format {
        Format::Json => output::print_json(&migrations.into())?,
        Format::Tables if all_rows.is_empty() && exit != Exit::Done => {}
        Format::Tables if all_rows.is_empty() => output::print("There is no migration.\n")?,
        Format::Tables => {
            output::print(&format!("{}\n{advice}", output::table(COLUMNS, &all_rows)))?
        }
    }
    Ok(exit)
}
