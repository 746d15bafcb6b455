//! What the operator is told, over RESP and over the control socket.

use std::process::Command;

use respool_tests::Redis;
use respool_tests::artifacts::{self, faulty};

use super::*;

#[test]
fn upgrade_and_rollback_describe_the_generation() {
    let redis = Redis::start();
    let mut proxy = quiet_proxy(&[redis.address()]).start();
    proxy.expects_errors = true;
    let mut client = proxy.resp3_client();
    client.run("PROXY ROLLBACK").assert_error(&["no previous generation"]);

    let path = proxy.install("other.so", &faulty("none"));
    let sum = Command::new("sha256sum").arg(&path).output().unwrap().stdout;
    let reply = upgrade_to(&mut client, &path);
    assert!(matches!(reply, Value::List(b'%', _)));
    assert_eq!(reply["sha256"].bytes(), &sum[..64]);
    assert!(reply["restart_loads"].text().ends_with("lib/logic.so"));
    let info = client.run("INFO proxy");
    for (in_info, in_reply) in [
        ("logic_generation", "generation"),
        ("logic_version", "version"),
        ("logic_sha256", "sha256"),
        ("last_upgrade_pause_us", "pause_us"),
    ] {
        assert_eq!(reply[in_reply], info.info_field(in_info));
    }
    let history = client.run("PROXY GENERATIONS");
    assert!(history.items()[1]["by"].text().starts_with("default at 127.0.0.1:"), "{history}");
    assert_eq!(states(&mut client), ["previous", "active"]);

    assert_eq!(client.run("UPGRADE")["generation"], "3");
    assert_eq!(client.run("PROXY ROLLBACK")["sha256"], reply["sha256"]);
    assert_eq!(states(&mut client), ["retired", "active", "rolled-back"]);
    client.run("PROXY ROLLBACK").assert_error(&["no previous generation"]);
}

#[test]
fn the_command_line_does_the_same_over_the_control_socket() {
    let redis = Redis::start();
    let mut proxy = quiet_proxy(&[redis.address()]).start();
    proxy.expects_errors = true;
    let run = |words: &[&str]| {
        let output = proxy.command_line(words);
        (
            output.status.success(),
            String::from_utf8([output.stdout, output.stderr].concat()).unwrap(),
        )
    };
    let says = |words: &[&str], ok: bool, text: &str| {
        let (succeeded, output) = run(words);
        assert!(succeeded == ok && output.contains(text), "{words:?}: {output}");
    };
    says(&["upgrade"], true, "generation  2\n");
    says(&["status", "--json"], true, "\"logic_generation\":2");
    says(&["generations"], true, "control socket, uid");
    says(&["upgrade", "/missing.so"], false, "No such file");
    says(&["rollback"], true, "generation  1\n");
    says(&["rollback"], false, "no previous generation");
}

#[test]
fn a_rollback_falls_back_to_the_last_config_that_the_old_code_accepted() {
    let redis = Redis::start();
    let proxy = quiet_proxy(&[redis.address()]).start();
    let mut client = proxy.client();
    upgrade_to(&mut client, &proxy.install("old.so", &faulty("dislikes-limits")));
    client.run("UPGRADE");
    proxy.edit_config("[pools.main]", "[limits]\nclients = 500\n[pools.main]");
    client.ok("PROXY RELOAD");
    assert_eq!(client.run("INFO clients").info_field("maxclients"), "500");

    let reply = client.run("PROXY ROLLBACK");
    assert!(reply["warning"].text().contains("the last config that it accepted"), "{reply}");
    assert_ne!(client.run("INFO clients").info_field("maxclients"), "500");
}

#[test]
fn the_built_in_logic_serves_alone_and_can_be_upgraded() {
    let redis = Redis::start();
    let dir = tempfile::tempdir().unwrap();
    let binary = dir.path().join("respool");
    // By another process: a file that this one has open for writing could not be executed.
    assert!(Command::new("cp").arg(artifacts::binary()).arg(&binary).status().unwrap().success());
    let port = respool_tests::process::Port::claim();
    let address = format!("127.0.0.1:{}", port.number);
    let respool = || {
        let mut command = Command::new(&binary);
        command.env("HOME", dir.path()).env_remove("XDG_STATE_HOME");
        command
    };
    let arguments = ["--backend", &redis.address(), "--listen", &address, "--log-level", "error"];
    let _process = respool_tests::process::Process::spawn(respool().args(arguments));
    let mut client = respool_tests::eventually("it listens", || Client::try_connect(&address).ok());
    client.ok("SET k v");
    assert_eq!(client.run("INFO proxy").info_field("logic_path"), "built-in");
    client.run("UPGRADE").assert_error(&["no library is configured"]);

    std::fs::copy(artifacts::logic(), dir.path().join("librespool_logic.so")).unwrap();
    let output = respool().arg("upgrade").output().unwrap();
    assert!(output.status.success(), "with no flags it finds the only proxy: {output:?}");
    assert!(client.run("INFO proxy").info_field("logic_path").ends_with("librespool_logic.so"));
    assert_eq!(client.run("PROXY ROLLBACK")["sha256"], "built-in");
    assert_eq!(client.run("GET k"), "v");
}
