//! A pool as of one moment, and the connections to its servers.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use futures_util::future::join_all;
use respool_fleet::fence::Names;
use respool_fleet::{Group, Layout};
use tokio::sync::Mutex;

use super::super::Leader;
use super::super::failover::is_in_doubt;
use super::users::{self, Wish};
use crate::config_file::Backend;
use crate::fleet::State;
use crate::fleet::pools::{Pool, Pools};
use crate::resp::{Connection, Error};

const TIMEOUT: Duration = Duration::from_secs(3);

/// One connection to each server for changing its users, so that no two changes cross.
#[derive(Default)]
pub struct Lines(RefCell<BTreeMap<String, Rc<Mutex<Option<Connection>>>>>);

pub struct Site<'a> {
    leader: &'a Leader<'a>,
    name: &'a str,
    lines: &'a Lines,
    pub state: &'a State,
    pub pools: Pools,
    pub layout: Layout,
    names: Names,
}

impl<'a> Site<'a> {
    pub fn new(
        leader: &'a Leader<'a>,
        name: &'a str,
        lines: &'a Lines,
        state: &'a State,
    ) -> Result<Self> {
        let pools = leader.pools(state)?;
        let layout = pools.named(name)?.layout.clone().unwrap_or_default();
        Ok(Self {
            leader,
            name,
            lines,
            state,
            pools,
            layout,
            names: Names::new(&leader.fleet.name, name),
        })
    }

    pub fn pool(&self) -> Result<&Pool> {
        self.pools.named(self.name)
    }

    pub fn group(&self, name: &str) -> Result<&Group> {
        let group = self.pool()?.groups.iter().find(|group| group.name == name);
        group.with_context(|| format!("pool {} has no group {name:?}", self.name))
    }

    pub fn is_codis(&self) -> bool {
        self.pools
            .config
            .pools
            .get(self.name)
            .is_some_and(|it| it.scheme.as_deref() == Some("codis"))
    }

    fn has_failover(&self, address: &str) -> bool {
        let is_on =
            self.pools.config.pools.get(self.name).is_some_and(|it| it.failover != Some(false));
        let mut groups = self.pool().into_iter().flat_map(|pool| &pool.groups);
        is_on
            && groups
                .any(|group| group.nodes.len() > 1 && group.nodes.iter().any(|it| it == address))
    }

    /// How long proxies let a server be silent.
    pub fn timeout(&self) -> Duration {
        let table = self.pools.config.pools.get(self.name);
        table.and_then(|it| it.timeout).map_or(Duration::from_secs(1), |timeout| timeout.0)
    }

    pub fn backend(&self, address: &str) -> Result<Backend> {
        self.pools.config.backend(self.name, address, TIMEOUT)
    }

    /// A manager names its connection before it makes sure that it leads, and cuts those of earlier
    /// leaders. So one that was frozen can do nothing once its successor has been there.
    pub async fn connect(&self, address: &str) -> Result<Connection> {
        let connect = async {
            let mut server = self.backend(address)?.connect().await?;
            server.call(&["CLIENT", "SETNAME", &self.names.manager(self.leader.term)]).await?;
            self.leader.confirm().await?;
            let run_id =
                server.call(&["INFO", "server"]).await?.info().remove("run_id").unwrap_or_default();
            if self.has_failover(address) && is_in_doubt(self.state, self.name, address, &run_id) {
                bail!(Error::Unreachable("it has restarted, and may have lost data".into()));
            }
            for client in users::clients(&mut server).await? {
                if self.names.read_manager(&client.name).is_some_and(|term| term < self.leader.term)
                {
                    server.call(&["CLIENT", "KILL", "ID", &client.id]).await?;
                }
            }
            anyhow::Ok(server)
        };
        connect.await.with_context(|| address.to_owned())
    }

    pub async fn primary(&self, group: &Group) -> Result<String> {
        let recorded = self.pool()?.primaries.groups.get(&group.name);
        let candidates = match recorded.filter(|it| group.nodes.contains(it)) {
            Some(address) => vec![address.clone()],
            None => self.servers(group).await?,
        };
        let is_primary = async |address: &String| {
            let role = self.backend(address)?.connect().await?.call(&["ROLE"]).await;
            anyhow::Ok(role?.items().first().is_some_and(|role| role.text() == "master"))
        };
        let answers = join_all(candidates.iter().map(is_primary)).await;
        let mut primaries =
            candidates.iter().zip(&answers).filter(|(_, it)| matches!(it, Ok(true)));
        let cause = match (primaries.next(), primaries.next()) {
            (Some((only, _)), None) => return Ok(only.clone()),
            (Some((a, _)), Some((b, _))) => {
                format!("both {a} and {b} say that they are the primary")
            }
            (None, _) => {
                match candidates.iter().zip(answers).find_map(|(at, it)| Some((at, it.err()?))) {
                    Some((address, cause)) => format!("{address}: {cause:#}"),
                    None => "no server says that it is the primary".into(),
                }
            }
        };
        Err(Error::Unreachable(format!("group {}: {cause}", group.name)).into())
    }

