//! The URL of one member of etcd.

use std::fmt;
use std::str::FromStr;

const DEFAULT_PORT: u16 = 2379;

#[derive(Clone, Debug, PartialEq)]
pub struct Endpoint {
    /// An IPv6 address keeps its brackets.
    host: String,
    pub(crate) port: u16,
    pub tls: bool,
}

impl Endpoint {
    /// `URL[,...]`, all with TLS or all without.
    pub fn parse_list(text: &str) -> Result<Vec<Self>, &'static str> {
        let all = text.split(',').map(str::parse).collect::<Result<Vec<Self>, _>>()?;
        let alike = all.iter().all(|endpoint| endpoint.tls == all[0].tls);
        alike.then_some(all).ok_or("either all URLs are https, or none")
    }

    pub(crate) fn host(&self) -> &str {
        self.host.trim_matches(['[', ']'])
    }
}

/// The error never quotes the text, which may hold a password.
impl FromStr for Endpoint {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        const FORM: &str = "write it as http://HOST:PORT or https://HOST:PORT";
        if text.contains('@') {
            return Err("a login does not go in the URL");
        }
        let url: http::Uri = text.trim().parse().map_err(|_| FORM)?;
        let authority = url.authority().filter(|it| !it.host().is_empty()).ok_or(FORM)?;
        let has_port = authority.as_str() != authority.host();
        let port = if has_port { url.port_u16().ok_or(FORM)? } else { DEFAULT_PORT };
        match (url.scheme_str(), url.path_and_query().map_or("/", |it| it.as_str())) {
            (scheme @ (None | Some("http" | "https")), "/" | "") => {
                Ok(Self { host: authority.host().into(), port, tls: scheme == Some("https") })
            }
            _ => Err(FORM),
        }
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}://{}:{}", if self.tls { "https" } else { "http" }, self.host, self.port)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn urls() {
        let shown = |text: &str| text.parse::<Endpoint>().map(|it| it.to_string());
        assert_eq!(shown("https://[::1]:1/").unwrap(), "https://[::1]:1");
        assert_eq!(shown(" etcd.internal").unwrap(), "http://etcd.internal:2379");
        assert_eq!(shown("10.0.0.1:12379").unwrap(), "http://10.0.0.1:12379");
        for bad in ["", "ftp://a", "http://a/v3", "http://a:99999", "http://u:pw@a", "http://:1"] {
            assert!(shown(bad).is_err(), "{bad}");
        }
        assert!(Endpoint::parse_list("http://a,https://b").is_err());
    }
}
