//! Tenants against their limits, backends in trouble, and the process.

use nix::sys::signal::Signal;
use respool_tests::{Cluster, Proxy, Redis, slot_of};

use super::{ADMIN, Page, log_in, tenant};

#[test]
fn a_tenants_usage_stands_beside_its_limits() {
    let redis = Redis::start();
    let limits = "rate_limit = 7\nbyte_limit = '1MiB'\nquota = '1GiB'\nmax_connections = 5\n\
                  keys = ['open:*']\ncompression = { codec = 'lz4' }";
    let tenants = tenant("app", limits) + &tenant("free", "");
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN).config(&tenants).start();
    let (mut admin, mut app) = (log_in(&proxy, "admin"), log_in(&proxy, "app"));
    app.ok(&format!("SET open:k {}", "x".repeat(5000)));
    app.run("GET closed").assert_error(&["NOPERM"]);
    let limited = app.pipeline(&["EXISTS open:k"; 100]).iter().filter(|it| it.is_error()).count();
    proxy.client().pipeline(&["GET k", "AUTH app wrong"]);
    let mut direct = redis.client();
    let stored = direct.run("RANDOMKEY");
    let packed = direct.call(&["STRLEN", stored.text()]).integer() as u64;

    assert!(limited > 0);
    let page = Page::when(&mut admin, "tenant_memory_bytes tenant=app", |bytes| bytes > packed);
    page.expect(&[
        ("tenant_rate_limit", 7),
        ("tenant_byte_limit tenant=app", 1 << 20),
        ("tenant_quota_bytes tenant=app", 1 << 30),
        ("tenant_max_connections", 5),
        ("tenant_connections tenant=app", 1),
        ("errors_total tenant=app code=RATELIMITED", limited as u64),
        ("errors_total tenant=app code=NOPERM", 1),
        ("errors_total tenant=(none) command=get code=NOAUTH", 1),
        ("errors_total tenant=(none) command=auth code=WRONGPASS", 1),
        ("denials_total event=denied reason=key", 1),
        ("denials_total event=login_failed", 1),
        ("compression_input_bytes_total tenant=app", 5000),
        ("compression_output_bytes_total tenant=app", packed),
    ]);
    assert_eq!(page.samples("tenant_connections tenant=free"), [0.0]);
    for command in ["PROXY METRICS", "PROXY HOTKEYS", "PROXY BIGKEYS"] {
        log_in(&proxy, "free").run(command).assert_error(&["NOPERM"]);
    }
}

#[test]
fn redirects_count_against_the_backend_and_not_the_client() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).config("refresh = '1h'").workers(1).start();
    let (mut client, slot) = (proxy.client(), slot_of("b"));
    client.ok("SET b 1");
    cluster.begin_move(slot, 0, 1);
    cluster.move_key("b", 0, 1);
    assert_eq!(client.run("GET b"), "1");
    cluster.finish_move(slot, 0, 1);
    assert_eq!(client.run("GET b"), "1");
    let page = Page::read(&mut client);
    let old = |metric: &str| format!("{metric} backend={}", cluster.addresses()[0]);
    // The proxy may have read the new map by itself.
    let moved = page.sum(&old("backend_redirects_total kind=moved"));
    page.expect(&[
        (&old("backend_redirects_total kind=ask"), 1),
        (&old("backend_retries_total"), 1 + moved),
        ("backend_requests_total", 4 + moved),
        ("requests_total command=get", 2),
        ("command_duration_seconds_count command=get", 2),
        ("backend_errors_total", 0),
        ("errors_total", 0),
        ("backend_up role=primary", 3),
        ("pool_ready pool=main", 1),
    ]);
}

