//! A plugin that panics or never ends, and backends that fail under one.

use respool_tests::{Cluster, CountingLoad, eventually};

use super::*;

#[test]
fn a_panic_costs_one_command_and_five_disable_the_plugin() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()]).plugins(&["trial", "hello"]).start();
    proxy.expects_errors = true;
    let (mut client, traffic) = (proxy.client(), CountingLoad::start(vec![proxy.client()], &["n"]));
    for when in ["now", "later", "now", "later"] {
        let replies = client.pipeline(&["PING", &format!("TRIAL.PANIC {when}"), "TRIAL.FAN a"]);
        replies[1].assert_error(&["ERR plugin 'trial-plugin' panicked"]);
        assert!(replies[0] == "PONG" && replies[2] == "[a]");
    }
    proxy.wait_for_log("a bug in the second step");
    proxy.upgrade();
    client.run("TRIAL.PANIC").assert_error(&["panicked"]);
    for mut other in [proxy.client(), proxy.client()] {
        other.run("TRIAL.FAN a").assert_error(&["is disabled"]);
    }
    let list = client.run("PROXY PLUGIN LIST");
    assert!(list.items()[0]["state"] == "disabled" && list.items()[0]["panics"] == "5", "{list}");
    assert_eq!(client.run("HELLO.GREET Ada"), "Hello, Ada! This is visit 1.");
    assert_eq!(proxy.status()["logic_panics"], 0, "a plugin must not roll the logic back");

    assert_eq!(load(&mut client, "trial.so"), "OK");
    assert_eq!(client.run("TRIAL.FAN a"), "[a]");
    traffic.finish();
    proxy.assert_no_buffers();
}

#[test]
fn steps_and_calls_are_bounded() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let mut client = proxy.client();
    assert_eq!(client.run("TRIAL.CHAIN a 255").items()[0].integer(), 255);
    client.run("TRIAL.CHAIN b 1000000").assert_error(&["256 steps"]);
    assert_eq!(client.run("GET b"), "255");
    client.run(&format!("TRIAL.FAN{}", " c".repeat(50_001))).assert_error(&["100000 calls"]);
    assert!(client.run("GET c").is_nil());
}

#[test]
fn a_failure_after_a_write_is_not_called_safe_to_retry() {
    let mut cluster = Cluster::start_with(
        respool_tests::Flavor::Redis,
        &["--cluster-require-full-coverage", "no"],
    );
    let proxy = with_trial(&cluster.addresses()).config("timeout = '1s'").start();
    let mut client = proxy.client();
    // b is on the first node, and a on the last.
    cluster.nodes[2].process.kill();
    eventually("the node is known to be down", || {
        client.run("TRIAL.BOTH a b").to_string().contains("UNAVAILABLE").then_some(())
    });
    client.run("TRIAL.BOTH b a").assert_error(&["UNCERTAIN a part of the command may have run"]);
    assert_eq!(client.run("GET b"), "1");
}

#[test]
fn a_client_that_leaves_between_steps_leaves_nothing_behind() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let mut backend = redis.client();
    backend.ok("CLIENT PAUSE 60000 WRITE");
    let mut client = proxy.client();
    let id = client.run("CLIENT ID").integer();
    client.send("TRIAL.CHAIN k 100");
    respool_tests::wait_until("the first call waits", || redis.info("blocked_clients") == "1");
    assert_eq!(proxy.client().run(&format!("CLIENT KILL ID {id}")).integer(), 1);
    backend.ok("CLIENT UNPAUSE");
    proxy.assert_no_buffers();
    assert_eq!(backend.run("GET k"), "1");
}

#[test]
fn a_command_that_has_begun_finishes_though_its_plugin_is_disabled() {
    let redis = Redis::start();
    let mut proxy = with_trial(&[redis.address()]).start();
    proxy.expects_errors = true;
    let (mut client, mut backend) = (proxy.client(), redis.client());
    backend.ok("CLIENT PAUSE 60000 WRITE");
    client.write(b"TRIAL.BOTH a b\r\nGET b\r\n");
    respool_tests::wait_until("the first call waits", || redis.info("blocked_clients") == "1");
    proxy.client().pipeline(&["TRIAL.PANIC"; 6])[5].assert_error(&["is disabled"]);
    backend.ok("CLIENT UNPAUSE");
    assert_eq!([client.read(), client.read()], ["1", "1"]);
    proxy.assert_no_buffers();
}

#[test]
fn a_pools_rate_limit_admits_or_refuses_a_command_whole() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).config("rate_limit = 1\nrate_burst = 2").start();
    let replies = proxy.client().pipeline(&[
        "TRIAL.CHAIN k 9",
        "TRIAL.FAN a b",
        "TRIAL.FAN c",
        "TRIAL.FAN c",
    ]);
    assert!(replies[0].items()[0] == "9" && replies[1] == "[a, b]");
    assert!(replies[2..].iter().any(|reply| reply.to_string().contains("RATELIMITED")));
}
