//! Who gets a session, and what it may see.

use respool_tests::process::Port;
use respool_tests::{Proxy, Redis, wait_until};
use serde_json::json;

use super::{Dashboard, PASSWORD, with_admin};

#[test]
fn only_the_admins_password_opens_a_session_and_it_is_never_shown() {
    let redis = Redis::start();
    let proxy =
        with_admin(&[redis.address()]).config("[tenants.default]\npassword = 'mine'").start();
    let dashboard = Dashboard::start(&[proxy.address()], &[]);
    dashboard.try_login("mine").assert_refusal(401, "password is wrong");
    dashboard.try_login("").assert_refusal(401, "needs its admin password");

    let (first, second) = (dashboard.log_in(PASSWORD), dashboard.log_in(PASSWORD));
    let view = first.view_when("the proxy is up", |view| view["proxies"][0]["state"] == "up");
    for text in [view.to_string(), dashboard.output(), first.header.clone(), proxy.log()] {
        assert!(!text.contains(PASSWORD), "{text}");
    }

    first.call("DELETE /api/session", json!({})).json();
    first.view().assert_refusal(401, "Log in");
    second.call("DELETE /api/session", json!({})).json();
    wait_until("the dashboard lets go of the proxy", || proxy.status()["connections"] == 0);
}

#[test]
fn a_proxy_with_no_login_is_shown_only_to_those_who_are_its_admins_anyway() {
    let redis = Redis::start();
    let listeners = "[[listener]]\naddress = '127.0.0.1:0'\n[[listener]]\naddress = 'unix:s'";
    let proxy = Proxy::to(&[redis.address()]).listeners(listeners).start();

    let local = Dashboard::start(&[proxy.address()], &[]);
    local.try_login("anything").assert_refusal(401, "has none under [admin]");
    local.log_in("").view_when("the proxy is up", |view| view["proxies"][0]["state"] == "up");

    let published = Dashboard::start(&[proxy.address()], &["--allow-host", "ops.example"]);
    published.try_login("").assert_refusal(401, "A password is needed");
    let by_socket = Dashboard::start(&[&proxy.addresses[1]], &[]);
    by_socket.try_login("").assert_refusal(401, "A password is needed");
}

#[test]
fn being_let_in_as_a_plain_client_is_not_enough() {
    let redis = Redis::start();
    let proxy = with_admin(&[redis.address()]).start();
    assert_eq!(proxy.client().run("PING"), "PONG");
    let dashboard = Dashboard::start(&[proxy.address()], &[]);
    dashboard.try_login("").assert_refusal(401, "needs its admin password");
}

#[test]
fn a_session_reaches_only_the_proxies_that_accept_its_password() {
    let redis = Redis::start();
    let guarded = with_admin(&[redis.address()]).upgrades(false).start();
    let open = Proxy::to(&[redis.address()]).upgrades(false).start();
    let dashboard = Dashboard::start(&[guarded.address(), open.address()], &[]);

    let sessions = [dashboard.log_in(PASSWORD), dashboard.log_in("")];
    for (own, session) in sessions.iter().enumerate() {
        let other = 1 - own;
        let view = session.view_when("both have answered", |view| {
            view["proxies"][own]["state"] == "up" && view["proxies"][other]["state"] == "refused"
        });
        assert_eq!(view["proxies"][other]["generation"], json!(null));
        assert_eq!(view["generations"].as_array().unwrap().len(), 1);
        let order = json!({ "proxy": other, "generation": 1 });
        session.call("POST /api/upgrade", order).assert_refusal(409, "not sent");
    }
    assert!([guarded, open].iter().all(|proxy| proxy.status()["logic_generation"] == 1));
}

#[test]
fn a_session_outlasts_a_restart_but_not_its_password() {
    let (redis, port) = (Redis::start(), Port::claim());
    let address = format!("127.0.0.1:{}", port.number);
    let listener = format!("[[listener]]\naddress = '{address}'");
    let start = || with_admin(&[redis.address()]).listeners(&listener).start();
    let dashboard = Dashboard::start(&[&address], &[]);
    dashboard.try_login(PASSWORD).assert_refusal(502, "No proxy answers");

    let proxy = start();
    let session = dashboard.log_in(PASSWORD);
    session.view_when("the proxy is up", |view| view["proxies"][0]["state"] == "up");
    drop(proxy);
    let view = session.view_when("it is down", |view| view["proxies"][0]["state"] == "down");
    assert_eq!((&view["pools"], &view["series"]["latest"]), (&json!([]), &json!(null)));

    let proxy = start();
    session.view_when("the restart is marked", |view| {
        view["series"]["marks"].as_array().unwrap().iter().any(|mark| mark["kind"] == "restart")
    });
    proxy.edit_config(PASSWORD, "another");
    proxy.reload().unwrap();
    let order = json!({ "proxy": 0, "generation": 1 });
    session.call("POST /api/upgrade", order).assert_refusal(409, "WRONGPASS");

    drop(proxy);
    let other = Proxy::to(&[redis.address()]).config("[admin]\npassword = 'another'");
    let _proxy = other.listeners(&listener).start();
    wait_until("the session ends", || session.view().status == 401);
}
