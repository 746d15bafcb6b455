//! Statuses, and writing a response. No header holds anything that a client has sent.

use std::fmt::Display;

use respool_abi::{ConnId, Host, Shell};
use serde_json::json;

use crate::clients::exchange::Manner;

pub const JSON: &str = "application/json";

/// A code and its phrase.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Status(&'static str);

impl Status {
    pub const OK: Self = Self("200 OK");
    pub const BAD_REQUEST: Self = Self("400 Bad Request");
    pub const UNAUTHORIZED: Self = Self("401 Unauthorized");
    pub const FORBIDDEN: Self = Self("403 Forbidden");
    pub const NOT_FOUND: Self = Self("404 Not Found");
    pub const WRONG_METHOD: Self = Self("405 Method Not Allowed");
    pub const TIMEOUT: Self = Self("408 Request Timeout");
    pub const TOO_LARGE: Self = Self("413 Content Too Large");
    pub const TARGET_TOO_LONG: Self = Self("414 URI Too Long");
    pub const UNSUPPORTED_MEDIA: Self = Self("415 Unsupported Media Type");
    pub const EXPECTATION_FAILED: Self = Self("417 Expectation Failed");
    pub const TOO_MANY: Self = Self("429 Too Many Requests");
    pub const HEAD_TOO_LARGE: Self = Self("431 Request Header Fields Too Large");
    pub const BAD_GATEWAY: Self = Self("502 Bad Gateway");
    pub const UNAVAILABLE: Self = Self("503 Service Unavailable");

    pub fn code(self) -> &'static str {
        &self.0[..3]
    }

    /// For an error reply, by how it starts.
    pub fn of_error(error: &[u8]) -> Self {
        const STARTS: &[(&str, Status)] = &[
            ("NOAUTH ", Status::UNAUTHORIZED),
            ("WRONGPASS ", Status::UNAUTHORIZED),
            ("NOPERM ", Status::FORBIDDEN),
            ("ERR a key is longer than the tenant's", Status::TOO_LARGE),
            ("ERR a value is longer than the tenant's", Status::TOO_LARGE),
            ("ERR the command has more than the tenant's", Status::TOO_LARGE),
            ("ERR the channels are over the tenant's", Status::TOO_LARGE),
            ("ERR the transaction is larger than", Status::TOO_LARGE),
            ("RATELIMITED ", Status::TOO_MANY),
            ("ERR max number of clients reached for this tenant", Status::TOO_MANY),
            ("UNCERTAIN ", Status::BAD_GATEWAY),
            ("UNAVAILABLE ", Status::UNAVAILABLE),
            ("BUSY ", Status::UNAVAILABLE),
            ("CLUSTERDOWN ", Status::UNAVAILABLE),
            ("LOADING ", Status::UNAVAILABLE),
            ("MASTERDOWN ", Status::UNAVAILABLE),
            ("NOREPLICAS ", Status::UNAVAILABLE),
            ("TRYAGAIN ", Status::UNAVAILABLE),
        ];
        let found = STARTS.iter().find(|(start, _)| error.starts_with(start.as_bytes()));
        found.map_or(Self::BAD_REQUEST, |&(_, status)| status)
    }
}

/// Why a request as a whole is not served.
#[derive(Debug)]
pub struct Failure {
    status: Status,
    /// As in RESP, it starts with a code.
    error: String,
    allowed_methods: Option<&'static str>,
}

impl Failure {
    pub fn new(status: Status, error: impl Into<String>) -> Self {
        Self { status, error: error.into(), allowed_methods: None }
    }

    pub fn bad(cause: impl Display) -> Self {
        Self::new(Status::BAD_REQUEST, format!("ERR {cause}"))
    }

    pub fn from_error(error: &[u8]) -> Self {
        Self::new(Status::of_error(error), String::from_utf8_lossy(error))
    }

    pub fn wrong_method(allowed: &'static str) -> Self {
        let error = format!("ERR the method must be one of {allowed}");
        Self { allowed_methods: Some(allowed), ..Self::new(Status::WRONG_METHOD, error) }
    }
}

pub struct Response {
    pub status: Status,
    content_type: &'static str,
    pub body: Vec<u8>,
    allowed_methods: Option<&'static str>,
}

impl From<Failure> for Response {
    fn from(Failure { status, error, allowed_methods }: Failure) -> Self {
        let body = json!({ "error": error }).to_string().into();
        Self { status, content_type: JSON, body, allowed_methods }
    }
}

impl Response {
    pub fn new(status: Status, content_type: &'static str, body: Vec<u8>) -> Self {
        Self { status, content_type, body, allowed_methods: None }
    }

    /// Returns how much output the connection now has waiting.
    pub fn send(&self, shell: &mut Shell, conn: ConnId, manner: Manner) -> usize {
        let mut head = format!(
            "HTTP/1.1 {}\r\nContent-Type: {}\r\nContent-Length: {}\r\nCache-Control: no-store\r\n\
             X-Content-Type-Options: nosniff\r\n",
            self.status.0,
            self.content_type,
            self.body.len(),
        );
        head.extend(self.allowed_methods.map(|methods| format!("Allow: {methods}\r\n")));
        head += match self.status {
            Status::UNAUTHORIZED => "WWW-Authenticate: Bearer\r\n",
            Status::TOO_MANY | Status::UNAVAILABLE => "Retry-After: 1\r\n",
            _ => "",
        };
        head += match manner {
            Manner { last: true, .. } => "Connection: close\r\n\r\n",
            Manner { old: true, .. } => "Connection: keep-alive\r\n\r\n",
            _ => "\r\n",
        };
        shell.write(conn, head.as_bytes());
        shell.write(conn, if manner.bodiless { &[] } else { &self.body })
    }
}
