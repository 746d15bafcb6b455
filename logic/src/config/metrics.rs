//! `[metrics]`

use std::collections::BTreeMap;

use respool_config::{Period, Spanned};
use serde::Deserialize;

use super::pools::TlsKey;
use super::{Reading, address};

/// Open-Falcon drops an item whose name and tags are longer than 510 bytes together.
const MAX_TAGS_BYTES: usize = 256;

pub struct Metrics {
    pub slow_us: u64,
    pub falcon: Option<Falcon>,
}

pub struct Falcon {
    /// `HOST:PORT`
    pub address: String,
    /// The host, and the port if the URL has one.
    pub authority: String,
    pub path: String,
    /// The shell's name for the TLS settings. Empty for none.
    pub tls: &'static str,
    /// Whole seconds.
    pub interval_us: u64,
    pub endpoint: Option<String>,
    /// `NAME=VALUE,...`
    pub tags: String,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct MetricsTable {
    slow_time: Option<Period>,
    falcon: Option<FalconTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FalconTable {
    url: Spanned<String>,
    interval: Option<Spanned<Period>>,
    endpoint: Option<String>,
    #[serde(default)]
    tags: BTreeMap<Spanned<String>, String>,
    tls: Option<TlsKey>,
}

impl MetricsTable {
    pub(super) fn check(&self, reading: Reading) -> Result<Metrics, String> {
        Ok(Metrics {
            slow_us: self.slow_time.map_or(10_000, Period::as_us),
            falcon: self.falcon.as_ref().map(|table| table.check(reading)).transpose()?,
        })
    }
}

impl FalconTable {
    fn check(&self, reading: Reading) -> Result<Falcon, String> {
        let tls = !matches!(self.tls, None | Some(TlsKey::Switch(false)));
        let (authority, address, path) =
            parse_url(self.url.get_ref(), tls).map_err(|cause| reading.error(&self.url, cause))?;
        let interval = match &self.interval {
            Some(period) if period.get_ref().0.subsec_nanos() != 0 => {
                return Err(reading.error(period, "the interval must be whole seconds"));
            }
            period => period.as_ref().map_or(Period::from_secs(60), |period| *period.get_ref()),
        };
        Ok(Falcon {
            address,
            authority: authority.into(),
            path,
            tls: if tls { "metrics.falcon.tls" } else { "" },
            interval_us: interval.as_us(),
            endpoint: self.endpoint.clone(),
            tags: self.check_tags(reading)?,
        })
    }

    fn check_tags(&self, reading: Reading) -> Result<String, String> {
        let mut tags = String::new();
        for (at, value) in &self.tags {
            let name = at.get_ref().as_str();
            tags.extend([if tags.is_empty() { "" } else { "," }, name, "=", value]);
            let fault = if [name, value]
                .iter()
                .any(|it| it.is_empty() || it.contains([',', '=', ' ']))
            {
                "a tag's name and value cannot be empty, or have a comma, an equals sign or a space"
            } else if ["tenant", "pool", "backend"].contains(&name) {
                "the proxy sets this tag itself"
            } else if tags.len() > MAX_TAGS_BYTES {
                "the tags are longer than 256 bytes together"
            } else {
                continue;
            };
            return Err(reading.error(at, fault));
        }
        Ok(tags)
    }
}

/// The authority, the address and the path. An error never repeats the URL, which may hold a token.
fn parse_url(url: &str, tls: bool) -> Result<(&str, String, String), &'static str> {
    let (port, rest) = match (url.trim().split_once("://"), tls) {
        (Some(("http", rest)), false) => (80, rest),
        (Some(("https", rest)), true) => (443, rest),
        (Some(("http", _)), true) => return Err("with tls, the URL must start with https://"),
        (Some(("https", _)), false) => return Err("https:// needs tls = true beside the url"),
        _ => return Err("write a URL such as http://127.0.0.1:1988/v1/push"),
    };
    if !rest.bytes().all(|byte| byte.is_ascii_graphic() && byte != b'#') {
        return Err("percent-encode the spaces and special characters in the URL");
    }
    let (authority, path) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    if authority.contains('@') {
        return Err("the URL cannot have a user or a password");
    }
    let has_port = authority.contains(':') && !authority.ends_with(']');
    let address = if has_port { authority.into() } else { format!("{authority}:{port}") };
    let address = address::parse(&address, tls)
        .map_err(|_| "the URL needs a host name or an address, and any port must be 1 to 65535")?;
    Ok((authority, address, format!("/{}", path.strip_prefix('/').unwrap_or(path))))
}

#[cfg(test)]
mod tests {
    use super::parse_url;

    #[test]
    fn urls() {
        for (url, tls, address, path) in [
            ("http://127.0.0.1:1988/v1/push", false, "127.0.0.1:1988", "/v1/push"),
            ("http://[::1]", false, "[::1]:80", "/"),
            ("https://localhost?to=a/b", true, "localhost:443", "/?to=a/b"),
        ] {
            let parsed = parse_url(url, tls).unwrap();
            assert_eq!((parsed.1.as_str(), parsed.2.as_str()), (address, path));
        }
        for url in ["", "a:1", "http://", "http://a:0", "http://u:p@a", "http://a/\r\nX: y"] {
            assert!(parse_url(url, false).is_err(), "{url}");
        }
    }
}
