//! The differences that `docs/tenants.md` and `docs/compression.md` state, and no others.

use respool_tests::Value;

use super::Subject;

/// They give an error on a compressed value.
const ON_PARTS: [&str; 6] = ["APPEND", "SETRANGE", "LCS", "BIT", "GETBIT", "SETBIT"];
const WALKS: [&str; 3] = ["KEYS", "DBSIZE", "RANDOMKEY"];

pub fn adapt(subject: Subject, template: &str) -> String {
    match (template, subject.login) {
        // The plain server has a default user.
        ("AUTH default any" | "AUTH wrong", Some(login)) => login.into(),
        // Failures under one name are throttled.
        ("AUTH nobody wrong ?extra", Some(_)) => "AUTH $id wrong ?extra".into(),
        _ if subject.prefix.is_none() => template.into(),
        _ if ON_PARTS.iter().any(|name| template.starts_with(name)) => {
            template.replace("$str", "$:part|$:part2").replace("$num", "$:part")
        }
        // The server cannot compare long values, or read others for SORT.
        _ if template.starts_with("DELIFEQ") => template.replace("$v", "v|12"),
        _ => template.replace(" GET w*", ""),
    }
}

pub fn fits_in_multi(subject: Subject, template: &str) -> bool {
    subject.prefix.is_none() || !WALKS.iter().any(|name| template.starts_with(name))
}

pub fn agree(subject: Subject, name: &str, wanted: &Value, got: &Value) -> bool {
    let Some(prefix) = subject.prefix else { return false };
    match (wanted, got) {
        // The script returns its key, as it is stored.
        (Value::List(_, wanted), Value::List(_, got)) if name.starts_with("eval") => {
            let stored = |key: &Value| Value::Blob(b'$', [prefix.as_bytes(), key.bytes()].concat());
            wanted
                .split_first()
                .is_some_and(|(key, rest)| got[0] == stored(key) && got[1..] == *rest)
        }
        // A map has no order once it has passed through the script that guards the command.
        (Value::List(b'%', fields), Value::List(b'%', others)) if name == "lcs" => {
            fields.len() == others.len()
                && fields.chunks(2).all(|field| got.get(field[0].text()) == Some(&field[1]))
        }
        _ => name == "object|encoding" && *wanted == "raw" && *got == "embstr",
    }
}
