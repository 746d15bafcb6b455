//! Sizes and durations, as people write them.

use std::fmt;
use std::time::Duration;

use serde::de::{Deserialize, Deserializer, Error, Visitor};

/// A number of bytes above zero: `1024`, `"64KiB"`, `"10mb"`, `"1.5 GiB"`.
///
/// As in `redis.conf`, `kb`, `mb` and `gb` are powers of 1,024, and `k`, `m` and `g` of 1,000.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Size(pub usize);

impl Size {
    fn parse(text: &str) -> Option<Self> {
        let text = text.trim().to_ascii_lowercase();
        let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
        let scale: u64 = match unit {
            "" | "b" => 1,
            "k" => 1_000,
            "m" => 1_000_000,
            "g" => 1_000_000_000,
            "kb" | "kib" => 1 << 10,
            "mb" | "mib" => 1 << 20,
            "gb" | "gib" => 1 << 30,
            "tb" | "tib" => 1 << 40,
            _ => return None,
        };
        let bytes = number.trim().parse::<f64>().ok()? * scale as f64;
        (1.0..=(1u64 << 50) as f64).contains(&bytes).then_some(Self(bytes as usize))
    }
}

impl<'de> Deserialize<'de> for Size {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct SizeVisitor;
        impl Visitor<'_> for SizeVisitor {
            type Value = Size;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a size such as \"64MiB\"")
            }

            fn visit_i64<E: Error>(self, bytes: i64) -> Result<Size, E> {
                self.visit_str(&bytes.to_string())
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Size, E> {
                let help = "write a size above zero, such as \"512B\", \"64KiB\" or \"2GiB\"";
                Size::parse(text).ok_or_else(|| E::custom(format!("bad size {text:?}; {help}")))
            }
        }
        deserializer.deserialize_any(SizeVisitor)
    }
}

/// A time from a millisecond to a year, always with its unit: `"250ms"`, `"1s"`, `"5m"`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Period(pub Duration);

impl Period {
    pub const fn from_secs(seconds: u64) -> Self {
        Self(Duration::from_secs(seconds))
    }

    pub fn as_us(self) -> u64 {
        self.0.as_micros() as u64
    }

    fn parse(text: &str) -> Option<Self> {
        let range = Duration::from_millis(1)..=Duration::from_secs(366 * 86_400);
        let period = humantime::parse_duration(&text.trim().to_ascii_lowercase()).ok()?;
        range.contains(&period).then_some(Self(period))
    }
}

impl<'de> Deserialize<'de> for Period {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        struct PeriodVisitor;
        impl Visitor<'_> for PeriodVisitor {
            type Value = Period;

            fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
                f.write_str("a time with its unit, such as \"250ms\" or \"2s\"")
            }

            fn visit_str<E: Error>(self, text: &str) -> Result<Period, E> {
                let help = "write 1ms to 366d with a unit, such as \"250ms\" or \"2s\"";
                Period::parse(text).ok_or_else(|| E::custom(format!("bad time {text:?}; {help}")))
            }
        }
        deserializer.deserialize_any(PeriodVisitor)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes() {
        for text in ["10MB", "10mb", " 10 MiB ", "10485760"] {
            assert_eq!(Size::parse(text), Some(Size(10 << 20)), "{text}");
        }
        assert_eq!(Size::parse("1.5k"), Some(Size(1500)));
        for text in ["", "0", "-1", "MB", "1,5MB", "10 parsecs", "nan", "99999999tb"] {
            assert_eq!(Size::parse(text), None, "{text}");
        }
    }

    #[test]
    fn periods() {
        assert_eq!(Period::parse(" 250MS "), Some(Period(Duration::from_millis(250))));
        assert_eq!(Period::parse("5m"), Some(Period::from_secs(300)));
        for text in ["", "5", "0s", "-1s", "1000y"] {
            assert_eq!(Period::parse(text), None, "{text}");
        }
    }
}
