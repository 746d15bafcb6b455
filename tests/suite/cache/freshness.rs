//! What is served is never older than promised.

use super::*;

#[test]
fn a_write_made_on_the_backend_becomes_visible() {
    let cluster = Cluster::start();
    let proxy = caching(&cluster.addresses()).start();
    let direct = Proxy::to(&cluster.addresses()).start();
    let (mut client, mut writer) = (proxy.client(), direct.client());
    for key in ["hot:a", "hot:b", "hot:c", "hot:d"] {
        let get = format!("GET {key}");
        for (write, expected) in [
            ("SET K 1", "1"),
            ("APPEND K 2", "12"),
            ("DEL K", "nil"),
            ("SET K 3", "3"),
            ("FLUSHALL", "nil"),
        ] {
            warm(&mut client, &get, || cluster.calls("get"));
            writer.run(&write.replace('K', key));
            wait_until("the write is seen", || client.run(&get) == expected);
        }
    }
}

#[test]
fn a_client_reads_its_own_writes_while_others_fill_the_cache() {
    let redis = Redis::start();
    let proxy = caching(&[redis.address()]).workers(1).plugins(&["trial"]).start();
    let mut client = proxy.client();
    warm(&mut client, "GET hot:n", || redis.calls("get"));
    let writes: [&[&str]; 5] = [
        &["INCR hot:n"],
        &["MULTI", "INCR hot:n", "EXEC"],
        &["EVAL redis.call('INCR','hot:n') 0"],
        &["TRIAL.CHAIN hot:n 1"],
        &["COPY hot:n other REPLACE", "INCR other", "RENAME other hot:n"],
    ];
    let done = std::sync::atomic::AtomicBool::new(false);
    let seen: Vec<_> = std::thread::scope(|scope| {
        for mut reader in [proxy.client(), proxy.resp3_client()] {
            let done = &done;
            scope.spawn(move || {
                while !done.load(std::sync::atomic::Ordering::Relaxed) {
                    reader.run("GET hot:n");
                }
            });
        }
        let round = |round: usize| {
            let write = writes[round % writes.len()];
            let mut replies = match round % 2 {
                0 => client.pipeline(&[write, &["GET hot:n"]].concat()),
                _ => [client.pipeline(write), client.pipeline(&["GET hot:n"])].concat(),
            };
            replies.pop().unwrap().to_string()
        };
        let seen = (0..300).map(round).collect();
        done.store(true, std::sync::atomic::Ordering::Relaxed);
        seen
    });
    assert_eq!(seen, (1..=300).map(|n| n.to_string()).collect::<Vec<_>>());
}

#[test]
fn a_key_is_not_served_past_its_expiry() {
    let redis = Redis::start_with(respool_tests::Flavor::Redis, &["--enable-debug-command", "yes"]);
    let proxy = caching(&[redis.address()]).start();
    let (mut client, mut backend) = (proxy.client(), redis.client());
    // Redis now reports an expiry only when someone touches the key.
    backend.ok("DEBUG SET-ACTIVE-EXPIRE 0");
    warm(&mut client, "GET hot:other", || redis.calls("get"));
    backend.ok("SET hot:k v PX 300");
    wait_until("the key has expired", || client.run("GET hot:k").is_nil());
}

#[test]
fn max_age_bounds_what_redis_does_not_report() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(&CACHE.replace("1h", "300ms")).start();
    let (mut client, mut backend) = (proxy.client(), redis.client());
    backend.ok("SET hot:k v");
    warm(&mut client, "GET hot:k", || redis.calls("get"));
    backend.ok("SWAPDB 0 1");
    wait_until("the reply has aged", || client.run("GET hot:k").is_nil());
}

