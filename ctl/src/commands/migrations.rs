//! The proxies' migrations, as `status` and the dashboard show them.

use serde_json::Value as Json;

use crate::output::Column;
use crate::output::Kind::{Count, Text};
use crate::resp::{Connection, Error, Value};

pub const COMMAND: [&str; 2] = ["PROXY", "MIGRATIONS"];
pub const COLUMNS: [Column; 9] = [
    Column("MIGRATION", "tenant", Text),
    Column("FROM", "from", Text),
    Column("TO", "to", Text),
    Column("STAGE", "stage", Text),
    Column("WRITES %", "dual_writes", Count),
    Column("READS %", "switched_reads", Count),
    Column("AUTHORITY %", "authority", Count),
    Column("PENDING", "pending", Count),
    Column("MISMATCHES", "mismatches", Count),
];
const SETTINGS: [&str; 8] =
    ["tenant", "from", "to", "stage", "dual_writes", "switched_reads", "handover", "authority"];

/// Logic that does not know the command has none.
pub async fn fetch(connection: &mut Connection) -> Result<Vec<Json>, Error> {
    match connection.call(&COMMAND).await {
        Err(Error::Refused(_)) => Ok(Vec::new()),
        reply => Ok(reply?.items().iter().map(Value::to_json).filter(Json::is_object).collect()),
    }
}

/// Proxies that agree on a migration share a row.
pub fn add_up(rows: impl IntoIterator<Item = Json>) -> Vec<Json> {
    let mut sums: Vec<Json> = Vec::new();
    for row in rows {
        let Some(sum) = sums.iter_mut().find(|sum| SETTINGS.iter().all(|it| sum[it] == row[it]))
        else {
            sums.push(row);
            continue;
        };
        let fields = sum.as_object_mut().into_iter().flatten();
        for (name, count) in fields.filter(|(name, _)| !SETTINGS.contains(&name.as_str())) {
            if let Some((a, b)) = count.as_u64().zip(row[name].as_u64()) {
                *count = a.saturating_add(b).into();
            }
        }
    }
    sums
}
