//! The figures are those of the traffic that was sent.

use respool_tests::{Cluster, Redis};
use serde_json::{Value as Json, json};

use super::{Dashboard, PASSWORD, tenant, with_admin};

const TENANTS: &str = "[tenants.orders]\npassword = 'orders-secret'\nnamespace = 'orders'\n\
    rate_limit = 100000\nmax_connections = 4";

fn rows(rows: &Json) -> impl Iterator<Item = &Json> {
    rows.as_array().unwrap().iter()
}

#[test]
fn the_traffic_of_two_proxies_adds_up() {
    let redis = Redis::start();
    let proxies = [(); 2].map(|()| with_admin(&[redis.address()]).config(TENANTS).start());
    let mut clients = proxies.each_ref().map(|proxy| tenant(proxy, "orders"));
    let dashboard = Dashboard::start(&proxies.each_ref().map(|proxy| proxy.address()), &[]);
    let session = dashboard.log_in(PASSWORD);
    // A login is counted before it is known to be the admin's, and may fall into the first reading.
    session.view_when("both are measured, without our own polling", |view| {
        rows(&view["proxies"]).all(|proxy| proxy["requests"].is_number())
            && view["series"]["latest"]["requests"] == 0.0
    });

    let key = b"big\xff\n".as_slice();
    clients[1].call(&[b"SET", key, &[b'x'; 200_000]]);
    clients[0].ok("SET hot text");
    // Rates depend on the clock, but their ratios do not. A pipeline may straddle two readings.
    let batch = [vec!["GET hot"; 30], vec!["INCR hot"; 10]].concat();
    let view = session.view_when("the traffic shows", |view| {
        clients.iter_mut().for_each(|client| drop(client.pipeline(&batch)));
        let number = |row: &Json, field: &str| row[field].as_f64().unwrap_or(0.0);
        let latest = &view["series"]["latest"];
        let of_each: Vec<_> = rows(&view["proxies"]).map(|row| number(row, "requests")).collect();
        of_each.iter().all(|rate| *rate > 0.0)
            && number(latest, "requests") == of_each.iter().sum::<f64>()
            && (number(latest, "errors") / number(latest, "requests") - 0.25).abs() < 1e-6
            && rows(&view["series"]["points"]).any(|point| number(point, "p99_us") > 0.0)
            && view["hot"][0]["key"] == "hot"
    });

    let commands: Vec<_> = rows(&view["commands"]).take(2).map(|row| &row["name"]).collect();
    assert_eq!(commands, ["get", "incr"]);
    assert_eq!(view["commands"][1]["errors"], view["commands"][1]["requests"]);
    assert_eq!(
        (&view["big"][0]["key"], &view["big"][0]["tenant"]),
        (&json!(r"big\xff\x0a"), &json!("orders"))
    );
    let [orders] = &view["tenants"].as_array().unwrap()[..] else { panic!("{view}") };
    assert_eq!(orders["rate"]["limit"], 200_000.0);
    assert_eq!(orders["connections"], json!({ "used": 2.0, "limit": 8.0, "fullest": 0.25 }));

    let alone = session.call("GET /api/view/3600/0", json!({})).json();
    assert_eq!(alone["tenants"][0]["rate"]["limit"], 100_000.0);
    assert!(rows(&alone["big"]).all(|row| row["key"] != view["big"][0]["key"]));
}

#[test]
fn the_slot_map_follows_the_cluster_and_shows_a_dead_backend() {
    let mut cluster = Cluster::start();
    let mut proxy = with_admin(&cluster.addresses()).start();
    proxy.expects_errors = true;
    let dashboard = Dashboard::start(&[proxy.address()], &[]);
    let session = dashboard.log_in(PASSWORD);
    let backend = |view: &Json, address: &str| {
        let nodes = view["pools"][0]["nodes"].as_array().cloned().unwrap_or_default();
        nodes.into_iter().find(|node| node["name"] == address).unwrap_or_default()
    };
    let (addresses, mut client) = (cluster.addresses(), proxy.client());

    // The key "b" is in slot 3300.
    cluster.move_slot(3300, 0, 2);
    session.view_when("the slot has moved", |view| {
        client.run("GET b");
        backend(view, &addresses[2])["slots"][0] == json!([3300, 3300])
    });
    cluster.nodes[2].process.kill();
    let view = session.view_when("the backend is down", |view| {
        client.run("GET b");
        backend(view, &addresses[2])["down_for"] == 1
    });
    assert_ne!(backend(&view, &addresses[2])["cause"], "");
    assert_eq!(backend(&view, &addresses[0])["down_for"], 0);
}

#[test]
fn an_upgrade_made_elsewhere_is_marked_and_is_not_repeated() {
    let redis = Redis::start();
    let proxy = with_admin(&[redis.address()]).upgrades(false).start();
    let dashboard = Dashboard::start(&[proxy.address()], &[]);
    let session = dashboard.log_in(PASSWORD);
    session.view_when("the proxy is up", |view| view["proxies"][0]["generation"] == 1);
    let order = json!({ "proxy": 0, "generation": 1 });
    session.call("POST /api/rollback", order.clone()).assert_refusal(409, "no previous generation");

    proxy.upgrade();
    session.call("POST /api/upgrade", order).assert_refusal(409, "no longer runs generation 1");
    let view = session.view_when("it is marked", |view| view["series"]["marks"][0].is_object());
    let (mark, status) = (&view["series"]["marks"][0], proxy.status());
    assert_eq!((&mark["kind"], &mark["generation"]), (&json!("upgrade"), &json!(2)));
    assert_eq!(mark["pause_us"], status["last_upgrade_pause_us"]);
    assert_eq!(status["logic_generation"], 2);
}
