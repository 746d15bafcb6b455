//! What other sites, and requests that make no sense, get from the dashboard.

use respool_tests::Redis;
use respool_tests::process::Signal;
use serde_json::json;

use super::{Dashboard, JSON, PASSWORD, with_admin};

#[test]
fn only_the_page_itself_can_order_an_upgrade() {
    let redis = Redis::start();
    let proxy = with_admin(&[redis.address()]).upgrades(false).start();
    let dashboard = Dashboard::start(&[proxy.address()], &["--allow-host", "ops.example"]);
    let session = dashboard.log_in(PASSWORD);
    let (token, order) = (session.header.as_str(), r#"{"proxy":0,"generation":1}"#);
    let cookie = format!("Cookie: {}", token.rsplit(' ').next().unwrap());

    for (headers, status, words) in [
        (&[JSON][..], 401, "Log in"),
        (&[JSON, "Authorization: Bearer "], 401, "Log in"),
        (&[JSON, &token[..token.len() - 1]], 401, "Log in"),
        (&[JSON, &cookie], 401, "Log in"),
        (&[JSON, token, "Origin: http://other.example"], 403, "another site"),
        (&[JSON, token, "Origin: http://127.0.0.1:1"], 403, "another site"),
        (&[JSON, token, "Origin: null"], 403, "another site"),
        (&[JSON, token, "Sec-Fetch-Site: same-site"], 403, "another site"),
        (
            &[JSON, token, "Host: other.example", "Origin: http://other.example"],
            421,
            "--allow-host",
        ),
        (&["Content-Type: text/plain", token], 415, "application/json"),
    ] {
        for line in ["POST /api/upgrade", "POST /api/rollback"] {
            dashboard.request(line, headers, order).assert_refusal(status, words);
        }
    }
    assert_eq!(dashboard.request("GET /api/upgrade", &[token], order).status, 405);
    dashboard.request("GET /api/view/60", &[], "").assert_refusal(401, "Log in");
    dashboard.request("GET /", &["Host: other.example"], "").assert_refusal(421, "--allow-host");
    let preflight =
        dashboard.request("OPTIONS /api/upgrade", &["Origin: http://other.example"], "");
    assert!(preflight.status == 403 && !preflight.head.contains("access-control"), "{preflight:?}");
    assert_eq!(proxy.status()["logic_generation"], 1);

    let behind_tls = [JSON, token, "Host: ops.example", "Origin: https://ops.example"];
    assert_eq!(dashboard.request("POST /api/upgrade", &behind_tls, order).json()["generation"], 2);
}

#[test]
fn bad_requests_are_named_and_every_answer_carries_the_policy() {
    let redis = Redis::start();
    let proxy = with_admin(&[redis.address()]).start();
    let mut dashboard = Dashboard::start(&[proxy.address()], &[]);
    let session = dashboard.log_in(PASSWORD);

    for (response, status, words) in [
        (dashboard.request("GET /", &["Sec-Fetch-Site: cross-site"], ""), 200, "Admin password"),
        (dashboard.request("GET /../Cargo.toml", &[], ""), 404, "no such page"),
        (dashboard.request("POST /api/session", &[JSON], "{"), 400, "a password"),
        (dashboard.try_login(&"x".repeat(33_000)), 413, "32 KiB"),
        (session.call("GET /api/view/61", json!({})), 404, "time span"),
        (session.call("GET /api/view/60/1", json!({})), 404, "no such proxy"),
        (session.call("POST /api/upgrade", json!({ "proxy": 0 })), 400, "its generation"),
        (session.call("POST /api/rollback", json!({ "proxy": 7, "generation": 1 })), 404, "proxy"),
    ] {
        response.assert_refusal(status, words);
        for part in ["default-src 'none'", "frame-ancestors 'none'", "nosniff", "no-store"] {
            assert!(response.head.contains(part), "{response:?}");
        }
    }
    dashboard.process.signal(Signal::SIGTERM);
    assert!(dashboard.process.wait().success());
}

#[test]
fn flags_that_cannot_work_are_explained() {
    let redis = Redis::start();
    let address = redis.address();
    let complaint = |flags: &[&str]| {
        let output = Dashboard::command(&[&address]).args(flags).output().unwrap();
        assert!(!output.status.success());
        String::from_utf8(output.stderr).unwrap()
    };
    assert!(complaint(&["--listen", &address]).contains("another address with --listen"));
    assert!(complaint(&["--allow-host", "*.example"]).contains("expected a host name"));
    let help = Dashboard::command(&[&address]).arg("--help").output().unwrap().stdout;
    assert!(String::from_utf8(help).unwrap().contains("[default: 127.0.0.1:7390]"));
}