    /// For a group with sentinels, the primary that they name and its replicas.
    async fn servers(&self, group: &Group) -> Result<Vec<String>> {
        let table = self.pools.config.pools.get(self.name);
        let Some(primary_name) = table.and_then(|pool| pool.primary_name_of(&group.name)) else {
            return Ok(group.nodes.clone());
        };
        let ask = async |sentinel: &String| {
            let mut sentinel =
                self.pools.config.sentinel(self.name, sentinel, TIMEOUT)?.connect().await?;
            let primary = sentinel.call(&["SENTINEL", "MASTER", primary_name]).await?;
            let replicas = sentinel.call(&["SENTINEL", "REPLICAS", primary_name]).await?;
            let address = |server: &crate::resp::Value| match (
                server.get("ip").text(),
                server.get("port").text(),
            ) {
                (ip, port) if ip.contains(':') => format!("[{ip}]:{port}"),
                (host, port) => format!("{host}:{port}"),
            };
            let servers =
                Vec::from_iter([&primary].into_iter().chain(replicas.items()).map(address));
            anyhow::Ok((primary.get("config-epoch").int(), servers))
        };
        let (answers, failures): (Vec<_>, Vec<_>) =
            join_all(group.nodes.iter().map(ask)).await.into_iter().partition(Result::is_ok);
        match (answers.into_iter().flatten().max(), failures.into_iter().next()) {
            (Some((_, servers)), _) => Ok(servers),
            (None, Some(Err(cause))) => {
                Err(cause.context(format!("the sentinels of group {}", group.name)))
            }
            (None, _) => bail!("group {} has no sentinel", group.name),
        }
    }

    /// Makes every server's users fit the layout, apart from those of the group to leave out.
    pub async fn settle_all(
        &self,
        layout: &Layout,
        leave_out: Option<&str>,
    ) -> Vec<(String, Result<bool>)> {
        let groups = self.pool().into_iter().flat_map(|pool| &pool.groups);
        let groups = groups.filter(|group| Some(group.name.as_str()) != leave_out);
        join_all(groups.map(|group| self.settle_group(layout, group)))
            .await
            .into_iter()
            .flatten()
            .collect()
    }

    pub async fn settle_group(
        &self,
        layout: &Layout,
        group: &Group,
    ) -> Vec<(String, Result<bool>)> {
        let settle = async |address: String| {
            (address.clone(), self.settle(layout, group, &address, false).await)
        };
        match self.servers(group).await {
            Ok(servers) => join_all(servers.into_iter().map(settle)).await,
            Err(cause) => vec![(group.name.clone(), Err(cause))],
        }
    }

    /// Returns false while a link that cannot be shut out may still have requests on their way.
    pub async fn settle(
        &self,
        layout: &Layout,
        group: &Group,
        address: &str,
        unblock: bool,
    ) -> Result<bool> {
        let table = self.pools.config.pools.get(self.name);
        let own = table.and_then(|pool| pool.username.as_deref()).unwrap_or("default");
        let is_current = |epoch: Option<&u64>| epoch.is_some_and(|&epoch| epoch >= layout.fenced);
        let proxies =
            self.state.proxies().into_values().filter(|it| is_current(it.epochs.get(self.name)));
        let wish = Wish {
            names: &self.names,
            originals: [own].into_iter().chain(self.pools.config.script_users()).collect(),
            epoch: layout.epoch,
            fenced: layout.fenced,
            opened: layout.moving.as_ref().is_some_and(|it| it.begun && it.from == group.name),
            unblock,
            current_proxies: proxies.map(|report| report.link_id).collect(),
        };
        let line = self.lines.0.borrow_mut().entry(address.into()).or_default().clone();
        let mut line = line.lock().await;
        // It is put back only if all went well, so the next user never finds it inside MULTI.
        let mut server = match line.take() {
            Some(server) => server,
            None => self.connect(address).await?,
        };
        let settled =
            users::settle(&mut server, &wish).await.with_context(|| address.to_owned())?;
        *line = Some(server);
        Ok(settled)
    }
}
