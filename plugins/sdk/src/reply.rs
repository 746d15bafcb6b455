//! A RESP value.

use crate::{Error, Result};

/// What a command answers, or what Redis answered to a call.
///
/// A client that speaks RESP2 gets the form that Redis would give it: a map as a flat array, a
/// double as a string, and so on. Calls are always answered in RESP2.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum Reply {
    Nil,
    /// The nil that RESP2 has in place of an array.
    NilArray,
    /// A simple string, such as `OK`.
    Status(String),
    Error(Error),
    Integer(i64),
    Bulk(Vec<u8>),
    Array(Vec<Reply>),
    Map(Vec<(Reply, Reply)>),
    Set(Vec<Reply>),
    Double(f64),
    Boolean(bool),
    /// Decimal digits, with a sign if negative.
    BigNumber(String),
    /// Text for people, which `redis-cli` shows without quotes.
    Verbatim(String),
}

impl Reply {
    pub fn ok() -> Self {
        Self::Status("OK".into())
    }

    /// Turns an error reply into an `Err`, as the methods below also do.
    pub fn check(self) -> Result<Self> {
        match self {
            Self::Error(error) => Err(error),
            other => Ok(other),
        }
    }

    /// An integer, or a string that holds one.
    pub fn integer(self) -> Result<i64> {
        match self.check()? {
            Self::Integer(number) => Ok(number),
            Self::Bulk(bytes) => parse_integer(&bytes),
            _ => Err(unexpected("an integer")),
        }
    }

    /// A string, or `None` for nil.
    pub fn bytes(self) -> Result<Option<Vec<u8>>> {
        match self.check()? {
            Self::Nil | Self::NilArray => Ok(None),
            Self::Bulk(bytes) => Ok(Some(bytes)),
            Self::Status(text) => Ok(Some(text.into())),
            _ => Err(unexpected("a string")),
        }
    }

    /// The items of an array. Nil has none.
    pub fn array(self) -> Result<Vec<Self>> {
        match self.check()? {
            Self::Nil | Self::NilArray => Ok(Vec::new()),
            Self::Array(items) | Self::Set(items) => Ok(items),
            _ => Err(unexpected("an array")),
        }
    }
}

fn unexpected(wanted: &str) -> Error {
    format!("the plugin expected {wanted} from Redis").into()
}

/// As strict as Redis: no plus sign, spaces or leading zeros.
pub(crate) fn parse_integer(bytes: &[u8]) -> Result<i64> {
    let number = str::from_utf8(bytes).ok().and_then(|text| text.parse::<i64>().ok());
    number
        .filter(|&number| itoa::Buffer::new().format(number).as_bytes() == bytes)
        .ok_or_else(|| "value is not an integer or out of range".into())
}

macro_rules! reply_from {
    ($($from:ty => $make:expr,)*) => {$(
        impl From<$from> for Reply {
            fn from(value: $from) -> Self {
                let make: fn($from) -> Self = $make;
                make(value)
            }
        }
    )*};
}

reply_from! {
    i64 => Reply::Integer,
    i32 => |number| Reply::Integer(number.into()),
    u32 => |number| Reply::Integer(number.into()),
    u64 => |number| number.try_into().map_or_else(|_| Reply::BigNumber(number.to_string()), Reply::Integer),
    usize => |number| (number as u64).into(),
    f64 => Reply::Double,
    bool => Reply::Boolean,
    String => |text| Reply::Bulk(text.into()),
    &str => |text| Reply::Bulk(text.into()),
    Vec<u8> => Reply::Bulk,
    &[u8] => |bytes| Reply::Bulk(bytes.into()),
    Vec<Reply> => Reply::Array,
    Error => Reply::Error,
}

impl<const N: usize> From<[Reply; N]> for Reply {
    fn from(items: [Reply; N]) -> Self {
        Self::Array(items.into())
    }
}

impl<T: Into<Reply>> From<Option<T>> for Reply {
    fn from(value: Option<T>) -> Self {
        value.map_or(Self::Nil, Into::into)
    }
}

/// Collects an array.
impl<T: Into<Reply>> FromIterator<T> for Reply {
    fn from_iter<I: IntoIterator<Item = T>>(items: I) -> Self {
        Self::Array(items.into_iter().map(Into::into).collect())
    }
}
