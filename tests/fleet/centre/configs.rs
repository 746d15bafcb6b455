//! `config apply` and its kin.

use respool_tests::process::Port;
use respool_tests::{CountingLoad, Flavor, Fleet, HttpClient, Redis, eventually, wait_until};
use serde_json::json;

use super::{PATIENT, assert_has, revision_of, status};
use crate::following::pool_of;

#[test]
fn a_bad_config_stops_at_the_canary_or_before_and_a_good_one_reaches_all() {
    let server = Redis::start();
    let base = pool_of(&server) + "[routing]\npool = 'main'\n[admin]\npassword = 'hunter1'\n";
    let fleet = Fleet::start(&base);
    let [canary, other] = [(); 2].map(|()| fleet.join(fleet.proxy_builder().shell(PATIENT)));
    let load = CountingLoad::start(vec![canary.client(), other.client()], &["n"]);
    let refusal = |more: &str| {
        fleet.write("new.toml", &format!("{base}{more}"));
        fleet.ctl_fails(&[
            "config",
            "apply",
            "new.toml",
            "--watch=1m",
            "--canary",
            canary.address(),
        ])
    };
    let outside = fleet.write("outside", "hunter2");
    let spare = |key: &str| format!("[pools.spare]\nnodes = ['{}']\n{key}", server.address());
    assert_has(&refusal("[limits]\nclinets = 1"), "new.toml:9: unknown key `clinets`");
    assert_has(&refusal("[shell]\nworkers = 1"), "belongs in each proxy's own file");
    assert_has(
        &refusal(&spare(&format!("password = {{ file = {outside:?} }}"))),
        "outside secret_dirs",
    );
    assert_has(&refusal(&spare(&format!("tls = {{ ca = {outside:?} }}"))), "outside secret_dirs");
    assert_has(&refusal(&spare("password = { env = 'PATH' }")), "not in secret_env");
    assert_has(&refusal(&"#\n".repeat(200_000)), "512 KiB");
    let closed = Port::claim();
    let printed = refusal(&format!("[pools.spare]\nnodes = ['127.0.0.1:{}']", closed.number));
    assert_has(&printed, "cannot reach backend");
    assert_has(&printed, "is back on revision 1");

    fleet.write("new.toml", &base.replace("hunter1", "hunter3"));
    let mut killed = fleet.spawn(&[
        "config",
        "apply",
        "new.toml",
        "--watch=1h",
        "--timeout=4s",
        "--canary",
        canary.address(),
    ]);
    wait_until("the canary tries it", || revision_of(&canary) == 2);
    assert_has(&fleet.ctl_fails(&["config", "apply", "new.toml"]), "another rollout");
    killed.process.kill();
    wait_until("the trial is undone", || revision_of(&canary) == 1);
    assert!(!other.log().contains("\"origin\":\"revision 2\""));

    assert_has(&fleet.ctl(&["config", "apply", "new.toml", "--dry-run"]), "Nothing was published");
    let printed = fleet.ctl(&["config", "apply", "new.toml", "--watch=500ms"]);
    assert_has(&printed, "-password = (hidden)\n+password = (hidden)\nPublished revision 2.");
    for proxy in [&canary, &other] {
        proxy.client().ok("AUTH admin hunter3");
    }
    assert_has(&fleet.ctl(&["config", "apply", "new.toml"]), "Revision 2 is the same");
    assert!(!fleet.ctl(&["config", "show"]).contains("hunter"));
    assert_eq!(fleet.ctl(&["config", "show", "--revision=1", "--show-secrets"]), base);
    fleet.ctl(&["config", "rollback", "--watch=0s"]);
    other.client().ok("AUTH admin hunter1");
    let history = fleet.ctl(&["config", "history"]);
    assert!(history.lines().count() == 4 && history.ends_with("back to revision 1\n"), "{history}");
    load.finish();

    let seen = status(&fleet);
    assert_eq!(
        (&seen["config"]["revision"], &seen["proxies"][1]["revision"]),
        (&json!(3), &json!(3))
    );
    let password = fleet.write("password", "hunter1");
    let nodes = fleet.ctl(&["nodes", "--password-file", password.to_str().unwrap()]);
    assert!(nodes.contains(canary.address()) && nodes.contains(other.address()), "{nodes}");
    let metrics = other.client().pipeline(&["AUTH admin hunter1", "PROXY METRICS"]);
    assert_has(&format!("{metrics:?}"), "respool_fleet_revision{fleet=");

    let dashboard = fleet.spawn(&["dashboard", "--listen", "127.0.0.1:0"]);
    let address = eventually("the dashboard listens", || {
        Some(dashboard.log().split_once("http://")?.1.split_once("/\n")?.0.to_owned())
    });
    let page = || HttpClient::connect(&address).header("Content-Type: application/json");
    assert_has(page().get("/api/view/60").text(), "Log in again");
    let login = page().post("/api/session", json!({ "password": "hunter1" })).json();
    let view = || page().token(login["token"].as_str().unwrap()).get("/api/view/60").json();
    assert_eq!(view()["fleet"]["config"]["revision"], 3);
    assert!(!view().to_string().contains("hunter"));
    let _third = fleet.proxy();
    wait_until("the page has the new proxy", || view()["proxies"][2]["state"] == "up");
}

