//! `[plugins.NAME]`, which each plugin reads for itself.

use std::collections::BTreeMap;

use respool_config::{Spanned, Table, Value};
use serde_json::Value as Json;

use super::Reading;

/// It is parked while a command that began under it is in flight.
const MAX_SECTION_BYTES: usize = 64 << 10;

pub type Tables = BTreeMap<Spanned<String>, Table>;

pub struct Section {
    /// With its secrets filled in.
    pub json: String,
    /// `FILE:LINE: `
    place: String,
    secrets: Vec<String>,
}

impl Section {
    /// A plugin's complaint about the section, fit to be shown.
    pub fn complaint(&self, plugin: &str, cause: &str) -> String {
        let cause = respool_config::explain(cause);
        let cause =
            self.secrets.iter().fold(cause, |cause, secret| cause.replace(secret, "(secret)"));
        format!("{}[plugins.{plugin}]: {cause}", self.place)
    }
}

pub(super) fn check(
    tables: &Tables,
    reading: Reading,
) -> Result<BTreeMap<String, Section>, String> {
    let check = |(name, table): (&Spanned<String>, &Table)| {
        let mut secrets = Vec::new();
        let json = to_json(&Value::Table(table.clone()), reading, &mut secrets).to_string();
        if json.len() > MAX_SECTION_BYTES {
            return Err(reading.error(name, "a plugin's section is at most 64 KiB"));
        }
        secrets.retain(|secret| !secret.is_empty());
        Ok((name.get_ref().clone(), Section { json, place: reading.error(name, ""), secrets }))
    };
    tables.iter().map(check).collect()
}

/// The TOML parser has bounded the depth.
fn to_json(value: &Value, reading: Reading, secrets: &mut Vec<String>) -> Json {
    match value {
        Value::String(text) => text.as_str().into(),
        Value::Integer(number) => (*number).into(),
        Value::Float(number) => (*number).into(),
        Value::Boolean(value) => (*value).into(),
        Value::Datetime(time) => time.to_string().into(),
        Value::Array(items) => items.iter().map(|item| to_json(item, reading, secrets)).collect(),
        Value::Table(table) => match secret_in(table, reading) {
            Some(secret) => secrets.push_mut(secret.into()).as_str().into(),
            None => {
                let field =
                    |(key, value): (&String, _)| (key.clone(), to_json(value, reading, secrets));
                Json::Object(table.iter().map(field).collect())
            }
        },
    }
}

fn secret_in<'a>(table: &Table, reading: Reading<'a>) -> Option<&'a str> {
    let (kind, name) = table.iter().next().filter(|_| table.len() == 1)?;
    let name = format!("{kind}:{}", name.as_str()?);
    let found = reading.settings.secrets.iter().find(|pair| pair.name == name.as_str());
    found.map(|pair| pair.value.as_str())
}
