//! Pools, their nodes and the links to them. Nothing here knows of clients beyond their ids.

pub mod discovery;
pub mod fence;
pub mod groups;
pub mod link;
mod moves;
pub mod names;
pub mod node;
pub mod placement;
pub mod pool;
pub mod refusal;
pub mod replication;
pub mod slots;
pub mod upkeep;

use std::collections::BTreeMap;

use respool_abi::{ConnId, Host, Level, Shell};
use serde::{Deserialize, Serialize};

use self::link::{Errand, Link, Links, Profile, Role};
use self::node::{Node, NodeKind};
use self::pool::Pool;
use crate::config::{Login, PoolConfig, ReadFrom};
use crate::protocol::encode::{Encode, encoded};

pub type PoolId = u16;
pub type NodeId = u16;

/// A node of a pool.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(from = "(PoolId, NodeId)", into = "(PoolId, NodeId)")]
pub struct Place {
    pub pool: PoolId,
    pub node: NodeId,
}

impl From<(PoolId, NodeId)> for Place {
    fn from((pool, node): (PoolId, NodeId)) -> Self {
        Self { pool, node }
    }
}

impl From<Place> for (PoolId, NodeId) {
    fn from(place: Place) -> Self {
        (place.pool, place.node)
    }
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Backends {
    /// A pool keeps its index for as long as anything may refer to it.
    pub pools: Vec<Pool>,
    pub links: Links,
    /// Rises whenever a slot changes hands or becomes unproven.
    pub epoch: u64,
    /// Something has happened that waiting requests may be waiting for.
    pub woken: bool,
    /// The index of each pool of the config, in the config's order.
    #[serde(skip)]
    pub configured: Vec<PoolId>,
    #[serde(skip)]
    pub script_users: BTreeMap<u64, Login>,
    pub rejections: Vec<Rejection>,
    /// Slots have gone to another group, whose server tracks no client's reads yet.
    pub regrouped: bool,
    /// The number of the last pull.
    pub pulls: u32,
    /// Tells this process's links from those of other proxies.
    #[serde(skip)]
    pub link_id: u64,
}

/// A backend has turned down the set-up of a link. Requests that need such a link fail with its
/// words for a moment, and then it is tried again.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Rejection {
    pub pool: PoolId,
    pub profile: Profile,
    /// Zero if the link was a shared one.
    pub borrower: ConnId,
    pub until_us: u64,
    pub cause: String,
}

impl Backends {
    /// Brings the pools into line with the config. Those that still mean the same servers keep
    /// their links. Returns whether any pool was retired.
    pub fn configure(&mut self, configs: &[PoolConfig]) -> bool {
        let mut any_retired = false;
        for pool in self.pools.iter_mut().filter(|pool| !pool.retired) {
            match configs.iter().find(|config| config.same_servers(&pool.config)) {
                Some(config) => pool.reconfigure(config.clone()),
                None => (pool.retired, any_retired) = (true, true),
            }
        }
        self.configured = configs.iter().map(|config| self.find_or_add(config)).collect();
        self.epoch += u64::from(any_retired || self.epoch == 0);
        any_retired
    }

    fn find_or_add(&mut self, config: &PoolConfig) -> PoolId {
        let existing =
            self.pools.iter().position(|pool| !pool.retired && pool.config.same_servers(config));
        existing.unwrap_or_else(|| {
            let vacant = self.pools.iter().position(|pool| pool.retired && pool.nodes.is_empty());
            let index = vacant.unwrap_or(self.pools.len());
            self.pools.resize_with(self.pools.len().max(index + 1), Pool::default);
            self.pools[index] = Pool::new(config.clone());
            index
        }) as PoolId
    }

    #[inline]
    pub fn pool(&self, pool: PoolId) -> &Pool {
        &self.pools[usize::from(pool)]
    }

    pub fn pool_mut(&mut self, pool: PoolId) -> &mut Pool {
        &mut self.pools[usize::from(pool)]
    }

    #[inline]
    pub fn node(&self, place: Place) -> &Node {
        self.pool(place.pool).node(place.node)
    }

