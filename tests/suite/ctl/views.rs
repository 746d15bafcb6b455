//! The commands that only look.

use respool_tests::{CountingLoad, encode};

use super::*;

/// It would clear a terminal, and is not UTF-8.
const NASTY: &[u8] = b"\x1b[2J\r\n\xc2\x9b\xff";
const SHOWN: &str = r"\x1b[2J\x0d\x0a\xc2\x9b\xff";

#[test]
fn status_tells_health_by_its_exit_code() {
    let mut redis = Redis::start();
    let proxy = guarded(&redis).config("[tenants.shop]\npassword = 'x'\nquota = '1GiB'").start();
    let status = ctl(&[&proxy], &["status", "--json"]).exits(0).json();
    assert_eq!(status[0]["proxy"], proxy.address());
    assert_eq!(status[0]["result"]["process_id"], proxy.process.id());
    ctl(&[&proxy], &["status"]).exits(0).says(&[proxy.address(), "1 of 1 up"]);
    ctl(&[&proxy], &["nodes"]).exits(0).says(&["main", &redis.address(), "up"]);
    ctl(&[&proxy], &["tenants"]).exits(0).says(&["shop", "1.0 GiB"]);

    let (_port, absent) = nowhere();
    let partly =
        run(&mut ctl_at(&[&absent, proxy.address()], &["status", "--json"])).exits(3).json();
    assert!(partly[0]["error"].is_string() && partly[1]["result"]["workers"] == 2, "{partly}");

    redis.process.kill();
    let found = eventually("status finds the outage", || {
        Some(ctl(&[&proxy], &["status"])).filter(|run| run.code == Some(5))
    });
    found.says(&[&redis.address(), "is down"]);
}

#[test]
fn hot_big_and_slow_keys_reach_no_terminal_as_they_are() {
    let redis = Redis::start();
    let proxy = guarded(&redis).start();
    let mut client = proxy.client();
    client.call(&[b"SET", NASTY, &[b'x'; 1 << 20]]);
    let slow = "local t = redis.call('TIME') repeat local n = redis.call('TIME') \
                until (n[1] - t[1]) * 1e6 + n[2] - t[2] > 5e4";
    client.call(&[b"EVAL", slow.as_bytes(), b"1", NASTY]);
    ctl(&[&proxy], &["slowlog"]).exits(0).says(&["EVAL", SHOWN]);
    for (list, word) in [("hotkeys", "%"), ("bigkeys", "1.0 MiB")] {
        let listed = eventually(&format!("{list} has the key"), || {
            client.write(&encode(&[b"STRLEN", NASTY]).repeat(500));
            (0..500).for_each(|_| drop(client.read()));
            Some(ctl(&[&proxy], &[list]).exits(0)).filter(|listed| listed.out.contains(SHOWN))
        });
        listed.says(&[word, SHOWN]);
    }
    let hot = ctl(&[&proxy], &["hotkeys", "--json"]).json();
    assert_eq!(hot[0]["result"][0]["key"], SHOWN);
    assert!(hot[0]["result"][0]["share"].as_f64().unwrap() > 0.5, "{hot}");
}

#[test]
fn top_adds_up_the_proxies() {
    let redis = Redis::start();
    let [a, b] = [(); 2].map(|()| guarded(&redis).workers(1).start());
    let load = CountingLoad::start(vec![a.client(), b.client()], &["n"]);
    let rate = |row: &Json| row["requests_per_second"].as_f64().unwrap();
    let frame = eventually("both are busy in one frame", || {
        let frames = ctl(&[&a, &b], &["top", "--json", "-n", "2", "-i", "100ms"]).exits(0).out;
        assert_eq!(frames.lines().count(), 2);
        let frame: Json = serde_json::from_str(frames.lines().last().unwrap()).unwrap();
        (0..2).all(|proxy| rate(&frame["proxies"][proxy]) > 100.0).then_some(frame)
    });
    let total = |table: &str| frame[table].as_array().unwrap().iter().map(rate).sum::<f64>();
    assert!((total("commands") / total("proxies") - 1.0).abs() < 1e-6, "{frame}");
    assert!((total("tenants") / total("proxies") - 1.0).abs() < 1e-6, "{frame}");
    assert_eq!(frame["backends"][0]["backend"], redis.address());
    let busiest = &frame["commands"][0];
    assert!(busiest["p99_us"].as_u64().unwrap() >= busiest["p50_us"].as_u64().unwrap());
    assert!(busiest["request_bytes_per_second"].as_f64().unwrap() > rate(busiest), "{busiest}");
    load.finish();
}

#[test]
fn top_outlives_a_proxy_and_gives_the_terminal_back() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut terminal = Terminal::run(&format!("top -i 50ms --proxy {}", proxy.address()));
    terminal.wait_for("REQ/S");
    let mut client = proxy.client();
    wait_until("the command is shown", || {
        client.run("STRLEN k");
        terminal.shown().contains("strlen")
    });
    proxy.process.signal(Signal::SIGTERM);
    terminal.wait_for("Connection refused");
    terminal.press("\x03");
    assert!(terminal.process.wait().success());
    terminal.wait_for("\x1b[?25h\x1b[?1049l");
}

#[test]
fn bash_completes_commands() {
    let script = run(&mut respoolctl(&["completions", "bash"])).exits(0).out;
    let complete = "COMP_WORDS=(respoolctl ro) COMP_CWORD=1; _respoolctl respoolctl ro respoolctl";
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, format!("{script}\n{complete}; echo \"${{COMPREPLY[*]}}\"")).unwrap();
    assert_eq!(run(Command::new("bash").arg(file.path())).out, "rollback\n");
}
