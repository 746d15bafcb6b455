//! Proxies register, follow the config, and outlast etcd.

use respool_tests::process::Signal;
use respool_tests::{CountingLoad, Etcd, Fleet, Redis, wait_until};

pub fn pool_of(server: &Redis) -> String {
    format!("[pools.main]\nnodes = ['{}']\ntimeout = '30s'\n", server.address())
}

#[test]
fn a_proxy_serves_nobody_before_its_first_config() {
    let (server, fleet) = (Redis::start(), Fleet::on(Etcd::start()));
    let proxy = fleet.proxy_builder().start();
    let refusal = String::from_utf8(proxy.client().read_to_end()).unwrap();
    assert!(refusal.starts_with("-LOADING respool is waiting"), "{refusal}");
    wait_until("it has registered", || fleet.report_of(&proxy)["revision"] == 0);

    fleet.apply(&pool_of(&server));
    wait_until("it runs the config", || fleet.report_of(&proxy)["revision"] == 1);
    assert_eq!(proxy.client().run("SET k v"), "OK");
    assert_eq!(server.client().run("GET k"), "v");
}

#[test]
fn without_etcd_proxies_serve_and_start_and_then_catch_up() {
    let server = Redis::start();
    let mut fleet = Fleet::start(&pool_of(&server));
    let (proxy, mut restarted) = (fleet.proxy(), fleet.proxy());
    let load = CountingLoad::start(vec![proxy.client(), proxy.client()], &["n"]);
    fleet.etcd.process.kill();
    proxy.wait_for_log("etcd is not reachable");
    load.assert_progress();

    restarted.restart();
    assert_eq!(restarted.client().run("SET k v"), "OK");

    fleet.etcd.restart();
    wait_until("both are back", || {
        fleet.stored("proxies/").len() == 2 && !fleet.report_of(&restarted).is_null()
    });
    fleet.apply(&(pool_of(&server) + "[admin]\npassword = 'secret'"));
    for proxy in [&proxy, &restarted] {
        wait_until("it runs the new config", || fleet.report_of(proxy)["revision"] == 2);
        assert_eq!(proxy.client().run("AUTH admin secret"), "OK");
    }
    load.finish();
}

#[test]
fn a_proxy_is_listed_while_it_lives() {
    let server = Redis::start();
    let fleet = Fleet::start(&pool_of(&server));
    let mut proxy = fleet.join(fleet.proxy_builder().shell("etcd = { lease = '2s' }"));
    proxy.process.signal(Signal::SIGSTOP);
    wait_until("its lease runs out", || fleet.report_of(&proxy).is_null());
    proxy.process.signal(Signal::SIGCONT);
    wait_until("it is back", || fleet.report_of(&proxy)["revision"] == 1);

    let mut leaving = fleet.join(fleet.proxy_builder().shell("etcd = { lease = '1h' }"));
    for proxy in [&mut proxy, &mut leaving] {
        proxy.process.signal(Signal::SIGTERM);
        assert!(proxy.process.wait().success());
    }
    wait_until("both have left", || fleet.stored("proxies/").is_empty());
}

#[test]
fn one_manager_leads_and_another_takes_over() {
    let fleet = Fleet::on(Etcd::start());
    assert!(fleet.ctl_fails(&["manager", "--lease", "1ms"]).contains("from 1s"));
    let mut first = fleet.manager(&["--lease", "1h"]);
    first.wait_for("leading");
    let mut second = fleet.manager(&["--lease", "5s"]);
    let third = fleet.manager(&["--lease", "1h"]);
    assert!(!second.log().contains("leading"));
    first.process.signal(Signal::SIGTERM);
    assert!(first.process.wait().success());
    second.wait_for("leading");
    assert!(!third.log().contains("leading"));
    second.process.kill();
    third.wait_for("leading");
}