#[test]
fn a_config_that_locks_the_proxy_or_its_clients_out_stops_at_the_canary() {
    let server = Redis::start_with(
        Flavor::Redis,
        &["--user", "app", "on", ">old", ">new", "~*", "&*", "+@all"],
    );
    let base = pool_of(&server)
        + "username = 'app'\npassword = 'old'\n[tenants.a]\npool = 'main'\npassword = 'hunter1'\n";
    let fleet = Fleet::start(&base);
    let proxy = fleet.join(fleet.proxy_builder().shell(PATIENT));
    let refusal = |text: &str, flag: &str| {
        fleet.write("new.toml", text);
        fleet.ctl_fails(&["config", "apply", "new.toml", "--watch=1m", flag])
    };
    let mut client = proxy.client();
    client.ok("AUTH a hunter1");
    client.ok("SET k v");
    let wrong = base.replace("'old'", "'wrong'");
    assert_has(&refusal(&wrong, "--canary=zz"), "zz is not a live proxy;");
    assert_has(&refusal(&wrong, "--note=x"), "turns it away: WRONGPASS");
    assert_eq!(client.run("GET k"), "v");

    let load = CountingLoad::start(vec![client], &["n"]);
    fleet.write("new.toml", &base.replace("'old'", "'new'"));
    fleet.ctl(&["config", "apply", "new.toml", "--watch=500ms"]);
    load.assert_progress();
    load.finish();

    let mut client = proxy.client();
    client.ok("AUTH a hunter1");
    assert_has(&refusal(&base.replace("tenants.a", "tenants.b"), "--note=x"), "closed or refused");
    assert_eq!(revision_of(&proxy), 2);

    fleet.apply(&wrong);
    wait_until("status names it", || status(&fleet)["troubles"].to_string().contains("WRONGPASS"));
    assert_eq!(fleet.report_of(&proxy)["unreachable"], json!({}));
}

#[test]
fn a_config_that_would_lose_keys_needs_force() {
    let servers = [Redis::start(), Redis::start()];
    let pool = |a: &str, b: &str| {
        let [first, second] = servers.each_ref().map(Redis::address);
        format!(
            "[pools.main]\ngroups = [{{ name = 'a', nodes = ['{first}'], slots = '{a}' }}, \
             {{ name = 'b', nodes = ['{second}'], slots = '{b}' }}]\n"
        )
    };
    let fleet = Fleet::start(&pool("0-99", "100-16383"));
    fleet.write("new.toml", &pool("0-49", "50-16383"));
    assert_has(&fleet.ctl_fails(&["config", "apply", "new.toml"]), "slots 50-99 leave");
    fleet.ctl(&["config", "apply", "new.toml", "--force"]);

    let layout = json!({ "epoch": 1, "slots": { "a": "0-9", "b": "10-16383" } }).to_string();
    fleet.etcd.ctl(&["put", "/respool/test/state/wanted/routing/layout/main", &layout]);
    let without_a = format!(
        "[pools.main]\ngroups = [{{ name = 'b', nodes = ['{}'], slots = '0-16383' }}]",
        servers[1].address()
    );
    fleet.write("new.toml", &without_a);
    assert_has(&fleet.ctl_fails(&["config", "apply", "new.toml", "--force"]), "has slots");
    assert_eq!(status(&fleet)["groups"][0]["slots"], "0-9");
}
