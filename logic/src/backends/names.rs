//! Follows host names that move. The shell looks a name up whenever it dials; this notices when
//! a link that still works leads to an address that the name no longer has.

use respool_abi::{ConnId, Host, Shell};
use serde::Deserialize;

use super::link::Role;
use super::node::NodeKind;
use super::{Backends, PoolId};

/// The token of the answers. No client has it as its id.
pub const TOKEN: u64 = 0;

#[derive(Deserialize)]
struct Answer {
    name: String,
    addresses: Vec<String>,
}

/// The host, unless the address is that of a Unix socket.
pub fn host_of(address: &str) -> Option<&str> {
    let (host, _) = address.rsplit_once(':').filter(|_| !address.starts_with("unix:"))?;
    Some(host.trim_matches(['[', ']']))
}

pub fn is_name(address: &str) -> bool {
    host_of(address).is_some_and(|host| host.parse::<std::net::IpAddr>().is_err())
}

pub fn look_up_all(backends: &Backends, shell: &mut Shell, pool: PoolId) {
    let linked = backends.pool(pool).nodes.iter().filter(|node| !node.shared_links.is_empty());
    for node in linked.filter(|node| node.kind != NodeKind::StandIn && is_name(&node.address)) {
        shell.ask(
            "resolve",
            TOKEN,
            serde_json::json!({ "name": node.address }).to_string().as_bytes(),
        );
    }
}

/// Shared links to an old address finish what they have, and take nothing new. Returns the
/// other links to it, which have to be closed.
pub fn handle_answer(backends: &mut Backends, shell: &mut Shell, answer: &[u8]) -> Vec<ConnId> {
    let Ok(Answer { name, addresses }) = serde_json::from_slice(answer) else { return Vec::new() };
    let mut stale = backends
        .links
        .conns_where(|link| link.was_ready && backends.node(link.place).address == name);
    stale.retain(|&conn| {
        shell
            .conn_info(conn)
            .is_some_and(|info| !addresses.iter().any(|it| info.peer == it.as_str()))
    });
    stale.retain(|&conn| {
        let Some(link) = backends.links.get_mut(conn).filter(|link| link.role == Role::Shared)
        else {
            return true;
        };
        link.draining = true;
        let place = link.place;
        backends.node_mut(place).shared_links.retain(|&(_, shared)| shared != conn);
        backends.routes_changed();
        false
    });
    stale
}
