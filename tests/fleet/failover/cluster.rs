//! In a Redis Cluster the manager is ahead of the gossip.

use respool_tests::{Cluster, CountingLoad, Flavor};

use super::*;

#[test]
fn a_replica_is_elected_long_before_the_cluster_would_notice() {
    let mut cluster = Cluster::start_with(Flavor::Redis, &["--cluster-node-timeout", "600000"]);
    let (seeds, heir) = (cluster.addresses(), cluster.add_replica(0));
    let fleet = Fleet::start(&format!(
        "[pools.main]\nkind = 'cluster'\nnodes = {seeds:?}\ntimeout = '30s'\nfailover = true"
    ));
    let (proxies, manager) = ([fleet.proxy(), fleet.proxy()], fleet.manager(&[]));
    let load = CountingLoad::start(proxies.iter().map(Proxy::client).collect(), &["{a}", "{c}"]);
    proxies[0].client().ok("SET b before");
    cluster.nodes[heir].wait_until_in_step(&cluster.nodes[0]);

    cluster.nodes[0].process.kill();
    proxies.iter().for_each(|proxy| write_eventually(proxy, "SET {b}new 1"));
    assert_eq!(cluster.nodes[heir].client().run("MGET b {b}new").items(), ["before", "1"]);
    manager.wait_for("promoted");
    wait_until("it is on record", || failovers(&fleet).len() == 1);
    assert_eq!(primaries(&fleet)["fenced"][""], Json::from([cluster.nodes[0].address()]));

    cluster.nodes[0].restart();
    proxies[1].client().ok("SET b after");
    wait_until("it is demoted", || cluster.nodes[0].info("role") == "slave");
    assert_eq!(cluster.nodes[heir].client().run("GET b"), "after");
    wait_until("it is no longer fenced", || primaries(&fleet)["fenced"].is_null());
    load.finish();
}
