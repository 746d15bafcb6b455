//! The audit log.

use std::fs::{self, File};
use std::io::Read;
use std::os::unix::fs::OpenOptionsExt;

use nix::sys::stat::Mode;
use respool_tests::{Proxy, ProxyBuilder, Redis, eventually, wait_until};
use serde_json::{Value as Json, json};

use super::{log_in, tenant};

fn audited(redis: &Redis) -> ProxyBuilder {
    Proxy::to(&[redis.address()])
        .shell("audit_log = 'audit'")
        .config("[admin]\npassword = 'secret-of-admin'")
        .config(&tenant("app", "keys = ['open:*']\nchannels = ['open:*']"))
}

/// The whole lines so far, each of which must be JSON.
fn entries(text: &str) -> Vec<Json> {
    let lines = text.split_inclusive('\n').filter(|line| line.ends_with('\n'));
    lines.map(|line| serde_json::from_str(line).expect(line)).collect()
}

fn read_log(proxy: &Proxy) -> String {
    fs::read_to_string(proxy.dir.path().join("audit")).unwrap_or_default()
}

#[track_caller]
fn wait_for(proxy: &Proxy, fields: Json) -> Json {
    let matches = |entry: &Json| fields.as_object().unwrap().iter().all(|(k, v)| entry[k] == *v);
    eventually(&format!("the log has {fields}"), || {
        entries(&read_log(proxy)).into_iter().find(matches)
    })
}

#[test]
fn each_event_is_a_line_without_secrets_keys_or_values() {
    let redis = Redis::start();
    let proxy = audited(&redis).start();
    for line in ["AUTH app secret-wrong", "AUTH secret-as-name x", "HELLO 3 AUTH admin secret-x"] {
        proxy.client().run(line).assert_error(&["WRONGPASS"]);
    }
    let mut client = log_in(&proxy, "app");
    client.ok("SET open:secret-key secret-value");
    #[rustfmt::skip]
    let denied = [
        "SET secret-key secret-value", "PUBLISH secret-channel secret-value",
        "EVAL secret-script 0", "PROXY RELOAD",
    ];
    denied.iter().for_each(|line| client.run(line).assert_error(&["NOPERM"]));
    let mut admin = log_in(&proxy, "admin");
    for line in ["UPGRADE", "PROXY ROLLBACK", "PROXY RELOAD"] {
        let reply = admin.run(line);
        assert!(!reply.is_error(), "{line}: {reply}");
    }
    proxy.edit_config("password = 'secret-of-app'", "password = secret-unquoted");
    proxy.reload().unwrap_err();

    for fields in [
        json!({ "event": "login_failed", "user": "app", "reason": "wrong password" }),
        json!({ "event": "login_failed", "user": null, "reason": "unknown user" }),
        json!({ "event": "login_failed", "user": "admin" }),
        json!({ "event": "denied", "user": "app", "command": "set", "reason": "key" }),
        json!({ "event": "denied", "command": "publish", "reason": "channel" }),
        json!({ "event": "denied", "command": "eval", "reason": "command" }),
        json!({ "event": "denied", "user": "app", "command": "proxy|reload" }),
        json!({ "event": "admin", "user": "admin", "command": "upgrade" }),
    ] {
        assert!(wait_for(&proxy, fields)["client"].as_str().unwrap().starts_with("127.0.0.1:"));
    }
    for event in ["upgrade", "rollback", "reload"] {
        let entry = wait_for(&proxy, json!({ "event": event, "error": null }));
        assert!(entry["by"].is_string() && entry["generation"].is_u64(), "{entry}");
        assert_eq!(entry["sha256"].as_str().unwrap().len(), 64);
    }
    wait_until("the refused reload is there", || read_log(&proxy).contains("reload refused"));
    let log = read_log(&proxy);
    assert!(!log.contains("secret-"), "{log}");
    assert!(entries(&log).iter().all(|it| it["time"].as_str().unwrap().ends_with('Z')));
}

#[test]
fn a_flood_of_denials_is_counted_and_the_file_can_be_rotated() {
    let redis = Redis::start();
    let proxy = audited(&redis).start();
    let mut client = log_in(&proxy, "app");
    wait_until("denials are skipped", || {
        client.pipeline(&["GET k"; 500]);
        read_log(&proxy).contains("skipped_before")
    });
    fs::rename(proxy.dir.path().join("audit"), proxy.dir.path().join("audit.1")).unwrap();
    log_in(&proxy, "admin").pipeline(&["PROXY NODES", "PROXY METRICS", "PROXY RELOAD"]);
    wait_for(&proxy, json!({ "event": "admin", "command": "proxy|reload" }));
    let log = read_log(&proxy);
    assert!(!log.contains("proxy|nodes") && !log.contains("proxy|metrics"), "{log}");
}

#[test]
fn a_stuck_file_holds_nothing_up() {
    let redis = Redis::start();
    let builder = audited(&redis);
    let path = builder.dir.path().join("audit");
    nix::unistd::mkfifo(&path, Mode::S_IRWXU).unwrap();
    let mut pipe = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path).unwrap();
    let proxy = builder.start();
    let (mut admin, mut client) = (log_in(&proxy, "admin"), log_in(&proxy, "app"));
    // More than the pipe, a batch and the queue hold together. It is logged, then refused.
    for round in 1..=180 {
        admin.pipeline(&["UPGRADE too many"; 100]);
        assert_eq!(client.run("INCR open:n").integer(), round);
    }
    proxy.upgrade();

    let mut bytes = Vec::new();
    wait_until("the loss is reported", || {
        // It ends with an error whenever the pipe is empty.
        let _ = pipe.read_to_end(&mut bytes);
        log_in(&proxy, "admin").run("UPGRADE too many");
        String::from_utf8_lossy(&bytes).contains("dropped_before")
    });
    assert!(entries(&String::from_utf8_lossy(&bytes)).len() > 8000);
}
