//! The commands that ask each proxy for one list.

use anyhow::Result;
use serde_json::{Value as Json, json};

use crate::exit::Exit;
use crate::output::Kind::{Bytes, Count, Hash, Microseconds, Seconds, Share, Text, UnixTime};
use crate::output::{self, Column, Format};
use crate::proxies::{self, Proxies};
use crate::resp::{Connection, Error, Value};

#[derive(Clone)]
pub struct List {
    command: Vec<String>,
    row: fn(&Value) -> Json,
    pub columns: &'static [Column],
}

impl List {
    fn new(command: &str, columns: &'static [Column]) -> Self {
        Self {
            command: command.split(' ').map(String::from).collect(),
            row: Value::to_json,
            columns,
        }
    }

    pub async fn fetch(&self, connection: &mut Connection) -> Result<Vec<Json>, Error> {
        let reply = connection.call(&self.command).await?;
        Ok(reply.items().iter().map(self.row).filter(Json::is_object).collect())
    }
}

pub fn nodes() -> List {
    List::new(
        "PROXY NODES",
        &[
            Column("POOL", "pool", Text),
            Column("BACKEND", "address", Text),
            Column("ROLE", "role", Text),
            Column("STATE", "state", Text),
            Column("LINKS", "links", Count),
            Column("SLOTS", "slots", Text),
            Column("CAUSE", "cause", Text),
        ],
    )
}

pub fn tenants() -> List {
    List::new(
        "PROXY TENANTS",
        &[
            Column("TENANT", "name", Text),
            Column("POOL", "pool", Text),
            Column("PREFIX", "prefix", Text),
            Column("CONNECTIONS", "connections", Count),
            Column("MEMORY", "used_memory", Bytes),
            Column("QUOTA", "quota", Bytes),
        ],
    )
}

pub fn generations() -> List {
    List::new(
        "PROXY GENERATIONS",
        &[
            Column("GENERATION", "generation", Count),
            Column("STATE", "state", Text),
            Column("VERSION", "version", Text),
            Column("SHA256", "sha256", Hash),
            Column("LOADED", "at", Text),
            Column("PAUSE", "pause_us", Microseconds),
            Column("PANICS", "panics", Count),
            Column("BY", "by", Text),
            Column("CAUSE", "cause", Text),
        ],
    )
}

pub fn plugins() -> List {
    List::new(
        "PROXY PLUGIN LIST",
        &[
            Column("PLUGIN", "name", Text),
            Column("VERSION", "version", Text),
            Column("STATE", "state", Text),
            Column("SHA256", "sha256", Hash),
            Column("PANICS", "panics", Count),
            Column("PATH", "path", Text),
            Column("COMMANDS", "commands", Text),
        ],
    )
}

pub fn hot_keys(count: u32) -> List {
    let columns = &[
        Column("USES/S", "rate", Count),
        Column("SHARE", "share", Share),
        Column("TENANT", "tenant", Text),
        Column("KEY", "key", Text),
    ];
    let row = |key: &Value| {
        let share = key.get("share").text().parse::<f64>().ok();
        with(key.to_json(), "share", share)
    };
    List { row, ..List::new(&format!("PROXY HOTKEYS {count}"), columns) }
}

pub fn big_keys(count: u32) -> List {
    List::new(
        &format!("PROXY BIGKEYS {count}"),
        &[
            Column("SIZE", "bytes", Bytes),
            Column("COMMAND", "command", Text),
            Column("AGE", "age_seconds", Seconds),
            Column("TENANT", "tenant", Text),
            Column("KEY", "key", Text),
        ],
    )
}

pub fn slow_log(count: u32) -> List {
    let columns = &[
        Column("ID", "id", Count),
        Column("ENDED", "unix_time", UnixTime),
        Column("TOOK", "duration_us", Microseconds),
        Column("CLIENT", "client", Text),
        Column("NAME", "client_name", Text),
        Column("COMMAND", "command", Text),
    ];
    let row = |entry: &Value| {
        let fields = ["id", "unix_time", "duration_us", "command", "client", "client_name"];
        fields.into_iter().zip(entry.items().iter().map(Value::to_json)).collect()
    };
    List { row, ..List::new(&format!("SLOWLOG GET {count}"), columns) }
}

/// A row with one more field.
pub fn with(mut row: Json, field: &str, value: impl Into<Json>) -> Json {
    if let Some(fields) = row.as_object_mut() {
        fields.insert(field.into(), value.into());
    }
    row
}

pub const PROXY: Column = Column("PROXY", "proxy", Text);

pub async fn run(list: List, mut proxies: Proxies, format: Format) -> Result<Exit> {
    let answers = proxies.ask(|mut connection| {
        let list = list.clone();
        async move { Ok(json!(list.fetch(&mut connection).await?)) }
    });
    let answers = answers.await?;
    if format == Format::Json {
        output::print_json(&proxies::to_json(&answers))?;
    } else if answers.iter().any(|answer| answer.result.is_ok()) {
        let mut rows = Vec::new();
        for answer in &answers {
            let listed = answer.result.iter().filter_map(Json::as_array).flatten();
            rows.extend(listed.map(|row| with(row.clone(), "proxy", answer.proxy.as_str())));
        }
        let first = (answers.len() > 1).then_some(PROXY);
        let columns: Vec<_> = first.into_iter().chain(list.columns.iter().copied()).collect();
        output::print(&output::table(&columns, &rows))?;
    }
    Ok(proxies::report_failures(&answers))
}
