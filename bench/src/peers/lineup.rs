//! respool and every peer that is installed, running and filled with the data.

use anyhow::{Context, Result};
use respool_tests::{Cluster, Proxy, Redis};

use super::peer::{Peer, RunningPeer};
use super::workload;
use crate::machine;
use crate::measure::Contender;

pub struct Lineup {
    peers: Vec<(Peer, RunningPeer)>,
    respool: Proxy,
    /// In front of twemproxy's servers, and placing keys as it does.
    respool_on_plain: Proxy,
    cluster: Cluster,
    plain: [Redis; 3],
    /// Names the peers' versions, and the peers that are missing.
    pub description: String,
}

impl Lineup {
    pub fn start() -> Result<Self> {
        eprintln!("starting the servers and writing the data");
        let (cluster, plain) = (Cluster::start(), [Redis::start(), Redis::start(), Redis::start()]);
        let (mut peers, mut versions, mut missing) = (Vec::new(), Vec::new(), Vec::new());
        for peer in Peer::ALL {
            let Some(program) = peer.find() else {
                missing.push(format!("{} (no `{}` on PATH)", peer.name(), peer.program_name()));
                continue;
            };
            versions.push(format!("{} {}", peer.name(), machine::version(&program)?));
            let backends = if peer.speaks_cluster() { &cluster.nodes[..] } else { &plain };
            peers.push((peer, peer.start(&program, backends)?));
        }
        let respool = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
        let respool_on_plain =
            Proxy::builder().config(&modula_pool(&plain)).workers(1).upgrades(false).start();
        for proxy in [&respool, &respool_on_plain] {
            workload::fill(&mut proxy.client()).context("cannot write the data")?;
        }
        let list =
            |names: Vec<String>| if names.is_empty() { "none".into() } else { names.join(", ") };
        let description = format!("Peers: {}. Missing: {}.", list(versions), list(missing));
        Ok(Self { peers, respool, respool_on_plain, cluster, plain, description })
    }

    pub fn is_complete(&self) -> bool {
        self.peers.len() == Peer::ALL.len()
    }

    /// The peers, then respool on the cluster, then respool on the plain servers.
    pub fn contenders(&self) -> Result<Vec<Contender<'_>>> {
        let peers = self.peers.iter().map(|(peer, running)| {
            let backends =
                if peer.speaks_cluster() { &self.cluster.nodes[..] } else { &self.plain };
            Contender::at(peer.name(), running.port.number, running.process.id(), backends)
        });
        let ours = [
            Contender::of("respool", &self.respool, &self.cluster.nodes)?,
            Contender::of("respool, plain servers", &self.respool_on_plain, &self.plain)?,
        ];
        Ok(peers.chain(ours).collect())
    }
}

/// A pool of plain servers, with the placement of `peers/twemproxy.yaml`.
pub fn modula_pool(servers: &[Redis]) -> String {
    let group = |(index, server): (usize, &Redis)| {
        format!("{{ name = '{index:02}', nodes = [{:?}] }}", server.address())
    };
    let groups = Vec::from_iter(servers.iter().enumerate().map(group)).join(", ");
    format!(
        "[pools.main]\nkind = 'sharded'\nscheme = 'twemproxy'\nhash = 'murmur'\ndistribution = 'modula'\ngroups = [{groups}]"
    )
}
