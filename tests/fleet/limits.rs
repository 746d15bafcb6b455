//! Rate limits for all proxies together.

use std::time::{Duration, Instant};

use respool_tests::process::Signal;
use respool_tests::{Client, Proxy, Redis, wait_until};

const RATE: f64 = 200.0;

fn proxy(data: &Redis, buckets: &Redis) -> Proxy {
    let config = format!(
        "[pools.buckets]\nnodes = ['{}']\n[fleet_limits]\npool = 'buckets'\n[tenants.shop]\npassword = 'pw'\n\
         pool = 'main'\nrate_limit = {RATE}\nrate_burst = 200\nrate_scope = 'fleet'",
        buckets.address()
    );
    Proxy::to(&[data.address()]).config(&config).start()
}

/// Each client asks for as many as its weight in each round. Returns what each was let do a second,
/// once the burst is used up.
fn rates(clients: &mut [(Client, usize)]) -> Vec<f64> {
    let mut round = || {
        let admitted = |(client, weight): &mut (Client, usize)| {
            let replies = client.pipeline(&vec!["GET k"; *weight]);
            assert!(
                replies.iter().all(|it| *it == "nil" || it.to_string().starts_with("-RATELIMITED"))
            );
            replies.iter().filter(|it| !it.is_error()).count()
        };
        Vec::from_iter(clients.iter_mut().map(admitted))
    };
    let mut run_for = |time| {
        let (start, mut totals) = (Instant::now(), round());
        while start.elapsed() < time {
            totals.iter_mut().zip(round()).for_each(|(total, more)| *total += more);
            std::thread::sleep(Duration::from_millis(10));
        }
        Vec::from_iter(totals.into_iter().map(|total| total as f64 / start.elapsed().as_secs_f64()))
    };
    run_for(Duration::from_secs(1));
    run_for(Duration::from_secs(4))
}

/// A busy machine can make any one stretch miss, by starving the clients or Redis.
#[track_caller]
fn holds(clients: &mut [(Client, usize)], shares: &[f64]) {
    wait_until("the proxies hold the limit", || {
        let rates = rates(clients);
        eprintln!("admitted a second: {rates:?}");
        let total = rates.iter().sum::<f64>() / (RATE * shares.iter().sum::<f64>());
        (0.9..1.1).contains(&total)
            && rates.iter().zip(shares).all(|(rate, share)| (rate / RATE - share).abs() < 0.1)
    });
}

#[test]
fn two_proxies_hold_one_limit_together_and_each_its_share_without_redis() {
    let (data, buckets) = (Redis::start(), Redis::start());
    let proxies = [proxy(&data, &buckets), proxy(&data, &buckets)];
    let client = |at: usize, weight| {
        let mut client = proxies[at].client();
        client.ok("AUTH shop pw");
        (client, weight)
    };
    holds(&mut [client(0, 90), client(1, 30)], &[0.75, 0.25]);
    holds(&mut [client(1, 50)], &[1.0]);
    buckets.process.signal(Signal::SIGSTOP);
    holds(&mut [client(0, 90), client(1, 30)], &[0.5, 0.5]);
    proxies[0].wait_for_log("keeping to a local share");
    buckets.process.signal(Signal::SIGCONT);
    let mut busy = client(0, 50).0;
    wait_until("it leases again", || {
        busy.pipeline(&["GET k"; 50]).len() == 50
            && proxies[0].log().contains("leased from Redis again")
    });
}

#[test]
fn a_scope_needs_a_limit_and_a_pool_for_the_count() {
    let server = Redis::start();
    let mut proxy = Proxy::to(&[server.address()]).config("#more").start();
    proxy.expects_errors = true;
    let mut last = "#more";
    for (config, cause) in [
        ("rate_scope = 'fleet'", "rate_scope needs rate_limit"),
        (
            "rate_scope = 'fleet'\nrate_limit = 5",
            "pool/main has rate_scope = \"fleet\"; name the pool",
        ),
        (
            "rate_scope = 'fleet'\nrate_limit = 5\n[fleet_limits]\npool = 'other'",
            "no pool of this name",
        ),
        ("[fleet_limits]\npool = 'main'", "no rate limit has rate_scope"),
    ] {
        proxy.edit_config(std::mem::replace(&mut last, config), config);
        let refusal = proxy.reload().unwrap_err();
        assert!(refusal.contains(cause), "{refusal}");
    }
    proxy.edit_config(last, "rate_scope = 'fleet'\nrate_limit = 1\n[fleet_limits]\npool = 'main'");
    proxy.reload().unwrap();
    let replies = proxy.client().pipeline(&["GET k"; 20]);
    assert_eq!(
        [&replies[0], &replies[19]].map(ToString::to_string),
        ["nil", "-RATELIMITED the pool is over its rate_limit"]
    );
}
