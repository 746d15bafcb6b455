//! A backend's address, in the forms in which people write it.

use std::net::Ipv6Addr;

const DEFAULT_PORT: u16 = 6379;

/// Returns `HOST:PORT`, `[IPv6]:PORT` or `unix:PATH`. An error never repeats the text, which
/// may hold a password.
pub fn parse(text: &str, tls: bool) -> Result<String, &'static str> {
    let text = text.trim();
    if let Some(path) = text.strip_prefix("unix://").or_else(|| text.strip_prefix("unix:")) {
        return if path.starts_with('/') {
            Ok(format!("unix:{path}"))
        } else {
            Err("a socket's path must be absolute")
        };
    }
    let text = match text.split_once("://") {
        None => text,
        Some(("rediss", _)) if !tls => return Err("rediss:// needs tls = true in the pool"),
        Some(("redis" | "rediss" | "valkey" | "tcp", rest)) => {
            rest.strip_suffix("/0").unwrap_or(rest).trim_end_matches('/')
        }
        Some(_) => return Err("a URL must start with redis:// or rediss://"),
    };
    if text.contains('@') {
        return Err("put the login into the pool's username and password, not into the address");
    }
    if text.contains('/') {
        return Err("leave the database out of the address; clients choose it with SELECT");
    }
    let (host, port) = match text.rsplit_once(':') {
        Some((host, port)) if !text.ends_with(']') => {
            let port = port.parse().ok().filter(|&port| port > 0);
            (host, port.ok_or("the port must be a number from 1 to 65535")?)
        }
        _ => (text, DEFAULT_PORT),
    };
    let in_brackets = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
    let is_name = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '-' | '_');
    match in_brackets.map(str::parse::<Ipv6Addr>) {
        Some(Ok(ip)) => Ok(format!("[{ip}]:{port}")),
        None if !host.is_empty() && host.chars().all(is_name) => Ok(format!("{host}:{port}")),
        _ => Err("write an address as HOST:PORT, [IPv6]:PORT or unix:PATH"),
    }
}
