//! redis-cli: a typed session, a subscriber, and the modes that load or walk the keyspace.

use std::io::{PipeWriter, Write, pipe};

use respool_tests::encode;

use super::program::{Program, tool};
use super::{Deployment, Setup};

fn redis_cli(deployment: &Deployment, arguments: &[&str]) -> (Program, PipeWriter) {
    let (input, keyboard) = pipe().unwrap();
    let mut command = tool("redis-cli");
    command.args(["-u", &deployment.url()]).args(arguments).stdin(input);
    (Program::start(&mut command), keyboard)
}

/// Types each line after an upgrade.
fn session(deployment: &Deployment, protocol: &str) {
    let steps = [
        ("FLUSHALL", "OK"),
        ("CLIENT SETNAME typist", "OK"),
        ("MSET a 1 b 2 c 3", "OK"),
        ("MGET c b a", "3\n2\n1"),
        ("HSET hash field value", "1"),
        ("HGETALL hash", if protocol == "-3" { "field value" } else { "field\nvalue" }),
        ("WATCH a", "OK"),
        ("MULTI", "OK"),
        ("INCR a", "QUEUED"),
        ("EXEC", "2"),
        ("EVAL \"return redis.call('GET', KEYS[1])\" 1 c", "3"),
        // A new connection would have no name.
        ("CLIENT GETNAME", "typist"),
    ];
    let (mut cli, mut keyboard) = redis_cli(deployment, &[protocol]);
    let mut expected = String::new();
    for (line, reply) in steps {
        deployment.wait_for_upgrade();
        writeln!(keyboard, "{line}").unwrap();
        expected += &format!("{reply}\n");
        cli.wait_for_output(&expected);
    }
    drop(keyboard);
    assert_eq!(cli.finish(), expected);
}

fn waiting(deployment: &Deployment, protocol: &str) {
    let (mut subscriber, _) = redis_cli(deployment, &[protocol, "SUBSCRIBE", "news"]);
    let (blocked, _) = redis_cli(deployment, &[protocol, "BLPOP", "jobs", "0"]);
    subscriber.wait_for_output("subscribe\nnews\n1\n");
    deployment.wait_for_blocked_client();
    deployment.wait_for_upgrade();
    deployment.proxy.client().pipeline(&["PUBLISH news hello", "RPUSH jobs first"]);
    subscriber.wait_for_output("message\nnews\nhello\n");
    assert_eq!(blocked.finish(), "jobs\nfirst\n");
}

fn whole_keyspace(deployment: &Deployment) {
    deployment.proxy.client().ok("FLUSHALL");
    let keys: Vec<_> = (0..500).map(|number| format!("key:{number:03}")).collect();
    let (loader, mut input) = redis_cli(deployment, &["--pipe"]);
    for half in keys.chunks(250) {
        deployment.wait_for_upgrade();
        half.iter().for_each(|key| input.write_all(&encode(&["SET", key, "value"])).unwrap());
    }
    drop(input);
    let report = loader.finish();
    assert!(report.contains("errors: 0, replies: 500"), "{report}");

    let listing = redis_cli(deployment, &["--scan"]).0.finish();
    let mut found: Vec<_> = listing.lines().collect();
    found.sort_unstable();
    found.dedup();
    assert_eq!(found, keys);

    for mode in ["--bigkeys", "--memkeys"] {
        let report = redis_cli(deployment, &[mode]).0.finish();
        assert!(report.contains("(100.00% of keys"), "{report}");
    }
}

fn check(setup: Setup) {
    let deployment = Deployment::start(setup);
    for protocol in ["-2", "-3"] {
        session(&deployment, protocol);
        waiting(&deployment, protocol);
    }
    whole_keyspace(&deployment);
}

#[test]
fn on_one_server() {
    check(Setup::Standalone);
}

#[test]
fn on_a_cluster() {
    check(Setup::Cluster);
}
