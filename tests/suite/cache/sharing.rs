//! What the cache saves, and who shares it.

use super::*;

#[test]
fn a_hot_read_costs_the_backend_nearly_nothing() {
    let redis = Redis::start();
    // An upgrade empties the cache.
    let proxy = caching(&[redis.address()]).upgrades(false).start();
    let mut client = proxy.client();
    client.ok("MSET hot:k v cold:k v");
    for (line, reply) in [("GET hot:k", "v"), ("GET hot:missing", "nil")] {
        wait_until("a thousand reads make no call", || {
            let before = redis.calls("get");
            assert!(client.pipeline(&[line; 1000]).iter().all(|it| *it == reply));
            redis.calls("get") == before
        });
    }
    let before = redis.calls("get");
    client.pipeline(&["GET cold:k"; 100]);
    client.pipeline(&["WATCH other", "GET hot:k", "MULTI", "GET hot:k", "EXEC"]);
    assert_eq!(redis.calls("get") - before, 102);
}

#[test]
fn concurrent_misses_make_one_request_and_survive_an_upgrade() {
    let redis = Redis::start();
    let proxy = caching(&[redis.address()]).workers(1).upgrades(false).start();
    let mut clients: Vec<_> = (0..20).map(|_| proxy.client()).collect();
    redis.client().run("HSET hot:h f v");
    wait_until("the misses are shared", || {
        warm(&mut clients[0], "GET hot:other", || redis.calls("get"));
        let before = redis.calls("hget");
        redis.process.signal(Signal::SIGSTOP);
        clients.iter_mut().for_each(|client| client.write(b"HGET hot:h f\r\nHGET hot:h f\r\n"));
        wait_until("all are taken in", || proxy.status()["held_buffers"] == 40);
        proxy.upgrade();
        redis.process.signal(Signal::SIGCONT);
        assert!(clients.iter_mut().all(|client| client.read() == "v" && client.read() == "v"));
        // After a second of silence the cache stands aside, so a slow machine needs another try.
        redis.calls("hget") - before == 1
    });
    proxy.assert_no_buffers();
}

#[test]
fn each_protocol_database_and_tenant_gets_its_own_reply() {
    let redis = Redis::start();
    let tenant = |name: &str| {
        format!(
            "[tenants.{name}]\npassword = 'pw'\nnamespace = '{name}'\ncompression = {{ codec = 'zstd' }}\n\
             cache = {{ keys = ['hot:*', 'hot:h'] }}\nkeys = ['hot:[hk]']"
        )
    };
    let proxy =
        Proxy::to(&[redis.address()]).workers(1).config(&tenant("a")).config(&tenant("b")).start();
    let logins =
        ["HELLO 2 AUTH a pw", "HELLO 3 AUTH a pw", "HELLO 2 AUTH b pw", "HELLO 2 AUTH a pw"];
    let mut clients = logins.map(|login| {
        let mut client = proxy.client();
        client.run(login);
        client
    });
    clients[3].ok("SELECT 1");
    let values = ["a", "a", "b", "one"].map(|word| word.repeat(1000));
    for (client, value) in clients.iter_mut().zip(&values) {
        client.pipeline(&[format!("SET hot:k {value}"), "HSET hot:h f v".into()]);
    }
    for _ in 0..2 {
        for (index, (client, value)) in clients.iter_mut().zip(&values).enumerate() {
            warm(client, "GET hot:k", || redis.calls("get"));
            let replies = client.pipeline(&["STRLEN hot:k", "GET hot:k", "GET hot:k"]);
            assert!(
                replies[0].integer() == value.len() as i64
                    && replies[1].text() == value
                    && replies[2] == replies[1]
            );
            warm(client, "HGETALL hot:h", || redis.calls("hgetall"));
            client.send("HGETALL hot:h");
            assert_eq!(client.read_bytes(18)[0], if index == 1 { b'%' } else { b'*' });
            client.run("GET hot:h").assert_error(&["WRONGTYPE"]);
            client.run("GET hot:forbidden").assert_error(&["NOPERM"]);
        }
    }
}

