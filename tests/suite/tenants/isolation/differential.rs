//! A tenant with a namespace and compression is answered as by a server of its own.

use respool_tests::{Cluster, Flavor};

use super::*;
use crate::commands::differential::{SERVER_ARGUMENTS, Subject};

/// A key that damage has made up has no hash tag, and may meet any command.
const KEYS: &str =
    "scripts = 'trusted'\ncompression = { codec = 'lz4', min_size = '32B', keys = ['{*'] }";

fn compare_beside_another(subject: Subject, servers: &[Redis]) {
    let (proxy, databases) = (subject.proxy, if subject.databases { 4 } else { 1 });
    let mut other = login(proxy, "other");
    for database in 0..databases {
        other.ok(&format!("SELECT {database}"));
        for kind in ["str", "num", "list", "hash", "set", "zset", "geo", "stream"] {
            for tag in ["{a}", "{b}", "{c}"] {
                other.ok(&format!("MSET {tag}{kind}0 theirs {tag}{kind}1 theirs"));
            }
        }
    }
    let snapshot = || -> Vec<_> {
        servers.iter().map(|server| outside_orders(&mut server.client(), databases)).collect()
    };
    let (before, listener) = (snapshot(), Listener::start(proxy));

    let forbidden = &["swapdb", "pubsub|numpat"];
    Subject { login: Some("AUTH orders pw"), forbidden, prefix: Some(ORDERS), ..subject }.compare();

    assert_eq!(snapshot(), before);
    listener.assert_heard_nothing(proxy);
    let value = "again ".repeat(20);
    assert_eq!(login(proxy, "orders").call(&["SET", "{k}", &value]), "OK");
    let stored = login(proxy, "admin").run(&format!("STRLEN {ORDERS}{{k}}")).integer();
    assert!((1..value.len() as i64).contains(&stored), "such values are compressed");
}

#[test]
fn on_one_server() {
    let redis = Redis::start_with(Flavor::Redis, SERVER_ARGUMENTS);
    let proxy = two_tenants(&[redis.address()], KEYS);
    compare_beside_another(Subject::standalone(&proxy, Flavor::Redis), &[redis]);
}

#[test]
fn on_a_cluster() {
    let cluster = Cluster::start_with(Flavor::Valkey, SERVER_ARGUMENTS);
    let proxy = two_tenants(&cluster.addresses(), KEYS);
    compare_beside_another(Subject::cluster(&proxy, Flavor::Valkey), &cluster.nodes);
}
