//! A client for etcd v3: reads, transactions, leases and watches. The published clients all need
//! `protoc` to build, so this one speaks gRPC with the few messages written out.
//!
//! | module | holds |
//! |---|---|
//! | `client` | the calls, the login, and the choice of endpoint |
//! | `follower` | a copy of the keys under a prefix, kept current by a watch |
//! | `channel` | one connection, and gRPC's framing |
//! | `endpoint`, `messages` | URLs, and what is sent |

mod channel;
mod client;
mod endpoint;
mod follower;
mod messages;

use std::collections::BTreeMap;
use std::fmt;

pub use client::{Client, Settings};
pub use endpoint::Endpoint;
pub use follower::Follower;

/// No message holds a password or a stored value.
#[derive(Clone, Debug, PartialEq)]
pub enum Error {
    /// A write may or may not have been made.
    Unreachable(String),
    Refused(String),
}

pub type Result<T> = std::result::Result<T, Error>;

/// Zero is no lease.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Lease(pub i64);

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Entry {
    pub value: String,
    /// The store's revision when the key was made, and when it last changed.
    pub created: i64,
    pub modified: i64,
}

/// The keys under a prefix, without that prefix, as they were at one revision.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Snapshot {
    pub revision: i64,
    pub entries: BTreeMap<String, Entry>,
}

/// What must hold for a transaction to run. A key that does not exist has revision zero.
#[derive(Clone)]
pub enum Guard {
    Created(String, i64),
    Modified(String, i64),
}

#[derive(Clone)]
pub enum Change {
    Put { key: String, value: String, lease: Lease },
    Delete(String),
}

impl Change {
    pub fn put(key: String, value: String) -> Self {
        Self::Put { key, value, lease: Lease::default() }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Unreachable(cause) => write!(out, "etcd is not reachable: {cause}"),
            Self::Refused(cause) => write!(out, "etcd refuses: {cause}"),
        }
    }
}

impl std::error::Error for Error {}