#[test]
fn it_keeps_to_its_size() {
    let redis = Redis::start();
    let proxy =
        caching(&[redis.address()]).config("max_size = '64KiB'").workers(1).upgrades(false).start();
    let (mut client, value) = (proxy.client(), "x".repeat(1000));
    client.pipeline(&(0..500).map(|n| format!("SET hot:{n} {value}")).collect::<Vec<_>>());
    warm(&mut client, "GET hot:0", || redis.calls("get"));
    let reads: Vec<_> = (0..500).map(|n| format!("GET hot:{n}")).collect();
    client.pipeline(&reads);
    let before = redis.calls("get");
    assert!(reads.iter().rev().all(|read| client.run(read).text() == value));
    assert!(redis.calls("get") - before > 500 - 64);
}

#[test]
fn a_reload_changes_the_patterns_and_a_bad_table_is_refused() {
    let redis = Redis::start();
    let mut proxy = caching(&[redis.address()]).start();
    proxy.expects_errors = true;
    let mut client = proxy.client();
    warm(&mut client, "GET hot:k", || redis.calls("get"));
    proxy.edit_config("'hot:*'", "");
    assert!(proxy.reload().unwrap_err().contains("a cache has 1 to 64 patterns"));
    proxy.edit_config("keys = []", "keys = ['*:warm']");
    proxy.reload().unwrap();
    warm(&mut client, "GET k:warm", || redis.calls("get"));
    redis.client().ok("SET k:warm v");
    wait_until("the write is seen", || client.run("GET k:warm") == "v");

    proxy.edit_config("[cache]", "[tenants.a]\npassword = 'pw'\n[cache]");
    assert!(proxy.reload().unwrap_err().contains("with tenants, give each its own"));
    proxy.edit_config("[cache]\nkeys = ['*:warm']\nmax_age = '1h'", "");
    proxy.reload().unwrap();
    wait_until("the tracking links are closed", || redis.info("tracking_clients") == "0");
}

#[test]
fn the_metrics_count_hits_misses_invalidations_and_bytes() {
    let redis = Redis::start();
    let proxy = caching(&[redis.address()]).upgrades(false).start();
    let (mut client, mut admin) = (proxy.client(), proxy.client());
    let mut metric = |name: &str| -> u64 {
        let (page, start) =
            (admin.run("PROXY METRICS"), format!("respool_cache_{name}{{tenant=\"default\"}} "));
        page.text().lines().find_map(|line| line.strip_prefix(&start)).unwrap().parse().unwrap()
    };
    warm(&mut client, "GET hot:k", || redis.calls("get"));
    let before = metric("hits_total") + metric("misses_total");
    client.pipeline(&["GET hot:k", "GET hot:k", "GET hot:new", "GET cold"]);
    assert_eq!(metric("hits_total") + metric("misses_total"), before + 3);
    assert!(metric("hits_total") > 0 && metric("misses_total") >= redis.calls("get") - 1);
    redis.client().ok("SET hot:k v");
    wait_until("the change is counted", || {
        metric("invalidations_total") == 1 && metric("bytes") > 0
    });
    proxy.upgrade();
    wait_until("the emptied cache is counted", || metric("bytes") == 0);
}

#[test]
fn a_rush_on_a_large_key_stays_within_the_memory_limit() {
    let redis = Redis::start();
    let limits = "[limits]\nmemory = '32MiB'\nclient_output = '16MiB'";
    let proxy = caching(&[redis.address()]).config(limits).workers(1).start();
    let value = "x".repeat(1 << 20);
    redis.client().call(&["SET", "hot:big", &value]);
    let mut clients: Vec<_> = (0..60).map(|_| proxy.client()).collect();
    warm(&mut clients[0], "GET hot:other", || redis.calls("get"));
    // First as misses that share a fill, and then as hits.
    for frozen in [&redis.process, &proxy.process] {
        frozen.signal(Signal::SIGSTOP);
        clients.iter_mut().for_each(|client| client.send("GET hot:big"));
        frozen.signal(Signal::SIGCONT);
        std::thread::scope(|scope| {
            for client in &mut clients {
                scope.spawn(|| assert!(client.read().bytes() == value.as_bytes()));
            }
        });
    }
    // Hits behind a command that is not answered have to wait too.
    let replies = clients[0].pipeline(&[&["GET cold"][..], &["GET hot:big"; 40]].concat());
    assert!(replies[1..].iter().all(|reply| reply.bytes() == value.as_bytes()));
}
