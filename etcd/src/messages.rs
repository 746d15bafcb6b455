//! The fields of etcd's `rpc.proto` and `kv.proto` that are used. A `oneof` is written as optional
//! fields, which is the same on the wire.

use prost::Message;

#[derive(Clone, Message)]
pub struct Header {
    #[prost(int64, tag = "3")]
    pub revision: i64,
}

#[derive(Clone, Message)]
pub struct KeyValue {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(int64, tag = "2")]
    pub create_revision: i64,
    #[prost(int64, tag = "3")]
    pub mod_revision: i64,
    #[prost(bytes = "vec", tag = "5")]
    pub value: Vec<u8>,
}

/// To read or to delete. With no end, it is one key.
#[derive(Clone, Message)]
pub struct Range {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub end: Vec<u8>,
}

impl Range {
    pub fn one(key: &str) -> Self {
        Self { key: key.into(), end: Vec::new() }
    }

    pub fn under(prefix: &str) -> Self {
        // UTF-8 has no byte 255, so the last one can always be raised.
        let mut end = Vec::from(prefix);
        match end.last_mut() {
            Some(last) => *last += 1,
            None => return Self { key: vec![0], end: vec![0] },
        }
        Self { key: prefix.into(), end }
    }
}

#[derive(Message)]
pub struct Found {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
    #[prost(message, repeated, tag = "2")]
    pub entries: Vec<KeyValue>,
}

#[derive(Clone, Message)]
pub struct Put {
    #[prost(string, tag = "1")]
    pub key: String,
    #[prost(string, tag = "2")]
    pub value: String,
    #[prost(int64, tag = "3")]
    pub lease: i64,
}

#[derive(Message)]
pub struct Operation {
    #[prost(message, optional, tag = "2")]
    pub put: Option<Put>,
    #[prost(message, optional, tag = "3")]
    pub delete: Option<Range>,
}

pub const BY_CREATION: i32 = 1;
pub const BY_MODIFICATION: i32 = 2;

/// A test for equality.
#[derive(Message)]
pub struct Compare {
    #[prost(int32, tag = "2")]
    pub target: i32,
    #[prost(string, tag = "3")]
    pub key: String,
    #[prost(int64, optional, tag = "5")]
    pub created: Option<i64>,
    #[prost(int64, optional, tag = "6")]
    pub modified: Option<i64>,
}

#[derive(Message)]
pub struct Transaction {
    #[prost(message, repeated, tag = "1")]
    pub compare: Vec<Compare>,
    #[prost(message, repeated, tag = "2")]
    pub success: Vec<Operation>,
}

#[derive(Message)]
pub struct Outcome {
    #[prost(message, optional, tag = "1")]
    pub header: Option<Header>,
    #[prost(bool, tag = "2")]
    pub succeeded: bool,
}

#[derive(Message)]
pub struct Watch {
    #[prost(message, optional, tag = "1")]
    pub create: Option<WatchFrom>,
}

#[derive(Clone, Message)]
pub struct WatchFrom {
    #[prost(bytes = "vec", tag = "1")]
    pub key: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    pub end: Vec<u8>,
    #[prost(int64, tag = "3")]
    pub revision: i64,
}

#[derive(Message)]
pub struct Watched {
    #[prost(bool, tag = "4")]
    pub canceled: bool,
    #[prost(string, tag = "6")]
    pub cancel_reason: String,
    #[prost(message, repeated, tag = "11")]
    pub events: Vec<Event>,
}

#[derive(Message)]
pub struct Event {
    /// Otherwise it is a put.
    #[prost(bool, tag = "1")]
    pub is_deletion: bool,
    #[prost(message, optional, tag = "2")]
    pub entry: Option<KeyValue>,
}

/// The seconds of a new lease, or the id of one to renew or revoke.
#[derive(Message)]
pub struct Number {
    #[prost(int64, tag = "1")]
    pub number: i64,
}

#[derive(Message)]
pub struct Leased {
    #[prost(int64, tag = "2")]
    pub id: i64,
    #[prost(int64, tag = "3")]
    pub seconds: i64,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Login {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub password: String,
}

#[derive(Message)]
#[prost(skip_debug)]
pub struct Token {
    #[prost(string, tag = "2")]
    pub token: String,
}
