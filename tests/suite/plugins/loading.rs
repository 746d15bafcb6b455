//! Loading and unloading, by command and by config.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use respool_tests::CountingLoad;

use super::*;

#[test]
fn a_plugin_is_loaded_listed_and_unloaded() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()]).config("[admin]\npassword = 'pw'").start();
    proxy.expects_errors = true;
    let path = proxy.install("hello.so", &fs::read(artifacts::plugin("hello")).unwrap());
    let mut client = proxy.client();
    load(&mut client, &path).assert_error(&["NOPERM"]);
    client.run("HELLO.GREET Ada").assert_error(&["unknown command"]);

    client.ok("AUTH admin pw");
    assert_eq!(load(&mut client, &path), "OK");
    assert_eq!(proxy.client().run("hello.greet Ada"), "Hello, Ada! This is visit 1.");
    let list = client.run("PROXY PLUGIN LIST");
    let fields = ["name", "version", "state", "commands", "path", "in_config"];
    let row = fields.map(|field| list.items()[0][field].to_string());
    assert_eq!(row, ["hello", env!("CARGO_PKG_VERSION"), "active", "[hello.greet]", &path, "0"]);

    client.run("PROXY PLUGIN UNLOAD other").assert_error(&["no plugin called \"other\""]);
    client.run("PROXY PLUGIN UNLOAD").assert_error(&["write PROXY PLUGIN"]);
    client.ok("PROXY PLUGIN UNLOAD hello");
    client.run("HELLO.GREET Ada").assert_error(&["unknown command"]);

    assert!(proxy.command_line(&["plugin", "load", &path]).status.success());
    assert!(
        String::from_utf8(proxy.command_line(&["plugin", "list"]).stdout).unwrap().contains(&path)
    );
    assert_eq!(client.run("HELLO.GREET Ada"), "Hello, Ada! This is visit 2.");
    assert!(proxy.command_line(&["plugin", "unload", "hello"]).status.success());
    assert!(loaded_names(&mut client).is_empty());
}

#[test]
fn a_plugin_that_does_not_fit_is_refused_with_its_cause() {
    let redis = Redis::start();
    let sections =
        "[plugins.crash-plugin]\ncrash = true\n[plugins.picky-plugin]\nnumber = 'hunter2'";
    let mut proxy = with_trial(&[redis.address()]).config(sections).start();
    proxy.expects_errors = true;
    let (mut admin, traffic) = (proxy.client(), CountingLoad::start(vec![proxy.client()], &["n"]));
    let mut refused_at = |path: &str, cause: &[&str]| {
        let reply = load(&mut admin, path);
        reply.assert_error(cause);
        assert!(!reply.to_string().contains("hunter2"), "{reply}");
        assert_eq!(admin.run("TRIAL.ABOUT").items()[0], "build-one");
        assert_eq!(loaded_names(&mut admin), ["trial-plugin"]);
    };
    refused_at("missing.so", &["No such file"]);
    refused_at(artifacts::plugin("hello").to_str().unwrap(), &["library_dirs"]);
    refused_at("logic.so", &["not a plugin"]);
    let open = proxy.install("open.so", &trial_with(&[]));
    fs::set_permissions(&open, fs::Permissions::from_mode(0o666)).unwrap();
    refused_at(&open, &["other users"]);

    let mut refused =
        |bytes: &[u8], cause: &[&str]| refused_at(&proxy.install("x.so", bytes), cause);
    refused(&trial_with(&[])[..100_000], &["truncated"]);
    refused(&artifacts::faulty("crash-on-load"), &["crashed while loading"]);
    refused(&trial_with(&[("plugin.1", "plugin.9")]), &["another ABI", "no plugin.1"]);
    refused(&trial_with(&[("wall_us", "wall_ms")]), &["another ABI", "layout of table plugin.1"]);
    refused(&trial_with(&[("trialread", "hgetall  ")]), &["a command's name is"]);
    refused(&trial_with(&[("trialread", "sismember")]), &["\"sismember\" is taken by Redis"]);
    refused(&trial_with(&[("trial.keep", "trial.both")]), &["declared twice"]);
    refused(&trial_with(&[("trial-plugin", "trial plugin")]), &["a plugin's name is"]);
    let renamed = |name| {
        trial_with(&[("trial-plugin", name), ("trial.", "other."), ("trialread", "otherread")])
    };
    refused(
        &trial_with(&[("trial-plugin", "other-plugin")]),
        &["is taken by plugin \"trial-plugin\""],
    );
    refused(&renamed("crash-plugin"), &["crashed while loading"]);
    refused(&renamed("picky-plugin"), &["respool.toml:", "[plugins.picky-plugin]", "expected i64"]);
    admin.run("UPGRADE trial.so").assert_error(&["not a logic library"]);
    traffic.finish();
}

#[test]
fn a_reload_applies_what_has_changed_in_the_config() {
    let redis = Redis::start();
    let mut proxy =
        with_trial(&[redis.address()]).config("[plugins.trial-plugin]\nnumber = 1").start();
    proxy.expects_errors = true;
    let mut client = proxy.client();
    proxy.install("hello.so", &fs::read(artifacts::plugin("hello")).unwrap());
    assert_eq!(load(&mut client, "hello.so"), "OK");

    proxy.edit_config("number = 1", "numbr = 2");
    assert!(proxy.reload().unwrap_err().contains("unknown key `numbr`; did you mean `number`?"));
    assert!(!proxy.command_line(&["--check"]).status.success());
    proxy.edit_config("numbr", "number");
    proxy.reload().unwrap();
    assert_eq!(client.run("TRIAL.ABOUT").items()[2].integer(), 2);
    assert_eq!(loaded_names(&mut client), ["trial-plugin", "hello"]);

    proxy.install("two.so", &trial_with(&[("build-one", "build-two")]));
    proxy.edit_config("\"lib/trial.so\"", "\"lib/trial.so\", 'lib/two.so'");
    assert!(proxy.reload().unwrap_err().contains("are both the plugin \"trial-plugin\""));
    proxy.edit_config("\"lib/trial.so\", ", "");
    proxy.reload().unwrap();
    assert_eq!(client.run("TRIAL.ABOUT").items()[0], "build-two");
    proxy.edit_config("'lib/two.so'", "");
    proxy.reload().unwrap();
    assert_eq!(loaded_names(&mut client), ["hello"]);
}
