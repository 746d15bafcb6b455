//! A reply.

use std::borrow::Cow;
use std::collections::BTreeMap;

use serde_json::Value as Json;

use crate::text::printable;

#[derive(Clone, Debug, PartialEq)]
pub enum Value {
    Null,
    Bool(bool),
    Int(i64),
    Double(f64),
    /// Any kind of string, as the bytes that were sent.
    Bytes(Vec<u8>),
    /// An error inside a list. One at the top is `Error::Refused`.
    Error(Vec<u8>),
    /// An array or a set.
    List(Vec<Value>),
    Map(Vec<(Value, Value)>),
}

impl Value {
    pub fn bytes(&self) -> Option<&[u8]> {
        match self {
            Self::Bytes(bytes) => Some(bytes),
            _ => None,
        }
    }

    /// A string or a number as text, and nothing for the rest. It may hold control characters.
    pub fn text(&self) -> Cow<'_, str> {
        match self {
            Self::Bytes(bytes) | Self::Error(bytes) => String::from_utf8_lossy(bytes),
            Self::Int(number) => number.to_string().into(),
            Self::Double(number) => number.to_string().into(),
            _ => "".into(),
        }
    }

    pub fn int(&self) -> Option<i64> {
        self.text().parse().ok()
    }

    /// The items of a list, and none for the rest.
    pub fn items(&self) -> &[Value] {
        match self {
            Self::List(items) => items,
            _ => &[],
        }
    }

    /// A field of a map, or `Null`.
    pub fn get(&self, name: &str) -> &Value {
        let Self::Map(fields) = self else { return &Self::Null };
        let field = fields.iter().find(|(key, _)| key.bytes() == Some(name.as_bytes()));
        field.map_or(&Self::Null, |(_, value)| value)
    }

    /// The `name:value` lines of a reply to INFO.
    pub fn info(&self) -> BTreeMap<String, String> {
        let text = self.text();
        let fields = text.lines().filter_map(|line| line.split_once(':'));
        fields.map(|(name, value)| (name.into(), value.into())).collect()
    }

    /// Of all databases, in a reply to INFO.
    pub fn key_count(&self) -> u64 {
        let count =
            |line: &String| line.strip_prefix("keys=")?.split(',').next()?.parse::<u64>().ok();
        self.info().values().filter_map(count).sum()
    }

    /// JSON has no bytes, so a string that is not UTF-8 takes its `printable` form.
    pub fn to_json(&self) -> Json {
        match self {
            Self::Null => Json::Null,
            Self::Bool(value) => (*value).into(),
            Self::Int(number) => (*number).into(),
            Self::Double(number) => (*number).into(),
            Self::Bytes(bytes) | Self::Error(bytes) => {
                str::from_utf8(bytes).map_or_else(|_| printable(bytes), str::to_owned).into()
            }
            Self::List(items) => items.iter().map(Self::to_json).collect(),
            Self::Map(fields) => {
                fields.iter().map(|(key, value)| (key.text(), value.to_json())).collect()
            }
        }
    }
}
