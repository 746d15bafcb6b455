//! The tarball.

use super::*;

#[test]
fn it_serves_upgrades_and_loads_a_plugin_and_a_newer_one_is_unpacked_over_it() {
    let (home, redis) = (Home::create(), Redis::start());
    let prefix = home.path("my respool");
    let unpack = |tarball: &str| {
        home.run(&["mkdir", "-p", &prefix]);
        home.run(&["tar", "-xf", tarball, "--strip-components=1", "-C", &prefix]);
    };
    unpack(&home.package(&["--only", "tar"], |_| None));
    assert_complete(&prefix);
    let example = format!("{prefix}/share/respool/respool.toml");
    home.write("respool.toml", &edited(&example, &redis));
    let proxy = Installed::start(&home, &prefix, &home.path("respool.toml"));
    proxy.serves_upgrades_and_loads_a_plugin();

    let newer = home.package(&["--only", "tar"], rebuilt);
    let load = proxy.load();
    unpack(&newer);
    let said = home.run(&[&proxy.library("hot-upgrade"), "--config", "respool.toml"]);
    load.finish();
    assert!(said.contains("as generation 3") && said.contains("upgraded the plugin"), "{said}");
    proxy.assert_up_to_date();
    for (flag, code) in [("--help", 0), ("--json", 2)] {
        let output = home.command(&[&proxy.library("hot-upgrade"), flag]).output().unwrap();
        assert_eq!(output.status.code(), Some(code));
        assert!([output.stdout, output.stderr].concat().starts_with(b"usage: "));
    }

    // Every key that the example has in a comment is one that the proxy takes.
    let is_setting = |line: &&str| line.starts_with('[') || line.contains(" = ");
    let text = fs::read_to_string(&example).unwrap().replace("/opt/respool", &prefix);
    let lines = text.lines().map(|line| line.strip_prefix("# ").filter(is_setting).unwrap_or(line));
    home.write("all.toml", &lines.collect::<Vec<_>>().join("\n"));
    let authority = respool_tests::Authority::create();
    let identity = authority.issue("localhost");
    home.write("proxy.pem", &fs::read_to_string(&identity.cert).unwrap());
    home.write("proxy.key", &fs::read_to_string(&identity.key).unwrap());
    for name in ["admin", "redis", "orders"] {
        home.write(&format!("{name}.password"), name);
    }
    home.run(&[&format!("{prefix}/bin/respool"), "--config", "all.toml", "--check"]);
}

#[test]
fn the_script_names_what_is_wrong() {
    let empty = TempDir::new().unwrap();
    for (arguments, cause) in [
        (&[][..], "has no respool"),
        (&["--only", "rpm"], "tar or deb"),
        (&["--revision", "a b"], "--revision must be"),
        (&["--out"], "--out needs a value"),
    ] {
        let mut script = Command::new(artifacts::workspace().join("scripts/package"));
        let output = script.arg("--from").arg(empty.path()).args(arguments).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(cause), "{said}");
    }
}