    pub fn node_mut(&mut self, place: Place) -> &mut Node {
        self.pool_mut(place.pool).node_mut(place.node)
    }

    #[inline]
    pub fn owner(&self, pool: PoolId, slot: u16) -> Option<Place> {
        self.pool(pool).owner(slot).map(|node| Place { pool, node })
    }

    pub fn routes_changed(&mut self) {
        self.epoch += 1;
        self.woken = true;
    }

    #[inline]
    pub fn shared_link(&self, place: Place, profile: Profile) -> Option<ConnId> {
        self.node(place).shared_link(profile)
    }

    /// The link may not be ready yet. `None` means that the node is in its backoff.
    pub fn ensure_shared_link(
        &mut self,
        shell: &mut Shell,
        place: Place,
        profile: Profile,
    ) -> Option<&mut Link> {
        let conn = self.shared_link(place, profile).or_else(|| {
            let conn = self.dial(shell, place, profile, Role::Shared)?.conn;
            self.node_mut(place).shared_links.push((profile, conn));
            Some(conn)
        })?;
        self.links.get_mut(conn)
    }

    /// Lends a private link to `client`. It may not be ready yet. `None` means that the node is
    /// in its backoff, or that all `limit` links are lent.
    pub fn lend_link(
        &mut self,
        shell: &mut Shell,
        place: Place,
        client: ConnId,
        limit: usize,
    ) -> Option<&mut Link> {
        let conn = self.node_mut(place).spare_links.pop().or_else(|| {
            if self.links.private_count() >= limit {
                let mut nodes = self.pools.iter().flat_map(|pool| &pool.nodes);
                let spare_elsewhere = nodes.find_map(|node| node.spare_links.first().copied())?;
                self.close(shell, spare_elsewhere);
            }
            Some(self.dial(shell, place, Profile::default(), Role::Private)?.conn)
        })?;
        let link = self.links.get_mut(conn)?;
        link.borrower = client;
        Some(link)
    }

    /// Takes a private link back. One that is not `clean` is closed, which also ends whatever
    /// the backend is doing or remembering for it.
    pub fn take_back(&mut self, shell: &mut Shell, conn: ConnId, clean: bool) {
        self.woken = true;
        let Some(link) = self.links.get_mut(conn) else { return };
        if clean
            && link.tickets.iter().all(|ticket| ticket.client.0 == 0)
            && link.profile.user == 0
            && !link.blocked
            && !link.has_tracked
            && !link.stalled
        {
            (link.borrower, link.heard_us) = (ConnId::default(), shell.now_us());
            let place = link.place;
            self.node_mut(place).spare_links.push(conn);
        } else {
            self.close(shell, conn);
        }
    }

    /// `None` while the node is in its backoff.
    pub fn dial(
        &mut self,
        shell: &mut Shell,
        place: Place,
        profile: Profile,
        role: Role,
    ) -> Option<&mut Link> {
        let pool = &self.pools[usize::from(place.pool)];
        let node = pool.node(place.node);
        let login = match node.kind {
            _ if profile.user != 0 && !self.script_users.contains_key(&profile.user) => {
                return None;
            }
            _ if !node.health.may_dial(shell.now_us()) || node.address.is_empty() => return None,
            NodeKind::StandIn => return None,
            NodeKind::Server => &pool.config.login,
            NodeKind::Sentinel => &pool.config.sentinel_login,
        };
        let conn =
            shell.connect(&node.address, &login.tls, certified_host(&pool.config, &node.address));
        let is_fenced = self.is_fenced(place, role);
        self.links.insert(Link { conn, place, role, ..Link::default() });
        if is_fenced {
            self.enter_epoch(shell, conn, profile);
            return self.links.get_mut(conn);
        }
        let link = self.links.get_mut(conn)?;
        if login.password.is_some() && profile.user == 0 {
            link.log_in(shell, login);
        }
        link.switch_to(shell, profile, self.script_users.get(&profile.user).unwrap_or(login));
        // A server that is full, loading or wants a password says so here, not to a client.
        link.run_errand(shell, Errand::Greet, &["PING"]);
        if node.kind == NodeKind::Sentinel {
            // It is answered by pushes, which take no ticket.
            shell.write(
                conn,
                &encoded(|out| out.command(&["SUBSCRIBE", "+switch-master", "+promoted-slave"])),
            );
        } else if pool.config.read_from != ReadFrom::Primary && pool.groups.is_empty() {
            link.run_errand(shell, Errand::Ignore, &["READONLY"]);
        }
        Some(link)
    }

