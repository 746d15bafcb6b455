//! One value, as people read it.

use std::time::{Duration, UNIX_EPOCH};

use serde_json::Value as Json;

use crate::text::printable;

/// The first second of the year 10000, which RFC 3339 cannot write.
const END_OF_TIME: f64 = 253_402_300_800.0;

#[derive(Clone, Copy, PartialEq)]
pub enum Kind {
    Text,
    /// A SHA-256, of which the start is enough.
    Hash,
    UnixTime,
    Count,
    Rate,
    Share,
    Bytes,
    Microseconds,
    Seconds,
}

impl Kind {
    pub(super) fn is_number(self) -> bool {
        !matches!(self, Self::Text | Self::Hash | Self::UnixTime)
    }

    pub fn show(self, value: &Json) -> String {
        let text = plain(value);
        match (self, value.as_f64()) {
            _ if text.is_empty() => "-".into(),
            (Self::Hash, _) => text.chars().take(12).collect(),
            (_, Some(number)) if number >= 0.0 => self.show_number(number),
            _ => text,
        }
    }

    pub fn show_number(self, number: f64) -> String {
        match self {
            Self::UnixTime if number < END_OF_TIME => {
                let time = UNIX_EPOCH + Duration::from_secs(number as u64);
                humantime::format_rfc3339_seconds(time).to_string()
            }
            Self::Rate if number > 0.0 && number < 10.0 => format!("{number:.1}"),
            Self::Share => format!("{:.1}%", number * 100.0),
            Self::Bytes => scaled(number, 1024.0, &["B", "KiB", "MiB", "GiB", "TiB"]),
            Self::Microseconds => scaled(number, 1000.0, &["µs", "ms", "s"]),
            Self::Seconds => match number as u64 {
                seconds @ ..60 => format!("{seconds}s"),
                seconds @ ..3600 => format!("{}m {}s", seconds / 60, seconds % 60),
                seconds @ ..86_400 => format!("{}h {}m", seconds / 3600, seconds / 60 % 60),
                seconds => format!("{}d {}h", seconds / 86_400, seconds / 3600 % 24),
            },
            _ => format!("{number:.0}"),
        }
    }
}

fn plain(value: &Json) -> String {
    match value {
        Json::Null => String::new(),
        Json::String(text) => printable(text),
        Json::Array(items) => items.iter().map(plain).collect::<Vec<_>>().join(" "),
        other => printable(other.to_string()),
    }
}

fn scaled(mut number: f64, step: f64, units: &[&str]) -> String {
    let mut unit = 0;
    while number >= step && unit + 1 < units.len() {
        (number, unit) = (number / step, unit + 1);
    }
    format!("{number:.*} {}", usize::from(unit > 0), units[unit])
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn numbers_get_their_unit() {
        for (kind, value, shown) in [
            (Kind::Bytes, json!(1023), "1023 B"),
            (Kind::Bytes, json!(3 << 19), "1.5 MiB"),
            (Kind::Microseconds, json!(2500), "2.5 ms"),
            (Kind::Seconds, json!(90_000), "1d 1h"),
            (Kind::Share, json!(0.0512), "5.1%"),
            (Kind::UnixTime, json!(86_400), "1970-01-02T00:00:00Z"),
            (Kind::UnixTime, json!(1e12), "1000000000000"),
            (Kind::Count, json!(null), "-"),
        ] {
            assert_eq!(kind.show(&value), shown);
        }
    }
}
