//! redis-py, ioredis and node-redis, each over RESP2 and RESP3.

use std::process::Command;

use super::{Deployment, Setup};

fn check(setup: Setup, language: fn(&Deployment, &str) -> Command, file: &str) {
    let deployment = Deployment::start(setup);
    for protocol in ["2", "3"] {
        deployment.proxy.client().ok("FLUSHALL");
        deployment.proxy.client().ok("SCRIPT FLUSH");
        deployment.run(language(&deployment, file).arg(protocol));
    }
}

#[test]
fn redis_py_on_one_server() {
    check(Setup::Standalone, Deployment::python, "use_redis_py.py");
}

#[test]
fn redis_py_on_a_cluster() {
    check(Setup::Cluster, Deployment::python, "use_redis_py.py");
}

#[test]
fn redis_py_in_cluster_mode() {
    check(Setup::ClusterMode, Deployment::python, "use_redis_py.py");
}

#[test]
fn ioredis_on_one_server() {
    check(Setup::Standalone, Deployment::javascript, "use-ioredis.js");
}

#[test]
fn ioredis_on_a_cluster() {
    check(Setup::Cluster, Deployment::javascript, "use-ioredis.js");
}

#[test]
fn ioredis_in_cluster_mode() {
    check(Setup::ClusterMode, Deployment::javascript, "use-ioredis.js");
}

#[test]
fn node_redis_on_one_server() {
    check(Setup::Standalone, Deployment::javascript, "use-node-redis.js");
}

#[test]
fn node_redis_on_a_cluster() {
    check(Setup::Cluster, Deployment::javascript, "use-node-redis.js");
}

#[test]
fn node_redis_in_cluster_mode() {
    check(Setup::ClusterMode, Deployment::javascript, "use-node-redis.js");
}