#[test]
fn it_is_emptied_when_the_tracking_link_is_lost_and_works_without_one() {
    let redis = Redis::start();
    let proxy = caching(&[redis.address()]).workers(1).start();
    let (mut client, mut backend) = (proxy.client(), redis.client());
    backend.ok("SET hot:k old");
    warm(&mut client, "GET hot:k", || redis.calls("get"));

    let list = backend.run("CLIENT LIST");
    let tracker = list.text().lines().find(|line| line.contains("flags=tB")).unwrap();
    let id = tracker.split(['=', ' ']).nth(1).unwrap();
    backend.pipeline(&[
        "MULTI",
        &format!("CLIENT KILL ID {id}"),
        "ACL SETUSER default -client|tracking",
        "SET hot:k new",
        "EXEC",
    ]);
    proxy.wait_for_log("refuses to track");
    assert_eq!(client.run("GET hot:k"), "new");
    assert_eq!(proxy.resp3_client().run("GET hot:k"), "new");

    backend.ok("ACL SETUSER default +@all");
    warm(&mut client, "GET hot:k", || redis.calls("get"));
    assert_eq!(client.run("GET hot:k"), "new");
}

#[test]
fn nothing_is_served_for_a_backend_that_has_gone_silent() {
    let redis = Redis::start();
    let proxy = caching(&[redis.address()]).start();
    proxy.edit_config("'30s'", "'2s'");
    proxy.reload().unwrap();
    let mut client = proxy.client();
    warm(&mut client, "GET hot:k", || redis.calls("get"));
    redis.process.signal(Signal::SIGSTOP);
    wait_until("reads fail", || client.run("GET hot:k").to_string().contains("UNAVAILABLE"));
    redis.process.signal(Signal::SIGCONT);
}

#[test]
fn a_cached_key_follows_its_slot() {
    let cluster = Cluster::start();
    let proxy = caching(&cluster.addresses()).start();
    let mut client = proxy.client();
    // The tag b is on the first node.
    client.ok("SET hot:{b}1 old");
    for key in ["hot:{b}1", "hot:{b}missing"] {
        warm(&mut client, &format!("GET {key}"), || cluster.calls("get"));
    }
    cluster.move_slot(respool_tests::slot_of("b"), 0, 1);
    cluster.nodes[1].client().ok("MSET hot:{b}1 new hot:{b}missing new");
    for key in ["hot:{b}missing", "hot:{b}1"] {
        wait_until("the write is seen", || client.run(&format!("GET {key}")) == "new");
    }
}

/// Redis does not report SWAPDB, so only the proxy's own note of the write can make it visible.
#[test]
fn a_write_over_http_is_seen_by_the_next_request_on_any_connection() {
    let redis = Redis::start();
    let listeners = "[[listener]]\naddress = '127.0.0.1:0'\nprotocol = 'http'";
    let proxy = caching(&[redis.address()]).listeners(listeners).start();
    let mut connections =
        [(); 4].map(|()| respool_tests::HttpClient::connect(proxy.address()).token("any"));
    redis.client().ok("SET hot:k v");
    for connection in &mut connections {
        wait_until("the read is cached", || {
            let before = redis.calls("get");
            connection.get("/get/hot:k").result() == "v" && redis.calls("get") == before
        });
    }
    assert_eq!(connections[0].get("/swapdb/0/1").result(), "OK");
    assert!(connections.iter_mut().rev().all(|it| it.get("/get/hot:k").result().is_null()));
}

#[test]
fn a_cached_key_is_read_from_the_primary_even_while_the_cache_stands_aside() {
    let primary = Redis::start();
    let replica = primary.start_replica();
    primary.client().ok("ACL SETUSER default -client|tracking");
    let pool = format!(
        "read_from = 'replica'\nkind = 'sharded'\ngroups = [{{ name = 'a', slots = '0-16383', nodes = {:?} }}]",
        [primary.address(), replica.address()]
    );
    let proxy = Proxy::builder().config(&format!("[pools.main]\n{pool}")).config(CACHE).start();
    let mut client = proxy.client();
    wait_until("the replica serves reads", || {
        client.run("GET cold").is_nil() && replica.calls("get") > 0
    });
    let before = replica.calls("get");
    assert!((0..50).all(|_| client.run("GET hot:k").is_nil()));
    assert_eq!(replica.calls("get"), before);
}
