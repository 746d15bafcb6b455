//! The counts equal what was sent.

use std::collections::BTreeMap;

use respool_tests::{Client, Cluster, Flavor, Proxy, Redis, encode, wait_until};

use super::{ADMIN, Page, log_in, tenant};

/// Runs commands, and keeps its own count of each, of its errors, and of the bytes.
struct Counting {
    client: Client,
    requests: BTreeMap<&'static str, u64>,
    errors: BTreeMap<(&'static str, String), u64>,
    request_bytes: usize,
}

impl Counting {
    fn send(&mut self, command: &'static str, line: &str) {
        *self.requests.entry(command).or_default() += 1;
        self.request_bytes += encode(&line.split(' ').collect::<Vec<_>>()).len();
        self.client.send(line);
    }

    fn pipeline(&mut self, lines: &[(&'static str, &str)]) {
        lines.iter().for_each(|(command, line)| self.send(command, line));
        for (command, _) in lines {
            if let Some(error) = self.client.read().to_string().strip_prefix('-') {
                let code = error.split(' ').next().unwrap().into();
                *self.errors.entry((command, code)).or_default() += 1;
            }
        }
    }
}

#[rustfmt::skip]
const EVERY_KIND: &[(&str, &str)] = &[
    ("set", "SET a 1"), ("ping", "PING"), ("get", "get a"), ("lpush", "LPUSH a x"),
    ("get", "GET"), ("(unknown)", "NOSUCH a"), ("client", "CLIENT NOSUCH"), ("save", "SAVE"),
    ("client|setname", "CLIENT SETNAME me"), ("mset", "MSET a 1 b 2 c 3"), ("mget", "MGET a b c"),
    ("rename", "RENAME a b"), ("scan", "SCAN 0"), ("keys", "KEYS *"), ("dbsize", "DBSIZE"),
    ("multi", "MULTI"), ("incr", "INCR n"), ("echo", "ECHO x"), ("exec", "EXEC"),
    ("multi", "MULTI"), ("get", "GET"), ("exec", "EXEC"),
    ("watch", "WATCH n"), ("multi", "MULTI"), ("incr", "INCR n"), ("exec", "EXEC"),
    ("blpop", "BLPOP none 0.01"), ("wait", "WAIT 0 0"), ("info", "INFO"),
    ("publish", "PUBLISH news x"), ("client|list", "CLIENT LIST"), ("select", "SELECT 99"),
    ("subscribe", "SUBSCRIBE news"), ("get", "GET a"), ("unsubscribe", "UNSUBSCRIBE news"),
    ("del", "DEL a b c"), ("flushall", "FLUSHALL"),
];

fn check_every_kind(proxy: &Proxy, client: Client, name: &str) {
    let (requests, errors) = Default::default();
    let mut own = Counting { client, requests, errors, request_bytes: 0 };
    for _ in 0..3 {
        own.pipeline(EVERY_KIND);
        own.send("client|reply", "CLIENT REPLY OFF");
        own.send("set", "SET a 1");
        own.send("mget", "MGET a b");
        for (command, line, code) in [("lpush", "LPUSH a x", "WRONGTYPE"), ("get", "GET", "ERR")] {
            own.send(command, line);
            *own.errors.entry((command, code.into())).or_default() += 1;
        }
        own.pipeline(&[("client|reply", "CLIENT REPLY ON")]);
        proxy.upgrade();
    }
    let page = Page::read(&mut log_in(proxy, "admin"));
    // The admin's own AUTH was sent as `default`.
    let logins = page.sum(&format!("requests_total tenant={name} command=auth"));
    let of = |metric: &str| format!("{metric} tenant={name}");
    for (command, &count) in &own.requests {
        page.expect(&[(&format!("{} command={command}", of("requests_total")), count)]);
        let timed = if ["blpop", "wait"].contains(command) { 0 } else { count };
        page.expect(&[(&format!("command_duration_seconds_count command={command}"), timed)]);
    }
    for ((command, code), &count) in &own.errors {
        page.expect(&[(&format!("{} command={command} code={code}", of("errors_total")), count)]);
    }
    let login_bytes = logins * encode(&["AUTH", "admin", "secret-of-admin"]).len() as u64;
    page.expect(&[
        (&of("requests_total"), own.requests.values().sum::<u64>() + logins),
        (&of("errors_total"), own.errors.values().sum()),
        (&of("tenant_request_bytes_total"), own.request_bytes as u64 + login_bytes),
        ("errors_total code=EXECABORT", 3),
        ("errors_total code=CROSSSLOT", 3),
    ]);
    proxy.assert_no_buffers();
}

#[test]
fn every_kind_of_command_counts_once() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).config(ADMIN).start();
    check_every_kind(&proxy, proxy.client(), "default");

