//! The push to Open-Falcon, against a mock of its agent.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{TcpListener, TcpStream};

use respool_tests::process::PATIENCE;
use respool_tests::{Proxy, Redis, eventually};
use serde_json::{Value as Json, json};

use super::{ADMIN, Page, log_in, tenant};

const OK: &[u8] = b"HTTP/1.1 200 OK\r\nContent-Length: 7\r\n\r\nsuccess";

struct Agent(TcpListener);

impl Agent {
    fn start() -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        listener.set_nonblocking(true).unwrap();
        Self(listener)
    }

    fn config(&self) -> String {
        let address = self.0.local_addr().unwrap();
        format!("[metrics.falcon]\nurl = 'http://{address}/v1/push'\ninterval = '1s'\n")
    }

    /// The next push, not answered yet.
    fn take(&self) -> (TcpStream, Vec<Json>) {
        let (stream, _) = eventually("the proxy pushes", || self.0.accept().ok());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut reader = BufReader::new(stream);
        let lines = reader.by_ref().lines().map(Result::unwrap);
        let head: Vec<_> = lines.take_while(|line| !line.is_empty()).collect();
        assert_eq!(head[0], "POST /v1/push HTTP/1.1");
        assert!(head.contains(&format!("Host: {}", self.0.local_addr().unwrap())), "{head:?}");
        let length = head.iter().find_map(|line| line.strip_prefix("Content-Length: "));
        let mut body = vec![0; length.unwrap().parse().unwrap()];
        reader.read_exact(&mut body).unwrap();
        (reader.into_inner(), serde_json::from_slice(&body).unwrap())
    }

    /// Accepts pushes until one has an item with this metric and these tags that is as wanted.
    fn wait_for(&self, metric: &str, tags: &str, wanted: fn(f64) -> bool) -> Vec<Json> {
        eventually(metric, || {
            let (mut stream, items) = self.take();
            let _ = stream.write_all(OK);
            value(&items, metric, tags).is_some_and(wanted).then_some(items)
        })
    }
}

fn value(items: &[Json], metric: &str, tags: &str) -> Option<f64> {
    items.iter().find(|it| it["metric"] == metric && it["tags"] == tags)?["value"].as_f64()
}

#[test]
fn each_push_covers_its_own_interval() {
    let (redis, agent) = (Redis::start(), Agent::start());
    let falcon = agent.config() + "endpoint = 'proxy-1'\ntags = { zone = 'a' }";
    let proxy = Proxy::to(&[redis.address()]).config(&tenant("app", "")).config(&falcon).start();
    let mut client = log_in(&proxy, "app");
    client.ok("SET k v");
    agent.wait_for("respool.rate", "zone=a", |rate| rate == 0.0);
    // One turn takes all of these in and answers them, so no push falls between them.
    client.pipeline(&["PING", "PING", "PING", "GET"].repeat(25));
    proxy.upgrade();
    let own = "tenant=app,zone=a";
    let items = agent.wait_for("respool.tenant.errors", own, |rate| rate > 0.0);
    let get = |metric| value(&items, &format!("respool.tenant.{metric}"), own).unwrap();
    assert!(get("rate") <= 100.0 && (get("rate") / get("errors") - 4.0).abs() < 0.1, "{items:?}");
    assert!(0.0 < get("p50_ms") && get("p50_ms") < get("p99_ms") && get("p99_ms") < get("p999_ms"));
    let backend = format!("backend={},pool=main,zone=a", redis.address());
    assert!(value(&items, "respool.backend.rate", &backend).is_some(), "{items:?}");
    let now_s = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    for item in &items {
        let fixed = json!([item["endpoint"], item["step"], item["counterType"]]);
        assert_eq!(fixed, json!(["proxy-1", 1, "GAUGE"]));
        assert!((now_s - 600..=now_s).contains(&item["timestamp"].as_u64().unwrap()));
    }
    let idle = agent.wait_for("respool.tenant.rate", own, |rate| rate == 0.0);
    assert_eq!(value(&idle, "respool.tenant.p99_ms", own), None);
}

#[test]
fn an_agent_that_misbehaves_costs_only_its_pushes() {
    let (redis, agent) = (Redis::start(), Agent::start());
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN).config(&agent.config()).start();
    let mut admin = log_in(&proxy, "admin");
    for answer in ["HTTP/1.1 500 Broken\r\n\r\n", "+OK\r\n", ""] {
        let _ = agent.take().0.write_all(answer.as_bytes());
    }
    let (mut unanswered, items) = agent.take();
    let hostname = std::fs::read_to_string("/proc/sys/kernel/hostname").unwrap();
    assert_eq!(items[0]["endpoint"], hostname.trim());
    admin.ok("SET k v");
    assert_eq!(unanswered.read(&mut [0]).unwrap_or(0), 0);
    Page::when(&mut admin, "falcon_pushes_total result=failed", |count| count >= 4);
    assert_eq!(proxy.log().matches("cannot push to Open-Falcon").count(), 1);
    eventually("a push succeeds", || {
        let _ = agent.take().0.write_all(OK);
        (Page::read(&mut admin).sum("falcon_pushes_total result=ok") > 0).then_some(())
    });
}

#[test]
fn bad_settings_are_refused_with_their_cause() {
    let (redis, agent) = (Redis::start(), Agent::start());
    let proxy = Proxy::to(&[redis.address()]).config(&agent.config()).start();
    for (good, bad, cause) in [
        ("http://", "https://", "needs tls = true"),
        ("http://", "http://user:hidden@", "cannot have a user"),
        ("'1s'", "'1500ms'", "whole seconds"),
        ("interval", "tags = { a = 'b,c' }\ninterval", "comma"),
        ("interval", "tags = { tenant = 'b' }\ninterval", "sets this tag itself"),
    ] {
        proxy.edit_config(good, bad);
        let error = proxy.reload().unwrap_err();
        assert!(error.contains(cause) && !error.contains("hidden"), "{error}");
        proxy.edit_config(bad, good);
    }
}
