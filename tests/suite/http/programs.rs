//! Upstash's own clients and curl, against a proxy that is upgraded all the time.

use std::fs::{self, File};
use std::process::Command;

use respool_tests::Cluster;
use respool_tests::artifacts::workspace;
use respool_tests::process::{Process, program};

use super::*;

/// Runs a program that must succeed. Returns what it printed.
#[track_caller]
fn run(proxy: &Proxy, command: &mut Command, meanwhile: impl FnOnce(&mut Process)) -> String {
    let path = proxy.dir.path().join("output");
    let output = File::create(&path).unwrap();
    command.env("no_proxy", "*").stdout(output.try_clone().unwrap()).stderr(output);
    let mut process = Process::spawn(command);
    meanwhile(&mut process);
    let status = process.wait();
    let printed = fs::read_to_string(path).unwrap();
    assert!(status.success(), "the program ended with {status}:\n{printed}");
    printed
}

fn generation(proxy: &Proxy) -> u64 {
    proxy.status()["logic_generation"].as_u64().unwrap()
}

fn check_client(mut command: Command, script: &str) {
    let cluster = Cluster::start();
    let tenant = "[tenants.app]\npassword = 'secret'\nnamespace = 'app'\nscripts = 'trusted'\n\
        compression = { codec = 'snappy', keys = ['big'] }";
    let proxy = proxy_to(&cluster.addresses(), tenant).upgrades(true).start();
    command.arg(workspace().join("tests/clients").join(script));
    command.env("UPSTASH_REDIS_REST_URL", format!("http://{}", proxy.addresses[1]));
    command.env("UPSTASH_REDIS_REST_TOKEN", "app:secret");
    // The program ends by counting in `n`, until it finds the key `stop`.
    let printed = run(&proxy, &mut command, |process| {
        let mut client = rest(&proxy);
        wait_until("it counts", || {
            process.exit_status().is_some() || client.get("/exists/n").result() == 1
        });
        let wanted = generation(&proxy) + 10;
        wait_until("the proxy is upgraded", || generation(&proxy) >= wanted);
        client.get("/set/stop/1").result();
    });
    assert_eq!(printed.lines().last(), Some("passed"), "{printed}");
    proxy.assert_no_buffers();
}

#[test]
fn upstash_redis_for_python() {
    let mut python = Command::new(program("python3"));
    python.env("PYTHONPATH", workspace().join("target/tools/python"));
    python.env("PYTHONDONTWRITEBYTECODE", "1").env_remove("PYTHONOPTIMIZE");
    check_client(python, "python/use_upstash.py");
}

#[test]
fn upstash_redis_for_javascript() {
    let mut node = Command::new(program("node"));
    node.env("NODE_PATH", workspace().join("target/tools/javascript/node_modules"));
    check_client(node, "javascript/use-upstash.js");
}

#[test]
fn curl() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()], APP).upgrades(true).start();
    let curl = |path: &str, options: &[&str]| {
        let mut command = Command::new(program("curl"));
        command.args(["-q", "-sS", "-H", "Authorization: Bearer app:secret"]).args(options);
        command.arg(format!("http://{}{path}", proxy.addresses[1]));
        run(&proxy, command.current_dir(&proxy.dir), |_| {})
    };
    assert_eq!(curl("", &["-d", r#"["SET","k","v"]"#]), r#"{"result":"OK"}"#);
    assert_eq!(curl("/get/k", &["--http1.0"]), r#"{"result":"v"}"#);
    assert!(curl("/incr/k", &["-w", "%{http_code}"]).ends_with(r#"out of range"}400"#));

    // Large enough for curl to wait for 100 Continue.
    let bytes: Vec<_> = (0..3_000_000_u32).map(|n| (n % 251) as u8).collect();
    fs::write(proxy.dir.path().join("value"), &bytes).unwrap();
    for (key, framing) in [("whole", "Accept: */*"), ("chunked", "Transfer-Encoding: chunked")] {
        let options = ["--data-binary", "@value", "-H", framing];
        assert_eq!(curl(&format!("/set/{key}?EX=100"), &options), r#"{"result":"OK"}"#);
        assert!(redis.client().run(&format!("GET app:{key}")).bytes() == bytes);
    }

    let (first, mut done) = (generation(&proxy), 0);
    wait_until("upgrades have come between the requests", || {
        // The fragment is not sent. It only makes curl ask 200 times, on one connection.
        let printed = curl("/incr/n#[1-200]", &["-w", "%{num_connects}"]);
        let line = |n| format!(r#"{{"result":{}}}{}"#, done + n, u8::from(n == 1));
        assert_eq!(printed, (1..=200).map(line).collect::<String>());
        done += 200;
        generation(&proxy) >= first + 5
    });
}
