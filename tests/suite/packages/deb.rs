//! The .deb, installed by dpkg itself into a root of its own.

use super::*;

/// Maintainer scripts run as the same user, with `DPKG_ROOT` set.
#[track_caller]
fn dpkg(home: &Home, action: &str, package: &str) -> String {
    let root = format!("--root={}", home.path("root"));
    let log = format!("--log={}", home.path("dpkg.log"));
    // Container images tell dpkg to leave out documentation.
    let flags = ["--force-not-root,script-chrootless,depends,bad-path", "--path-include=*"];
    home.run(&[&["dpkg", &root, &log], &flags[..], &[action, package]].concat())
}

#[test]
fn it_serves_and_newer_ones_upgrade_the_running_proxies() {
    let (home, redis) = (Home::create(), Redis::start());
    let package = |revision, edit: &dyn Fn(&str) -> _| {
        home.package(&["--only", "deb", "--revision", revision], edit)
    };
    home.run(&["mkdir", "-p", "-m", "755", "root/var/lib/dpkg/updates", "root/var/lib/dpkg/info"]);
    let said = dpkg(&home, "--install", &package("1", &|_| None));
    assert!(said.contains("systemctl enable --now respool"), "{said}");
    let (prefix, config) = (home.path("root/usr"), home.path("root/etc/respool/respool.toml"));
    assert_complete(&prefix);

    let text = edited(&config, &redis).replace("/var/lib", &home.path("root/var/lib"));
    home.write(&config, &text);
    let proxy = Installed::start(&home, &prefix, &config);
    proxy.serves_upgrades_and_loads_a_plugin();
    // A further proxy, which the operator has given other logic.
    home.write("other.toml", &text.replace("lib/respool\"", "lib/respool-other\""));
    let other = Installed::start(&home, &prefix, &home.path("other.toml"));
    home.run(&["cp", &other.library(LOGIC), &other.library("hotfix.so")]);
    other.ctl(&["upgrade", &other.library("hotfix.so")]);

    let (newer, old_hash) = (package("2", &rebuilt), proxy.hash_of(LOGIC));
    let (load, mut in_multi) = (proxy.load(), proxy.client());
    in_multi.ok("MULTI");
    assert_eq!(in_multi.run("GET greeting"), "QUEUED");
    let said = dpkg(&home, "--install", &newer);
    load.finish();
    assert_eq!(in_multi.run("EXEC").items()[0], "hello");
    assert!(said.contains("as generation 3") && said.contains("upgraded the plugin"), "{said}");
    assert_ne!(proxy.hash_of(LOGIC), old_hash);
    proxy.assert_up_to_date();
    assert!(said.contains("hotfix.so, not the package's"), "{said}");
    assert_eq!(other.generation(), 2);
    assert_eq!(fs::read_to_string(&config).unwrap(), text);
    drop(other);

    // The same package again leaves the step back as it is.
    let said = dpkg(&home, "--install", &newer);
    assert!(said.contains("runs this logic already"), "{said}");
    assert_eq!(proxy.ctl(&["rollback"])["sha256"], old_hash);

    let broken = package("3", &|name| (name == LOGIC).then(|| artifacts::faulty("crash-on-load")));
    let said = dpkg(&home, "--install", &broken);
    assert!(said.contains("crashed while loading") && said.contains("WARNING: the new"), "{said}");
    assert_eq!(proxy.ctl(&["status"])["logic_sha256"], old_hash);
    assert_eq!(in_multi.run("GET greeting"), "hello");

    let mut proxy = proxy;
    proxy.process.signal(respool_tests::process::Signal::SIGTERM);
    assert!(proxy.process.wait().success());
    dpkg(&home, "--purge", "respool");
    for gone in ["usr/bin/respool", "etc/respool/respool.toml", "var/lib/respool"] {
        assert!(!Path::new(&home.path("root")).join(gone).exists(), "{gone}");
    }
}
