//! Socket addresses as text.

use std::io;
use std::net::{SocketAddr, ToSocketAddrs};

use socket2::SockAddr;

/// `unix:PATH` or `IP:PORT`. Returns `None` for anything that needs a name lookup.
pub fn parse_literal(address: &str) -> Option<io::Result<SockAddr>> {
    match address.strip_prefix("unix:") {
        Some(path) => Some(SockAddr::unix(path)),
        None => address.parse::<SocketAddr>().ok().map(|address| Ok(address.into())),
    }
}

/// Every address behind a literal or a `HOST:PORT`. This may block.
pub fn resolve(address: &str) -> io::Result<Vec<SockAddr>> {
    match parse_literal(address) {
        Some(literal) => Ok(vec![literal?]),
        None => Ok(address.to_socket_addrs()?.map(SockAddr::from).collect()),
    }
}

/// The form that `parse_literal` reads. An IPv4 peer of an IPv6 listener shows as IPv4.
pub fn display(address: &SockAddr) -> String {
    match address.as_socket() {
        Some(address) => SocketAddr::new(address.ip().to_canonical(), address.port()).to_string(),
        None => format!("unix:{}", address.as_pathname().unwrap_or("".as_ref()).display()),
    }
}