#[test]
fn a_backend_that_stalls_and_dies() {
    let mut redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("timeout = '1s'").workers(1).start();
    let mut client = proxy.client();
    respool_tests::wait_until("it serves", || client.run("SET k v") == "OK");
    client.run("LPUSH k v").assert_error(&["WRONGTYPE"]);
    let before = Page::read(&mut client).sum("backend_timeouts_total");
    redis.process.signal(Signal::SIGSTOP);
    client.run("INCR n").assert_error(&["UNCERTAIN"]);
    Page::read(&mut client).expect(&[
        ("backend_errors_total", 1),
        ("backend_timeouts_total", before + 1),
        ("errors_total command=incr code=UNCERTAIN", 1),
        ("command_duration_seconds_bucket command=incr le=0.5", 0),
        ("command_duration_seconds_count command=incr", 1),
        ("backend_up", 0),
        ("pool_ready", 0),
    ]);
    redis.process.kill();
    Page::when(&mut client, "backend_link_failures_total", |count| count > 0);
    redis.restart();
    Page::when(&mut client, "backend_up", |up| up == 1).expect(&[("pool_ready", 1)]);
}

#[test]
fn swaps_and_the_process() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()]).upgrades(false).start();
    proxy.expects_errors = true;
    let mut admin = proxy.client();
    let lines = ["UPGRADE", "UPGRADE", "PROXY ROLLBACK", "PROXY ROLLBACK", "UPGRADE missing.so"];
    admin.pipeline(&lines);
    admin.ok("PROXY RELOAD");
    let page = Page::when(&mut admin, "swaps_total", |count| count == 6);
    let status = proxy.status();
    page.expect(&[
        ("swaps_total kind=upgrade result=ok", 2),
        ("swaps_total kind=upgrade result=refused", 1),
        ("swaps_total kind=rollback result=ok", 1),
        ("swaps_total kind=rollback result=refused", 1),
        ("swaps_total kind=reload result=ok", 1),
        ("generation", 2),
        ("connections", 1),
        ("workers", 2),
        (&format!("info sha256={}", status["logic_sha256"].as_str().unwrap()), 1),
        ("requests_total command=upgrade", 3),
        ("tenant_slow_requests_total", 0),
    ]);
    let pause_s = status["last_upgrade_pause_us"].as_f64().unwrap() / 1e6;
    assert_eq!(page.samples("last_upgrade_pause_seconds"), [pause_s]);
    assert_eq!(page.samples("panics_total"), [0.0]);
    assert!(page.sum("process_resident_memory_bytes") > 1 << 20);
    assert!(page.samples("process_cpu_seconds_total")[0] > 0.0);
    let now_s = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs();
    assert!((now_s - 3600..=now_s).contains(&page.sum("process_start_time_seconds")));
}

#[test]
fn a_thousand_tenants_stay_within_the_bound_on_series() {
    let redis = Redis::start();
    let names: Vec<_> = (0..1000).map(|n| format!("t{n}")).collect();
    let tenants: String = names.iter().map(|name| tenant(name, "")).collect();
    let builder = Proxy::to(&[redis.address()]).config(ADMIN).config(&tenants);
    let proxy = builder.upgrades(false).start();
    let (mut admin, mut client) = (log_in(&proxy, "admin"), proxy.client());
    #[rustfmt::skip]
    let refused = [
        "GET", "SET", "DEL", "TTL", "INCR", "DECR", "HGET", "HSET", "HDEL", "LPOP", "RPOP", "LLEN",
        "SADD", "SREM", "SPOP", "ZADD", "ZREM", "TYPE",
    ];
    admin.run("PROXY METRICS");
    for name in &names {
        client.pipeline(&[&[&*format!("AUTH {name} secret-of-{name}")], &refused[..]].concat());
    }
    proxy.upgrade();
    let page = Page::read(&mut admin);
    page.expect(&[("requests_total", 19_003), ("errors_total", 18_000)]);
    let overflowed = page.samples("requests_total command=(other)").len();
    assert_eq!(page.samples("requests_total").len() - overflowed, 16_384);
    page.expect(&[("requests_total tenant=t999 command=(other)", 18)]);
}
