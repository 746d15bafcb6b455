//! Token buckets. Those that a test drains refill so slowly that its speed does not matter.

use std::time::{Duration, Instant};

use respool_tests::{Client, Proxy, Redis, Value, wait_until};

use super::{log_in, one_server, set, tenant};

fn is_limited(reply: &Value) -> bool {
    reply.to_string().starts_with("-RATELIMITED")
}

/// Sends this many INCRs, and returns how many ran.
fn admitted(client: &mut Client, count: usize) -> usize {
    let replies = client.pipeline(&vec!["INCR n"; count]);
    assert!(replies.iter().all(|it| is_limited(it) || !it.is_error()), "{replies:?}");
    replies.iter().filter(|it| !it.is_error()).count()
}

#[test]
fn a_thousand_a_second_are_admitted_beyond_the_burst() {
    const BURST: usize = 5000;
    let (redis, proxy) = one_server(&format!("rate_limit = 1000\nrate_burst = {BURST}"));
    let mut clients: Vec<_> = (0..32).map(|_| log_in(&proxy, "app")).collect();
    assert_eq!(clients[0].run("GET n"), "nil");
    let (start, mut total) = (Instant::now(), 0);
    // It ends on an empty bucket, just after a quick round, so that no tokens are left uncounted.
    let elapsed = loop {
        let round = Instant::now();
        clients.iter_mut().for_each(|it| it.write(&b"INCR n\r\n".repeat(10)));
        let replies = clients.iter_mut().flat_map(|it| [(); 10].map(|()| it.read()));
        let ran = replies.filter(|it| !is_limited(it)).count();
        total += ran;
        let (elapsed, emptied) = (start.elapsed(), ran < 10 * clients.len());
        if emptied && elapsed > Duration::from_secs(4).max(round.elapsed() * 50) {
            break elapsed;
        }
        assert!(elapsed < respool_tests::process::PATIENCE, "the bucket never ran dry");
    };
    let share = (total as f64 - BURST as f64) / (elapsed.as_secs_f64() * 1000.0);
    println!("admitted {share:.4} of the rate over {elapsed:.1?}");
    assert!((0.95..=1.05).contains(&share), "{share}");
    assert_eq!(redis.client().run("GET app:n").text(), total.to_string());
}

#[test]
fn no_upgrade_or_reload_refills_a_bucket() {
    let (_redis, proxy) = one_server("rate_limit = 1\nrate_burst = 500");
    let start = Instant::now();
    let mut total = admitted(&mut log_in(&proxy, "app"), 600);
    assert!(total >= 500);
    proxy.upgrade();
    total += admitted(&mut log_in(&proxy, "app"), 600);
    proxy.edit_config("rate_burst = 500", "rate_burst = 500\nmax_keys = 9");
    proxy.reload().unwrap();
    total += admitted(&mut log_in(&proxy, "app"), 600);
    assert!(total <= 501 + start.elapsed().as_secs() as usize, "{total}");

    // The old limit would take 500 seconds to refill it.
    proxy.edit_config("rate_limit = 1\n", "rate_limit = 10000\n");
    proxy.reload().unwrap();
    let mut client = log_in(&proxy, "app");
    wait_until("the higher limit applies", || admitted(&mut client, 100) == 100);
}

#[test]
fn a_transaction_that_goes_over_the_limit_does_not_run_at_all() {
    let (redis, proxy) = one_server("rate_limit = 1\nrate_burst = 150");
    let mut client = log_in(&proxy, "app");
    let block = |count| [vec!["MULTI"], vec!["INCR n"; count], vec!["EXEC"]].concat();
    let replies = client.pipeline(&[block(100), block(300)].concat());
    assert_eq!(replies[101].items().len(), 100);
    assert!(replies[103] == "QUEUED" && replies.iter().any(is_limited));
    replies.last().unwrap().assert_error(&["EXECABORT"]);
    assert_eq!(redis.client().run("GET app:n"), "100");
}

#[test]
fn commands_that_change_the_connection_are_never_limited() {
    let redis = Redis::start();
    let limit = "rate_limit = 1\nrate_burst = 1";
    let app = tenant("app", &format!("{limit}\nbyte_limit = 1"));
    let proxy = Proxy::to(&[redis.address()]).config(limit).config(&app).start();
    let mut client = log_in(&proxy, "app");
    assert!(admitted(&mut client, 100) < 100);
    let lines = ["SELECT 1", "WATCH k", "MULTI", "EXEC", "MULTI", "DISCARD", "SELECT 0"];
    for reply in client.pipeline(&lines.repeat(10)) {
        assert!(!reply.is_error(), "{reply}");
    }
}

#[test]
fn the_byte_limit_counts_requests_and_replies() {
    let redis = Redis::start();
    let limited = |name| tenant(name, "byte_limit = 10\nbyte_burst = 100000");
    let tenants = [limited("writer"), limited("reader"), tenant("free", "")].concat();
    let proxy = Proxy::to(&[redis.address()]).config(&tenants).start();
    let value = "x".repeat(30_000);
    set(&mut redis.client(), "reader:k", value.as_bytes());
    for (name, line) in [("writer", format!("SET k {value}")), ("reader", "GET k".into())] {
        let mut client = log_in(&proxy, name);
        // The fourth starts within the burst, and ends in debt.
        (0..4).for_each(|_| assert!(!client.run(&line).is_error(), "{name}"));
        client.run(&line).assert_error(&["RATELIMITED", "byte_limit"]);
        proxy.upgrade();
        log_in(&proxy, name).run("GET k").assert_error(&["RATELIMITED", "byte_limit"]);
    }
    assert_eq!(admitted(&mut log_in(&proxy, "free"), 100), 100);
}

#[test]
fn a_pools_limit_covers_all_its_clients_with_or_without_tenants() {
    let redis = Redis::start();
    for tenants in [String::new(), tenant("one", "") + &tenant("two", "")] {
        let proxy = Proxy::to(&[redis.address()]).config("rate_limit = 1\nrate_burst = 300");
        let proxy = proxy.config(&tenants).start();
        let connect = |name| if tenants.is_empty() { proxy.client() } else { log_in(&proxy, name) };
        let (mut one, mut two, start) = (connect("one"), connect("two"), Instant::now());
        assert_eq!(admitted(&mut one, 200), 200);
        proxy.upgrade();
        proxy.reload().unwrap();
        let rest = admitted(&mut two, 300);
        assert!((100..=101 + start.elapsed().as_secs() as usize).contains(&rest), "{rest}");
        one.pipeline(&["GET n"; 100])[99].assert_error(&["RATELIMITED", "pool"]);
    }
}
