//! With `cluster_mode`, the proxy looks like a cluster of one node that has every slot, for
//! clients that can only talk to clusters.

use respool_abi::Host;
use sha1::{Digest, Sha1};

use super::errors::Outcome;
use crate::backends::slots::{CLUSTER_SLOTS, cluster_slot};
use crate::clients::Client;
use crate::commands::ClusterView;
use crate::context::Context;
use crate::protocol::encode::Encode;
use crate::protocol::request::Request;

const LAST_SLOT: usize = CLUSTER_SLOTS - 1;

pub fn check_enabled(cx: &Context) -> Outcome {
    if cx.config.cluster_mode {
        Ok(())
    } else {
        Err("ERR This instance has cluster support disabled".into())
    }
}

pub fn run(
    cx: &mut Context,
    client: &Client,
    view: ClusterView,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    // Valkey answers KEYSLOT outside a cluster too.
    if view != ClusterView::KeySlot || !cx.pool().server.is_valkey_from(9) {
        check_enabled(cx)?;
    }
    // The node is wherever this client reached us.
    let local = cx.shell.conn_info(client.conn()).unwrap_or_default().local;
    let address = local.parse::<std::net::SocketAddr>().ok();
    let (host, port) = address.map_or((String::new(), 0), |it| (it.ip().to_string(), it.port()));
    let id: String = respool_config::hex(Sha1::digest(local.as_bytes()));
    let resp3 = client.resp3();
    match view {
        ClusterView::KeySlot => out.integer(cluster_slot(request.arg(2))),
        ClusterView::MyId => out.bulk(id),
        ClusterView::Slots => {
            out.array(1).array(3).integer(0).integer(LAST_SLOT);
            out.array(4).bulk(host).integer(port).bulk(id).map(0, resp3)
        }
        ClusterView::Shards => {
            out.array(1).map(2, resp3).bulk("slots").array(2).integer(0).integer(LAST_SLOT);
            out.bulk("nodes").array(1).map(7, resp3).bulk("id").bulk(id).bulk("port").integer(port);
            out.bulk("ip").bulk(&host).bulk("endpoint").bulk(&host).bulk("role").bulk("master");
            out.bulk("replication-offset").integer(0).bulk("health").bulk("online")
        }
        ClusterView::Nodes => out.verbatim(
            format!("{id} {host}:{port}@0 myself,master - 0 0 1 connected 0-{LAST_SLOT}\n"),
            resp3,
        ),
        ClusterView::Info => {
            let text = format!(
                "cluster_state:ok\r\ncluster_slots_assigned:{CLUSTER_SLOTS}\r\n\
                 cluster_slots_ok:{CLUSTER_SLOTS}\r\ncluster_slots_pfail:0\r\ncluster_slots_fail:0\r\n\
                 cluster_known_nodes:1\r\ncluster_size:1\r\ncluster_current_epoch:1\r\ncluster_my_epoch:1\r\n"
            );
            out.verbatim(text, resp3)
        }
    };
    Ok(())
}
