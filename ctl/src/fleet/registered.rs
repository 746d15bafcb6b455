//! Where the registered proxies are reached from here.

use std::net::IpAddr;

use respool_fleet::Report;

use super::State;
use crate::resp::Address;
use crate::targets::DEFAULT_PORT;

/// By each proxy's id. `None` for one that listens only to its own machine, which is not this one.
pub fn addresses(state: &State) -> Vec<(String, Option<Address>)> {
    let here = super::hostname();
    state.proxies().into_iter().map(|(id, report)| (id, address(&report, &here))).collect()
}

fn address(report: &Report, here: &str) -> Option<Address> {
    let is_here = report.hostname == here;
    let (host, port) = match Address::parse(report.listeners.first()?, DEFAULT_PORT).ok()? {
        Address::Tcp { host, port } => (host, port),
        socket => return is_here.then_some(socket),
    };
    let host = match host.parse::<IpAddr>() {
        Ok(ip) if ip.is_loopback() && !is_here => return None,
        Ok(ip) if ip.is_unspecified() && !is_here => report.hostname.clone(),
        Ok(ip) if ip.is_unspecified() => if ip.is_ipv4() { "127.0.0.1" } else { "::1" }.into(),
        _ => host,
    };
    Some(Address::Tcp { host, port })
}
