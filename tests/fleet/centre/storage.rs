//! Reaching etcd, and what is stored there.

use std::fs;
use std::process::{Command, Stdio};

use respool_tests::process::{Port, Process, Signal};
use respool_tests::{Authority, Etcd, Fleet, Proxy, Redis, artifacts, wait_until};
use serde_json::json;

use super::{PATIENT, assert_has, revision_of, status};
use crate::following::pool_of;

#[test]
fn etcd_with_tls_a_login_and_a_dead_member() {
    let (server, authority, dead) = (Redis::start(), Authority::create(), Port::claim());
    let (ca, own) = (authority.ca(), authority.issue("127.0.0.1"));
    let (cert, key) = (own.cert.as_str(), own.key.as_str());
    let tls =
        ["--cert-file", cert, "--key-file", key, "--trusted-ca-file", &ca, "--client-cert-auth"];
    let fleet = Fleet::on(Etcd::start_with(&[&tls[..], &["--bcrypt-cost=4"]].concat()));
    let etcdctl = |words: &str| {
        let words = Vec::from_iter(words.split(' '));
        fleet.etcd.ctl(&[&["--cacert", &ca, "--cert", cert, "--key", key], &words[..]].concat())
    };
    for words in ["user add root:hunter", "user grant-role root root", "auth enable"] {
        etcdctl(words);
    }
    let urls = format!("https://127.0.0.1:{},{}", dead.number, fleet.etcd.url());
    let flags = ["--etcd", &urls, "--fleet", "safe"];
    let apply = |password: &str, config: &str| {
        let mut command = Command::new(artifacts::built("respoolctl"));
        command.args(flags).args(["--etcd-ca", &ca, "--etcd-cert", cert, "--etcd-key", key]);
        command.args(["--etcd-user=root", "--timeout=30s", "config", "apply", "--watch=0s"]);
        command.arg(fleet.write("safe.toml", config)).env("RESPOOL_ETCD_PASSWORD", password);
        command.output().unwrap().status.code()
    };
    assert_eq!(apply("wrong", &pool_of(&server)), Some(4));
    assert_eq!(apply("hunter", &pool_of(&server)), Some(0));
    let login = format!(
        "etcd = {{ username = 'root', password = 'hunter', tls = {{ ca = '{ca}', cert = '{cert}', key = '{key}' }} }}"
    );
    let proxy = Proxy::builder().flags(&flags).shell(&login).start();
    wait_until("it runs the config", || revision_of(&proxy) == 1);
    // This ends the user's tokens, as their expiry would.
    etcdctl("--user=root:hunter auth disable");
    etcdctl("auth enable");
    assert_eq!(apply("hunter", &(pool_of(&server) + "# again")), Some(0));
    // A proxy that logs in while no login is asked for gets no token.
    etcdctl("--user=root:hunter auth disable");
    assert_eq!(apply("hunter", &pool_of(&server)), Some(0));
    etcdctl("auth enable");
    assert_eq!(apply("hunter", &(pool_of(&server) + "# again")), Some(0));
    wait_until("it runs the last", || revision_of(&proxy) == 4);
    assert!(!proxy.log().contains("hunter"));
}

#[test]
fn a_frozen_etcd_is_passed_over_or_named_as_the_cause() {
    let server = Redis::start();
    let (fleet, frozen) = (Fleet::start(&pool_of(&server)), Etcd::start());
    frozen.process.signal(Signal::SIGSTOP);
    let mut command = Command::new(artifacts::built("respoolctl"));
    command.args(["--etcd", &format!("{},{}", frozen.url(), fleet.etcd.url())]);
    command.args(["--fleet", Fleet::NAME, "--timeout=1h", "config", "history"]);
    assert!(Process::spawn(command.stdout(Stdio::null())).wait().success());

    let proxy = fleet.join(fleet.proxy_builder().shell(PATIENT));
    fleet.write("new.toml", &(pool_of(&server) + "# again"));
    let mut running = fleet.spawn(&["config", "apply", "new.toml", "--watch=1h", "--timeout=3s"]);
    wait_until("the canary tries it", || revision_of(&proxy) == 2);
    fleet.etcd.process.signal(Signal::SIGSTOP);
    assert_eq!(running.process.wait().code(), Some(3));
    fleet.etcd.process.signal(Signal::SIGCONT);
}

