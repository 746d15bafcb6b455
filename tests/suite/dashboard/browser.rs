//! The page in Chromium. `tests/browser/dashboard.js` drives it, and prints a line whenever the
//! servers have to do something or be checked. It goes on when it reads one.

use std::fs;
use std::io::{BufRead, BufReader, Write, pipe};
use std::process::Command;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use respool_tests::artifacts::{self, workspace};
use respool_tests::process::{Process, program};
use respool_tests::{Cluster, Proxy};
use serde_json::json;
use tempfile::TempDir;

use super::{Dashboard, PASSWORD, tenant, with_admin};

const KEY: &str = "<script>window.injected=1</script>";
const LIBRARY: &str = "<img src=x onerror=window.injected=1>.so";
const CONFIG: &str = "[tenants.orders]\npassword = 'orders-secret'\nnamespace = 'orders'\n\
    rate_limit = 5000\nquota = '1GiB'\nscripts = 'trusted'";
const SLOW_SCRIPT: &str = "local function now() local t = redis.call('TIME') \
    return t[1] * 1e6 + t[2] end local start = now() while now() - start < 30000 do end return 1";

/// Steady traffic until the sender is dropped. Every reply is checked, through every swap.
fn keep_counting(proxy: &Proxy) -> (mpsc::Sender<()>, std::thread::JoinHandle<()>) {
    let (mut client, (stop, stopped)) = (tenant(proxy, "orders"), mpsc::channel());
    client.ok("CLIENT SETNAME <b>bold</b>");
    assert_eq!(client.call(&["EVAL", SLOW_SCRIPT, "1", KEY]).integer(), 1);
    let thread = std::thread::spawn(move || {
        let mut count = 0;
        while stopped.recv_timeout(Duration::from_millis(50)) == Err(RecvTimeoutError::Timeout) {
            for reply in client.pipeline(&vec![format!("INCR {KEY}"); 20]) {
                count += 1;
                assert_eq!(reply.integer(), count);
            }
        }
    });
    (stop, thread)
}

#[test]
fn an_operator_watches_upgrades_and_rolls_back() {
    let tools = workspace().join("target/tools");
    assert!(tools.join("browser/installed").is_file(), "scripts/test installs Playwright");
    let cluster = Cluster::start();
    let start = || with_admin(&cluster.addresses()).config(CONFIG).upgrades(false).start();
    let mut proxies = vec![start(), start()];
    for proxy in &mut proxies {
        proxy.install(LIBRARY, &[fs::read(artifacts::logic()).unwrap(), vec![0]].concat());
        proxy.expects_errors = true;
    }
    let addresses: Vec<_> = proxies.iter().map(Proxy::address).collect();
    let mut dashboard = Dashboard::start(&addresses, &[]);
    tenant(&proxies[1], "orders").call(&["SET", &format!("{KEY}big"), &"x".repeat(100_000)]);
    let (stop, traffic) = keep_counting(&proxies[0]);

    let setup = json!({
        "chromium": program("chromium"), "origin": format!("http://{}", dashboard.address),
        "password": PASSWORD, "proxies": addresses, "key": KEY, "library": LIBRARY,
    });
    let (home, (requests, to_us), (from_us, mut answers)) =
        (TempDir::new().unwrap(), pipe().unwrap(), pipe().unwrap());
    let mut command = Command::new(program("node"));
    command.arg(workspace().join("tests/browser/dashboard.js")).stdin(from_us).stdout(to_us);
    command.env("SETUP", setup.to_string()).env("NODE_PATH", tools.join("browser/node_modules"));
    command.env("XDG_CACHE_HOME", home.path()).env("XDG_CONFIG_HOME", home.path());
    if tools.join("fonts/fonts.conf").is_file() {
        command.env("FONTCONFIG_FILE", tools.join("fonts/fonts.conf"));
    }
    let mut script = Process::spawn(&mut command);
    // It holds the pipe's other end.
    drop(command);

    let mut said = Vec::new();
    for line in BufReader::new(requests).lines().map(Result::unwrap) {
        match line.as_str() {
            "stop the second proxy" => drop(proxies.pop()),
            "stop the dashboard" => dashboard.process.kill(),
            _ => {}
        }
        let generations: Vec<_> =
            proxies.iter().map(|it| it.status()["logic_generation"].take()).collect();
        let _ = writeln!(answers, "{}", json!(generations));
        said.push(line);
    }
    assert!(script.wait().success(), "{}", said.join("\n"));
    assert_eq!(said.last().unwrap(), "passed");
    drop(stop);
    traffic.join().unwrap();
}