    // Its commands are rewritten, and followed by requests of the proxy's own.
    let app = tenant("app", "max_ttl = '1h'\ncompression = { codec = 'lz4' }");
    let proxy = Proxy::to(&cluster.addresses()).config(ADMIN).config(&app).start();
    check_every_kind(&proxy, log_in(&proxy, "app"), "app");
}

#[test]
fn all_workers_and_generations_add_up() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).workers(4).upgrades(true).start();
    proxy.client().ok("SET k value");
    std::thread::scope(|scope| {
        for mut client in [(); 4].map(|()| proxy.client()) {
            scope.spawn(move || (0..100).for_each(|_| _ = client.pipeline(&["GET k"; 50])));
        }
    });
    let (sent, request, reply) = (20_000, encode(&["GET", "k"]).len() as u64, 11);
    let set = encode(&["SET", "k", "value"]).len() as u64;
    let page = Page::read(&mut proxy.client());
    page.expect(&[
        ("requests_total command=get", sent),
        ("command_duration_seconds_bucket command=get le=+Inf", sent),
        ("command_request_bytes_total command=get", sent * request),
        ("command_reply_bytes_total command=get", sent * reply),
        (&format!("backend_requests_total pool=main backend={}", redis.address()), sent + 1),
        ("backend_duration_seconds_count", sent + 1),
        ("backend_request_bytes_total", sent * request + set),
        ("backend_reply_bytes_total", sent * reply + 5),
        ("connections_accepted_total", 6),
    ]);
    assert_eq!(page.samples("requests_total command=get").len(), 1);
}

#[test]
fn a_command_in_flight_keeps_its_series_when_the_tenants_change() {
    let redis = Redis::start();
    let tenants = tenant("b", "") + &tenant("c", "");
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN).config(&tenants).start();
    let (mut admin, mut c, mut direct) =
        (log_in(&proxy, "admin"), log_in(&proxy, "c"), redis.client());
    log_in(&proxy, "b").ok("SET k v");
    c.ok("SET k v");
    direct.ok("CLIENT PAUSE 60000 WRITE");
    c.send("LPUSH k x");
    Page::when(&mut admin, "requests_total tenant=c command=lpush", |count| count == 1);

    // `c` moves from the second place in the list to the third.
    proxy.edit_config("[tenants.b]", &format!("{}[tenants.a2]", tenant("a", "")));
    proxy.edit_config("namespace = 'b'", "namespace = 'a2'");
    proxy.reload().unwrap();
    proxy.upgrade();
    direct.ok("CLIENT UNPAUSE");
    c.read().assert_error(&["WRONGTYPE"]);
    log_in(&proxy, "a").run("GET k");
    Page::read(&mut admin).expect(&[
        ("errors_total", 1),
        ("errors_total tenant=c command=lpush code=WRONGTYPE", 1),
        ("tenant_duration_seconds_count tenant=c", 2),
        ("requests_total tenant=a", 1),
        ("requests_total tenant=b", 1),
    ]);
}

#[test]
fn a_blocked_client_and_a_subscriber_are_counted() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let (mut admin, mut blocked, mut subscriber) = (proxy.client(), proxy.client(), proxy.client());
    blocked.send("BLPOP jobs 0");
    wait_until("it blocks", || redis.info("blocked_clients") == "1");
    Page::read(&mut admin).expect(&[("requests_total command=blpop", 1)]);
    subscriber.run("SUBSCRIBE news");
    admin.pipeline(&["RPUSH jobs x", "PUBLISH news hello"]);
    assert_eq!([blocked.read(), subscriber.read()], ["[jobs, x]", "[message, news, hello]"]);
    let confirmation = "*3\r\n$9\r\nsubscribe\r\n$4\r\nnews\r\n:1\r\n".len();
    let message = encode(&["message", "news", "hello"]).len();
    Page::read(&mut admin).expect(&[
        ("command_reply_bytes_total command=blpop", encode(&["jobs", "x"]).len() as u64),
        ("command_duration_seconds_count command=blpop", 0),
        ("command_reply_bytes_total command=subscribe", (confirmation + message) as u64),
        ("requests_total command=subscribe", 1),
        ("backend_requests_total", 3),
        ("backend_duration_seconds_count", 2),
    ]);
}

#[test]
fn a_newer_servers_commands_have_their_names_and_made_up_ones_have_none() {
    let valkey = Redis::start_with(Flavor::Valkey, &[]);
    let proxy = Proxy::to(&[valkey.address()]).start();
    let mut client = proxy.client();
    client.pipeline(&["HSET h f v", "HEXPIRE h 100 FIELDS 1 f", "hExpire h 100 FIELDS 1 f"]);
    client.pipeline(&(0..500).map(|n| format!("made-up-{n}\"}}")).collect::<Vec<_>>());
    let page = Page::read(&mut client);
    page.expect(&[("requests_total command=hexpire", 2), ("errors_total command=(unknown)", 500)]);
    assert_eq!(page.samples("requests_total").len(), 4);
}

#[test]
fn a_plugins_command_counts_once_even_if_it_leaves_the_table_on_the_way() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).plugins(&["hello", "trial"]).start();
    let (mut admin, mut client, mut direct) = (proxy.client(), proxy.client(), redis.client());
    client.pipeline(&["HELLO.GREET ada", "RPUSH list x"]);
    direct.ok("CLIENT PAUSE 60000 WRITE");
    client.send("HELLO.GREET list");
    Page::when(&mut admin, "requests_total command=hello.greet", |count| count == 2);
    admin.ok("PROXY PLUGIN UNLOAD hello");
    direct.ok("CLIENT UNPAUSE");
    assert!(client.read().is_error());
    Page::read(&mut admin).expect(&[
        ("command_duration_seconds_count command=hello.greet", 2),
        ("errors_total command=hello.greet", 1),
        ("errors_total", 1),
        ("requests_total command=incr", 0),
        ("backend_requests_total", 3),
    ]);
    proxy.assert_no_buffers();
}
