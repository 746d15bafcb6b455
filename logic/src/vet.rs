//! Checks a fleet's config without a shell, for `respoolctl`.

use respool_abi::{Pair, Settings};
use respool_config::{Source, Table, Value};

use crate::config::Config;
use crate::config::fleet::{Applied, NOTE, Stored};

/// As a proxy with no plugins would, were all secrets in place. `routing` has the fleet's records,
/// each with its `KIND/POOL`.
pub fn vet<'a>(
    source: Source,
    fleet: &str,
    routing: impl Iterator<Item = (&'a str, &'a str)>,
) -> Result<(), String> {
    let stored = |value: &str| Stored { value: value.into(), revision: 1 };
    let routing = routing.map(|(key, value)| (key.to_owned(), stored(value))).collect();
    let applied = Applied { revision: 1, routing, ..Applied::default() };
    let flags =
        [("fleet".into(), fleet.into()), (format!("note:{NOTE}"), respool_fleet::encode(&applied))];
    let settings = Settings {
        origin: source.origin.into(),
        text: source.text.into(),
        flags: flags.into_iter().map(pair).collect(),
        secrets: stand_ins(&source.parse()?).into(),
    };
    Config::from_settings(&settings, &[]).map(drop)
}

fn pair((name, value): (String, String)) -> Pair {
    Pair { name: name.into(), value: value.into() }
}

/// One for each `{ file = ... }` and `{ env = ... }`.
fn stand_ins(root: &Table) -> Vec<Pair> {
    let (mut pending, mut secrets) = (Vec::from_iter(root.values()), Vec::new());
    while let Some(value) = pending.pop() {
        match value {
            Value::Array(items) => pending.extend(items),
            Value::Table(table) => {
                let named = |kind| Some(format!("{kind}:{}", table.get(kind)?.as_str()?));
                let names = ["file", "env"].into_iter().filter_map(named);
                secrets.extend(names.map(|name| pair((name.clone(), name))));
                pending.extend(table.values());
            }
            _ => {}
        }
    }
    secrets
}
