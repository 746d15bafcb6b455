//! SLOWLOG, as the proxy sees it.

use respool_tests::{Client, Cluster, Proxy, Redis, Value, encode, wait_until};

use super::{ADMIN, Page, log_in, tenant};

const ONE_MS: &str = "[metrics]\nslow_time = '1ms'";

/// Runs the commands while the servers hold all clients up. Returns their replies.
fn slowly(servers: &[Redis], client: &mut Client, lines: &[&str]) -> Vec<Value> {
    let pause_ms = std::iter::successors(Some(20), |ms| Some(ms * 2)).take(9);
    for ms in pause_ms {
        client.ok("SLOWLOG RESET");
        servers.iter().for_each(|it| it.client().ok(&format!("CLIENT PAUSE {ms}")));
        let replies = client.pipeline(lines);
        // On a busy machine the pause may be over before the proxy has read them.
        if client.run("SLOWLOG LEN").integer() > 0 {
            return replies;
        }
    }
    panic!("{lines:?} was never slow");
}

/// The words of each entry, oldest first.
fn logged(client: &mut Client) -> Vec<String> {
    client.run("SLOWLOG GET -1").items().iter().rev().map(|it| it.items()[3].to_string()).collect()
}

#[test]
fn an_entry_has_the_shape_that_redis_gives_it() {
    let redis = [Redis::start()];
    let proxy = Proxy::to(&[redis[0].address()]).config(ONE_MS).start();
    let mut client = proxy.client();
    client.ok("CLIENT SETNAME me");
    let line = format!("RPUSH list {}{}", "x".repeat(200), " y".repeat(40));
    slowly(&redis, &mut client, &[&line]);
    proxy.upgrade();
    let log = proxy.client().run("SLOWLOG GET");
    let [entry] = log.items() else { panic!("{log}") };
    let [_, ended_s, duration_us, words, address, name] = entry.items() else { panic!("{log}") };
    let now_s = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs() as i64;
    assert!((now_s - 600..=now_s).contains(&ended_s.integer()) && duration_us.integer() >= 1000);
    assert!(client.run("CLIENT INFO").text().contains(&format!(" addr={address} ")));
    assert_eq!(*name, "me");

    let mut direct = redis[0].client();
    direct.ok("CONFIG SET slowlog-log-slower-than 0");
    direct.run(&line);
    let real = direct.run("SLOWLOG GET -1");
    let mut real = real.items().iter().map(|it| &it.items()[3]);
    assert_eq!(Some(words), real.find(|words| words.items()[0] == "RPUSH"));
    for line in
        ["SLOWLOG GET -2", "SLOWLOG GET x", "SLOWLOG GET 0", "SLOWLOG LEN 1", "SLOWLOG RESET"]
    {
        assert_eq!(client.run(line), direct.run(line), "{line}");
    }
    assert_eq!(client.run("SLOWLOG LEN"), "0");
}

#[test]
fn a_tenant_sees_its_own_commands_in_its_own_terms() {
    let cluster = Cluster::start();
    let tenants = tenant("app", "compression = { codec = 'lz4' }") + &tenant("other", "");
    let builder = Proxy::to(&cluster.addresses()).config(ONE_MS).config(ADMIN);
    let proxy = builder.config(&tenants).start();
    let [mut app, mut other, mut admin] = ["app", "other", "admin"].map(|it| log_in(&proxy, it));
    let big = format!("SET k {}", "x".repeat(1000));
    let many = format!("MGET{}", (0..600).map(|n| format!(" {n}")).collect::<String>());
    for (lines, start) in [
        (&["GET k"][..], "[GET, k]"),
        (&["STRLEN k"], "[STRLEN, k]"),
        (&["MGET a b c"], "[MGET, a, b, c]"),
        (&[&many], "[MGET, 0, 1, 2,"),
        (&["KEYS k*"], "[KEYS, k*]"),
        (&["PUBLISH news x"], "[PUBLISH, news, x]"),
        (&["MULTI", "INCR n", "EXEC"], "[EXEC]"),
        (&[&big], "[SET, k, ("),
    ] {
        slowly(&cluster.nodes, &mut app, lines);
        let log = logged(&mut app);
        assert!(log.len() == 1 && log[0].starts_with(start), "{log:?} after {lines:?}");
    }
    assert_eq!([other.run("SLOWLOG LEN"), other.run("SLOWLOG GET")], ["0", "[]"]);
    other.ok("SLOWLOG RESET");
    assert_eq!(app.run("SLOWLOG LEN"), "1");
    app.ok("SLOWLOG RESET");
    let all = admin.run("SLOWLOG GET -1");
    assert!(all.items().len() >= 8 && all.items().iter().all(|it| it.items()[5] == "app"), "{all}");
    assert!(all.to_string().contains("29, ... (570 more arguments)]"), "{all}");
    assert_eq!(other.run("LATENCY HISTOGRAM get mget"), "[]");
    assert!(app.run("LATENCY HISTOGRAM GET")["get"]["calls"].integer() >= 1);
    proxy.assert_no_buffers();
}

#[test]
fn no_password_and_no_blocking_command_is_logged() {
    let redis = [Redis::start()];
    let proxy = Proxy::to(&[redis[0].address()]).config(ONE_MS).config(ADMIN).start();
    let mut client = proxy.client();
    #[rustfmt::skip]
    slowly(&redis, &mut client, &[
        "CONFIG GET secret-1", "COMMAND GETKEYS MIGRATE h 1 k 0 1 AUTH secret-2",
        "AUTH admin secret-of-admin", "HELLO 2 AUTH admin secret-of-admin",
        "MULTI", "AUTH admin secret-of-admin", "GET k", "EXEC",
        "CONFIG SET requirepass secret-3", "ACL SETUSER u >secret-4", "BLPOP none 0.05",
    ]);
    let log = logged(&mut client).join(" ");
    assert!(
        log.contains("(redacted)") && !log.contains("secret") && !log.contains("BLPOP"),
        "{log}"
    );
}

#[test]
fn a_flood_is_counted_in_full_and_logged_in_part() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(ONE_MS).start();
    let mut admin = proxy.client();
    redis.client().ok("CLIENT PAUSE 60000 WRITE");
    let mut clients = [(); 30].map(|()| proxy.client());
    clients.iter_mut().for_each(|it| it.write(&encode(&["INCR", "n"]).repeat(100)));
    Page::when(&mut admin, "requests_total command=incr", |count| count == 3000);
    let sent = std::time::Instant::now();
    wait_until("they are slow", || sent.elapsed().as_millis() > 2);
    redis.client().ok("CLIENT UNPAUSE");
    Page::when(&mut admin, "command_slow_requests_total command=incr", |count| count == 3000);
    let log = admin.run("SLOWLOG GET -1");
    assert!((128..2000).contains(&log.items().len()), "{}", log.items().len());
    assert!(log.items().is_sorted_by(|a, b| a.items()[0].integer() > b.items()[0].integer()));
    assert_eq!(admin.run("SLOWLOG GET").items().len(), 10);
}
