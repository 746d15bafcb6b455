//! Where a server listens.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr, UdpSocket};
use std::path::PathBuf;

use anyhow::{Context, Result, bail, ensure};

use crate::text::printable;

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Address {
    Tcp { host: String, port: u16 },
    Unix(PathBuf),
}

impl Address {
    /// `HOST[:PORT]`, `[IPv6][:PORT]`, `redis://HOST:PORT` or `unix:PATH`.
    pub fn parse(text: &str, default_port: u16) -> Result<Self> {
        let text = text.trim();
        if let Some(path) = text.strip_prefix("unix://").or(text.strip_prefix("unix:")) {
            ensure!(!path.is_empty(), "unix: needs a path");
            return Ok(Self::Unix(path.into()));
        }
        let text = match text.split_once("://") {
            Some(("redis" | "rediss" | "valkey" | "tcp", rest)) => {
                rest.strip_suffix("/0").unwrap_or(rest).trim_end_matches('/')
            }
            _ => text,
        };
        ensure!(!text.contains('@'), "an address holds no login");
        let (host, port) = match text.rsplit_once(':') {
            Some((host, port)) if !text.ends_with(']') && text.parse::<Ipv6Addr>().is_err() => {
                (host, port.parse().ok().context("the port must be a number up to 65535")?)
            }
            _ => (text, default_port),
        };
        let host = host.trim_start_matches('[').trim_end_matches(']');
        if host.is_empty() || host.contains(|c: char| c == '/' || c.is_whitespace()) {
            bail!("expected HOST[:PORT] or unix:PATH");
        }
        Ok(Self::Tcp { host: host.into(), port })
    }

    /// Whether it is on this machine, as far as that shows without a name lookup.
    pub fn is_local(&self) -> bool {
        let Self::Tcp { host, .. } = self else { return true };
        host == "localhost"
            || host.parse::<IpAddr>().is_ok_and(|ip| UdpSocket::bind((ip, 0)).is_ok())
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(&printable(match self {
            Self::Tcp { host, port } if host.contains(':') => format!("[{host}]:{port}"),
            Self::Tcp { host, port } => format!("{host}:{port}"),
            Self::Unix(path) => format!("unix:{}", path.display()),
        }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_is_read() {
        for (text, shown) in [
            ("db", "db:7379"),
            (" db:1 ", "db:1"),
            ("redis://db:1/", "db:1"),
            ("::1", "[::1]:7379"),
            ("[::1]", "[::1]:7379"),
            ("[::1]:2", "[::1]:2"),
            ("unix:/run/a:b", "unix:/run/a:b"),
        ] {
            assert_eq!(Address::parse(text, 7379).unwrap().to_string(), shown);
        }
        for text in ["", ":1", "db:", "db:65536", "unix:", "/run/x", "a:b@db:1"] {
            assert!(Address::parse(text, 7379).is_err(), "{text}");
        }
    }
}
