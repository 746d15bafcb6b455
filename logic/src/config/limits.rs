//! `[limits]`

use std::ops::RangeInclusive;

use respool_config::{Period, Size, Spanned};
use serde::Deserialize;

use super::Reading;
use crate::protocol::request::RequestLimits;

/// Enough for any HELLO, and for a usual command to get NOAUTH and not a protocol error.
const LOGIN_ARGUMENTS: usize = 256;

pub struct Limits {
    pub clients: u64,
    pub request: RequestLimits,
    /// Requests, or parts of one, that a client may have in flight.
    pub client_requests: usize,
    pub client_input: usize,
    pub client_output: usize,
    /// For the whole process.
    pub private_links: usize,
    pub memory: usize,
    pub idle_us: Option<u64>,
    /// Until a client has logged in.
    pub login_us: u64,
    pub login_request: RequestLimits,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct LimitsTable {
    clients: Option<Spanned<i64>>,
    request_size: Option<Spanned<Size>>,
    arguments: Option<Spanned<i64>>,
    client_requests: Option<Spanned<i64>>,
    client_input: Option<Spanned<Size>>,
    client_output: Option<Spanned<Size>>,
    private_links: Option<Spanned<i64>>,
    memory: Option<Spanned<Size>>,
    idle_time: Option<Period>,
    login_time: Option<Period>,
    login_size: Option<Spanned<Size>>,
}

impl LimitsTable {
    pub(super) fn check(&self, reading: Reading) -> Result<Limits, String> {
        let bytes = match &self.request_size {
            Some(size) if !(1 << 10..=2 << 30).contains(&size.get_ref().0) => {
                return Err(reading.error(size, "request_size must be 1KiB to 2GiB"));
            }
            size => size.as_ref().map_or(1 << 30, |size| size.get_ref().0),
        };
        Ok(Limits {
            clients: reading.count(&self.clients, 1..=1 << 24, 65_536)? as u64,
            request: RequestLimits {
                bytes,
                arguments: reading.count(&self.arguments, 8..=1 << 28, 1 << 24)?,
            },
            client_requests: reading.count(&self.client_requests, 1..=65_536, 128)?,
            client_input: reading.size(&self.client_input, 1 << 20, bytes.max(1 << 30))?,
            client_output: reading.size(&self.client_output, 64 << 10, 256 << 20)?,
            private_links: reading.count(&self.private_links, 1..=1 << 20, 4096)?,
            memory: reading.size(&self.memory, 8 << 20, 2 << 30)?,
            idle_us: self.idle_time.map(Period::as_us),
            login_us: self.login_time.unwrap_or(Period::from_secs(10)).as_us(),
            login_request: RequestLimits {
                bytes: reading.size(&self.login_size, 1 << 10, 16 << 10)?.min(bytes),
                arguments: LOGIN_ARGUMENTS,
            },
        })
    }
}

impl Reading<'_> {
    fn size(
        &self,
        value: &Option<Spanned<Size>>,
        least: usize,
        default: usize,
    ) -> Result<usize, String> {
        match value {
            Some(size) if size.get_ref().0 < least => {
                Err(self.error(size, format!("the size must be at least {}KiB", least >> 10)))
            }
            size => Ok(size.as_ref().map_or(default, |size| size.get_ref().0)),
        }
    }

    pub(super) fn count(
        &self,
        value: &Option<Spanned<i64>>,
        range: RangeInclusive<i64>,
        default: usize,
    ) -> Result<usize, String> {
        match value {
            None => Ok(default),
            Some(value) if range.contains(value.get_ref()) => Ok(*value.get_ref() as usize),
            Some(value) => {
                let (least, most) = range.into_inner();
                Err(self.error(value, format!("the number must be {least} to {most}")))
            }
        }
    }
}
