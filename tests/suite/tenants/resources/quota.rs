//! The estimate of a tenant's memory, and what happens beyond its quota.

use respool_tests::process::eventually;
use respool_tests::{Proxy, Redis, wait_until};

use super::{log_in, tenant, transaction};

const ADMIN: &str = "[admin]\npassword = 'secret-of-admin'";

#[test]
fn the_estimate_is_within_15_percent_for_a_tenth_of_200000_keys() {
    let redis = Redis::start();
    let mut direct = redis.client();
    direct.ok("DEBUG POPULATE 180000 other 50");
    // Sizes from 20 to 1,019 bytes.
    let fill = "local sum = 0 for i = 1, 20000 do \
        redis.call('SET', 'app:' .. i, string.rep('x', 20 + i * 7919 % 1000)) \
        sum = sum + redis.call('MEMORY', 'USAGE', 'app:' .. i) end return sum";
    let exact = direct.call(&["EVAL", fill, "0"]).integer() as f64;
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN);
    let proxy = proxy.config(&tenant("app", "quota = '1GiB'")).start();

    wait_until("a window of keys is sampled", || redis.calls("scan") > 30);
    let report = log_in(&proxy, "admin").run("PROXY TENANTS");
    let own = log_in(&proxy, "app").run("INFO memory");
    let estimates =
        [report.items()[0]["used_memory"].to_string(), own.info_field("used_memory").into()];
    for estimate in estimates {
        let error = estimate.parse::<f64>().unwrap() / exact - 1.0;
        println!("the estimate is off by {:+.1}%", error * 100.0);
        assert!(error.abs() < 0.15, "{estimate} for {exact}");
    }
}

#[test]
fn over_quota_only_writes_that_add_data_fail() {
    let redis = Redis::start();
    let limited = |name| tenant(name, "quota = '100KiB'\nscripts = 'trusted'");
    let proxy = Proxy::to(&[redis.address()]).config(&(limited("app") + &limited("other"))).start();
    let mut client = log_in(&proxy, "app");
    // Every database counts.
    client.ok("SELECT 3");
    client.pipeline(&["RPUSH list a b", "SET small 1"]);
    client.ok(&format!("SET large {}", "x".repeat(200_000)));
    let refusal =
        eventually("writes fail", || Some(client.run("SET k v")).filter(|it| it.is_error()));
    refusal.assert_error(&["OOM", "quota"]);

    proxy.upgrade();
    proxy.reload().unwrap();
    for line in ["INCR small", "RPUSH list c", "MSET a 1", "COPY small c", "EVAL return 0"] {
        client.run(line).assert_error(&["OOM"]);
    }
    transaction(&mut client, &["DEL small", "SET k v"]).assert_error(&["EXECABORT"]);
    for line in ["GET small", "LPOP list", "EXPIRE list 1000", "DEL small", "EVAL_RO return(1) 0"] {
        let reply = client.run(line);
        assert!(!reply.is_error() && !reply.is_nil(), "{line}: {reply}");
    }
    log_in(&proxy, "other").ok("SET k v");

    assert_eq!(client.run("DEL large"), "1");
    wait_until("writes resume", || client.run("SET k v") == "OK");
}
