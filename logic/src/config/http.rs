//! What each listener speaks, and `[http]`.

use std::cell::OnceCell;

use respool_config::{Period, Size, Spanned};
use serde::{Deserialize, Serialize};

use super::Reading;

pub struct Http {
    /// By the listener's place in the file, which a reload may have changed.
    pub protocols: Vec<Protocol>,
    /// Those of the listeners that are bound. A cache of a shared record.
    pub bound: OnceCell<Vec<Protocol>>,
    pub head_bytes: usize,
    pub body_bytes: usize,
    /// In one request.
    pub commands: usize,
    pub request_us: u64,
    pub idle_us: u64,
    /// The names under which a proxy with no tenants may be asked.
    pub hosts: Vec<String>,
}

/// The shell checks the other keys.
#[derive(Deserialize)]
pub struct ListenerTable {
    #[serde(default)]
    protocol: Protocol,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Resp,
    Http,
    Metrics,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub struct HttpTable {
    head_size: Option<Spanned<Size>>,
    body_size: Option<Spanned<Size>>,
    commands: Option<Spanned<i64>>,
    request_time: Option<Period>,
    idle_time: Option<Period>,
    #[serde(default)]
    hosts: Vec<Spanned<String>>,
}

impl HttpTable {
    pub(super) fn check(
        self,
        listeners: &[ListenerTable],
        reading: Reading,
    ) -> Result<Http, String> {
        let size = |value: &Option<Spanned<Size>>, most, most_text: &str, default| match value {
            Some(size) if !(1 << 10..=most).contains(&size.get_ref().0) => {
                Err(reading.error(size, format!("the size must be 1KiB to {most_text}")))
            }
            size => Ok(size.as_ref().map_or(default, |size| size.get_ref().0)),
        };
        let is_name = |name: &str| {
            let fits = |byte: u8| byte.is_ascii_alphanumeric() || b"-._".contains(&byte);
            !name.is_empty() && name.bytes().all(fits)
        };
        if let Some(host) = self.hosts.iter().find(|host| !is_name(host.get_ref())) {
            return Err(reading.error(host, "give a host's name, with no scheme, port or wildcard"));
        }
        Ok(Http {
            protocols: listeners.iter().map(|table| table.protocol).collect(),
            bound: OnceCell::new(),
            head_bytes: size(&self.head_size, 512 << 10, "512KiB", 64 << 10)?,
            body_bytes: size(&self.body_size, 512 << 20, "512MiB", 32 << 20)?,
            commands: reading.count(&self.commands, 1..=1 << 24, 100_000)?,
            request_us: self.request_time.unwrap_or(Period::from_secs(60)).as_us(),
            idle_us: self.idle_time.unwrap_or(Period::from_secs(120)).as_us(),
            hosts: self.hosts.into_iter().map(Spanned::into_inner).collect(),
        })
    }
}