#[test]
fn fleets_stay_apart_and_keep_to_their_format() {
    let server = Redis::start();
    let fleet = Fleet::start(&pool_of(&server));
    let proxy = fleet.proxy();
    let builder = Proxy::builder().flags(&["--etcd", &fleet.etcd.url(), "--fleet", "test2"]);
    let mut stranger = builder.upgrades(false).start();
    let new = Redis::start();
    let migration = "[routing]\npool = 'main'\n[migration]\nto = 'new'";
    fleet.apply(&(pool_of(&server) + &pool_of(&new).replace("main", "new") + migration));
    assert_eq!(status(&fleet)["migrations"][0]["to"], "new");
    assert_has(&fleet.ctl(&["status"]), "MISMATCHES");
    assert!(revision_of(&stranger).is_null() && fleet.stored("proxies/").len() == 1);

    // As the first release wrote it.
    let kept = json!({
        "owner": "test2", "origin": "revision 7", "text": pool_of(&server),
        "notes": { "applied": r#"{"revision":7,"sha256":"ab","on_trial":false,"routing":{}}"# },
        "shown": { "fleet_revision": 7, "fleet_on_trial": false },
    });
    fs::write(stranger.dir.path().join("state/last-config.json"), kept.to_string()).unwrap();
    stranger.restart();
    stranger.client().ok("SET k v");
    assert_eq!(revision_of(&stranger), 7);

    let cause = || fleet.report_of(&proxy)["refused"]["cause"].to_string();
    let by_hand = json!({ "number": 3, "text": pool_of(&server) + "[shell]" }).to_string();
    fleet.etcd.ctl(&["put", "/respool/test/state/wanted/config", &by_hand]);
    wait_until("it refuses [shell]", || cause().contains("own file"));
    let refused = pool_of(&server) + "[limits]\nclinets = 1";
    let by_hand = json!({ "number": 4, "text": refused }).to_string();
    fleet.etcd.ctl(&["put", "/respool/test/state/wanted/config", &by_hand]);
    fleet.write("same.toml", &refused);
    assert_eq!(fleet.try_ctl(&["config", "apply", "same.toml"]).status.code(), Some(5));
    fleet.etcd.ctl(&["put", "/respool/test/state/wanted/format", "2"]);
    wait_until("it refuses the format", || cause().contains("format 2"));
    assert_has(&fleet.ctl_fails(&["config", "show"]), "format 2");
    assert_eq!(proxy.client().run("GET k"), "v");
}

/// A later logic may need what today's does not ask for, and must find it in today's shell.
#[test]
fn the_shell_offers_etcd_as_a_key_value_store() {
    let server = Redis::start();
    let fleet = Fleet::start(&pool_of(&server));
    let proxy = fleet.proxy();
    let ask = |request| proxy.control(request).unwrap();
    let get = || ask(json!({ "service": "kv_get", "key": "/other/k" }));
    assert!(get().is_null());
    let put = ask(json!({ "service": "kv_put", "key": "/other/k", "value": "v" }));
    assert_eq!(get(), json!({ "value": "v", "revision": put["revision"] }));
    ask(json!({ "service": "kv_put", "key": "/other/k" }));
    assert!(get().is_null());

    let state = || ask(json!({ "service": "kv_state" }));
    wait_until("it has a lease", || state() == json!({ "leased": true, "trouble": null }));
    fleet.etcd.process.signal(Signal::SIGKILL);
    wait_until("it misses etcd", || state()["leased"] == false && state()["trouble"].is_string());
}
