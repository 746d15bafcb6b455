//! Upgrades, rollbacks, reloads and plugins, over several proxies.

use respool_tests::CountingLoad;

use super::*;

/// No upgrades fire here, since the tests count generations.
fn proxies<const N: usize>(redis: &Redis) -> [Proxy; N] {
    [(); N].map(|()| guarded(redis).upgrades(false).workers(1).start())
}

fn generation(proxy: &Proxy) -> u64 {
    proxy.status()["logic_generation"].as_u64().unwrap()
}

fn outcomes(run: &Run) -> Vec<String> {
    let steps = run.json();
    steps.as_array().unwrap().iter().map(|step| step["outcome"].as_str().unwrap().into()).collect()
}

#[test]
fn every_proxy_is_upgraded_rolled_back_and_reloaded_under_load() {
    let redis = Redis::start();
    let [a, b] = proxies(&redis);
    let load = CountingLoad::start(vec![a.client(), b.client()], &["n"]);
    // One that is named twice is still upgraded once.
    let upgraded = ctl(&[&a, &b, &a], &["upgrade", "--json", "--watch", "10ms"]).exits(0);
    assert_eq!(outcomes(&upgraded), ["done", "done"]);
    assert_eq!(upgraded.json()[1]["result"]["sha256"], b.status()["logic_sha256"]);
    assert_eq!([&a, &b].map(generation), [2, 2]);
    ctl(&[&a, &b], &["rollback"]).exits(0).says(&[b.address(), "done"]);
    assert_eq!([&a, &b].map(generation), [1, 1]);
    ctl(&[&a], &["generations"]).exits(0).says(&["rolled-back", "admin at"]);
    ctl(&[&a], &["rollback"]).exits(1).says(&[a.address(), "refused"]);

    b.edit_config("workers = 1", "workers = 2");
    ctl(&[&a, &b], &["reload"]).exits(0).says(&["warning", b.address(), "shell.workers"]);
    load.finish();
}

#[test]
fn a_proxy_under_two_names_is_upgraded_once() {
    let redis = Redis::start();
    let [proxy] = proxies(&redis);
    let alias = proxy.address().replace("127.0.0.1", "localhost");
    let upgraded = run(&mut ctl_at(&[proxy.address(), &alias], &["upgrade", "--json"]));
    assert_eq!(outcomes(&upgraded.exits(0).says(&[&alias, "is the same proxy"])), ["done"]);
    assert_eq!(generation(&proxy), 2);
}

#[test]
fn a_refusal_stops_the_rest_and_an_absent_proxy_stops_all() {
    let redis = Redis::start();
    let [a, mut b, c] = proxies(&redis);
    b.expects_errors = true;
    let newer = [fs::read(artifacts::logic()).unwrap(), vec![0]].concat();
    for (proxy, bytes) in [(&a, &newer[..]), (&b, b"junk"), (&c, &newer)] {
        proxy.install("new.so", bytes);
    }
    let (_port, absent) = nowhere();
    let with_absent = |words| run(&mut ctl_at(&[&absent, c.address()], words));
    with_absent(&["upgrade", "new.so"]).exits(3).says(&["nothing was changed"]);
    assert_eq!(generation(&c), 1);

    let stopped = ctl(&[&a, &b, &c], &["upgrade", "new.so", "--json"]).exits(1);
    assert_eq!(outcomes(&stopped), ["done", "refused", "untouched"]);
    assert!(stopped.err.ends_with(&format!("roll back only --proxy {}\n", a.address())));
    stopped.says(&[b.address(), "ELF"]).says(&[a.address(), "a restart would load"]);
    assert_eq!([&a, &b, &c].map(generation), [2, 1, 1]);
    ctl(&[&a, &c], &["status"]).says(&["do not all run the same logic"]).says(&["a restart would"]);

    let pushed = with_absent(&["upgrade", "new.so", "--keep-going", "--json"]).exits(3);
    assert_eq!(outcomes(&pushed), ["untouched", "done"]);
}

#[test]
fn a_panic_while_watching_keeps_the_upgrade_from_the_next_proxy() {
    let redis = Redis::start();
    let [mut a, b] = [(); 2].map(|()| guarded(&redis).plugins(&["trial"]).upgrades(false).start());
    a.expects_errors = true;
    let upgraded = std::thread::scope(|scope| {
        let words = ["upgrade", "--watch", "1m", "--json"];
        let mut command = ctl_at(&[a.address(), b.address()], &words);
        let upgrade = scope.spawn(move || run(&mut command));
        wait_until("the first is upgraded", || generation(&a) == 2);
        assert!(a.client().run("TRIAL.PANIC").is_error());
        upgrade.join().unwrap()
    });
    assert_eq!(outcomes(&upgraded.exits(1).says(&["has panicked"])), ["unhealthy", "untouched"]);
    assert_eq!(generation(&b), 1);
}

#[test]
fn a_terminal_shows_progress_and_after_ctrl_c_what_was_done() {
    let redis = Redis::start();
    let [a, b] = proxies(&redis);
    let (config, first, second) = (a.config_path(), a.address(), b.address());
    let flags = format!("--config {} --proxy {first},{second}", config.display());
    let mut terminal = Terminal::run(&format!("upgrade --watch 1m {flags}"));
    terminal.wait_for("0/2");
    wait_until("the first is upgraded", || generation(&a) == 2);
    terminal.press("\x03");
    terminal.wait_for("untouched");
    assert_eq!(terminal.process.wait().code(), Some(1));
    assert_eq!(generation(&b), 1);
}

#[test]
fn a_plugin_is_loaded_listed_and_unloaded() {
    let redis = Redis::start();
    let [a, mut b] = [(); 2].map(|()| guarded(&redis).workers(1).start());
    b.expects_errors = true;
    for proxy in [&a, &b] {
        proxy.install("hello.so", &fs::read(artifacts::plugin("hello")).unwrap());
    }
    ctl(&[&a, &b], &["plugin", "load", "hello.so"]).exits(0);
    assert!(b.client().run("HELLO.GREET Ada").text().contains("Ada"));
    ctl(&[&a, &b], &["plugin", "list"]).exits(0).says(&[b.address(), "hello.so", "hello.greet"]);
    ctl(&[&a, &b], &["plugin", "unload", "hello"]).exits(0);
    assert_eq!(ctl(&[&b], &["plugin", "list", "--json"]).json()[0]["result"], Json::Array(vec![]));
    ctl(&[&b], &["plugin", "unload", "hello"]).exits(1).says(&["no plugin called"]);
}
