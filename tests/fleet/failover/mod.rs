//! The manager replaces dead primaries, and nothing else.

mod cluster;
mod dead;
mod restraint;
mod switches;

use respool_tests::{Fleet, Proxy, Redis, wait_until};
use serde_json::Value as Json;

/// The key `b` is in the group `low`, and `a` in `high`. Put the pool's other keys after it.
fn pool(low: &[String], high: &[String]) -> String {
    format!(
        "[pools.main]\ngroups = [\n  {{ name = 'low', nodes = {low:?}, slots = '0-8191' }},\n  \
         {{ name = 'high', nodes = {high:?}, slots = '8192-16383' }},\n]\n"
    )
}

fn addresses(servers: &[&Redis]) -> Vec<String> {
    servers.iter().map(|server| server.address()).collect()
}

fn pair() -> (Redis, Redis) {
    let primary = Redis::start();
    let replica = primary.start_replica();
    (primary, replica)
}

fn primaries(fleet: &Fleet) -> Json {
    fleet.stored("wanted/routing/primaries/").remove("main").unwrap_or_default()
}

fn failovers(fleet: &Fleet) -> Vec<Json> {
    let stored = fleet.stored("failovers").remove("");
    stored.map(|all| all.as_array().unwrap().clone()).unwrap_or_default()
}

/// Until the manager has seen the group as it is, and has nothing left to do.
#[track_caller]
fn wait_until_settled(fleet: &Fleet, group: &str, primary: &Redis) {
    wait_until("the manager has recorded the primary", || {
        let lineage = fleet.stored("lineage/main/").remove(group).unwrap_or_default();
        lineage["stream"] == primary.info("master_replid")
            && lineage["run_id"] == primary.info("run_id")
            && lineage["promoting"] == false
            && lineage["fenced"] == Json::Array(Vec::new())
    });
}

#[track_caller]
fn wait_until_following(fleet: &Fleet, proxy: &Proxy) {
    let printed = fleet.etcd.ctl(&[
        "get",
        "--write-out=json",
        &format!("/respool/{}/state/wanted/routing/primaries/main", Fleet::NAME),
    ]);
    let written =
        serde_json::from_str::<Json>(&printed).unwrap()["kvs"][0]["mod_revision"].as_i64();
    assert!(written.is_some(), "{printed}");
    wait_until("the proxy has the record", || {
        fleet.report_of(proxy)["routing"]["primaries/main"].as_i64() >= written
    });
}

#[track_caller]
fn wait_until_reported(fleet: &Fleet, proxy: &Proxy, address: &str) {
    wait_until("the proxy reports the server", || {
        let report = fleet.report_of(proxy);
        report["unreachable"]["main"].as_array().is_some_and(|all| all.contains(&address.into()))
    });
}

#[track_caller]
fn write_eventually(proxy: &Proxy, line: &str) {
    let mut client = proxy.client();
    wait_until("a write succeeds", || client.run(line) == "OK");
}