    /// Open links would hide a wrong password until they break. What was sent on them is answered
    /// first, and nothing follows until the backend has agreed.
    fn try_new_passwords(&mut self, shell: &mut Shell) {
        for id in 0..self.pools.len() as PoolId {
            if !std::mem::take(&mut self.pool_mut(id).has_new_password) {
                continue;
            }
            let pool = self.pool(id);
            let login = pool.config.login.clone();
            let servers = pool.nodes.iter().filter(|node| node.kind == NodeKind::Server);
            let links = servers.flat_map(|node| &node.shared_links).filter(|(it, _)| it.user == 0);
            for (profile, conn) in links.copied().collect::<Vec<_>>() {
                if self.enter_epoch(shell, conn, profile).is_none()
                    && let Some(link) = self.links.get_mut(conn)
                {
                    link.log_in(shell, &login);
                    link.run_errand(shell, Errand::Greet, &["PING"]);
                }
            }
        }
    }

    /// Changes a private link's profile. The link is ready again when the backend has agreed.
    pub fn switch(
        &mut self,
        shell: &mut Shell,
        conn: ConnId,
        profile: Profile,
    ) -> Option<&mut Link> {
        let link = self.links.get(conn)?;
        let stamp = self.stamp(link.place);
        if stamp != 0 && (stamp, profile.user) != (link.stamp, link.profile.user) {
            self.enter_epoch(shell, conn, profile)?;
        }
        let link = self.links.get_mut(conn)?;
        let own = &self.pools[usize::from(link.place.pool)].config.login;
        let login = if profile.user == 0 { own } else { self.script_users.get(&profile.user)? };
        link.switch_to(shell, profile, login);
        Some(link)
    }

    /// Closes a link. The caller sees to the requests of its tickets.
    pub fn close(&mut self, shell: &mut Shell, conn: ConnId) -> Option<Box<Link>> {
        let link = self.links.remove(conn)?;
        shell.abort(conn);
        shell.release(link.partial);
        shell.release(link.shared_reply);
        shell.release(link.skipped_error);
        let node = self.node_mut(link.place);
        node.shared_links.retain(|&(_, shared)| shared != conn);
        node.spare_links.retain(|&spare| spare != conn);
        self.woken = true;
        Some(link)
    }

    pub fn node_failed(&mut self, shell: &mut Shell, place: Place, cause: &str) {
        let pool = self.pool_mut(place.pool);
        if pool.node_mut(place.node).health.fail(shell.now_us(), cause) {
            let address = &pool.node(place.node).address;
            shell.log(Level::Warn, &format!("backend {address} is down: {cause}"));
            pool.discovery.refresh_soon();
            groups::reconsider(self, shell, place);
        }
    }

    pub fn node_answered(&mut self, shell: &mut Shell, place: Place) {
        let pool = self.pool_mut(place.pool);
        if pool.node_mut(place.node).health.recover() {
            shell.log(Level::Info, &format!("backend {} is back", pool.node(place.node).address));
            pool.discovery.refresh_soon();
            pool.discovery.relearn_soon();
            self.woken = true;
        }
    }
}

/// The name that a node's certificate must have. Clusters and sentinels announce IP addresses,
/// which certificates rarely hold, so those are checked against the name in the config.
fn certified_host<'a>(config: &'a PoolConfig, address: &'a str) -> &'a str {
    let as_given = names::is_name(address) || config.addresses().any(|known| known == address);
    let configured = config.addresses().find(|known| names::is_name(known)).filter(|_| !as_given);
    names::host_of(configured.map_or(address, String::as_str)).unwrap_or("localhost")
}
