//! A plugin's calls stay within the caller's pool, namespace and rights.

use super::*;

fn proxy_with(redis: &Redis, tenants: &str) -> Proxy {
    with_trial(&[redis.address()])
        .workers(1)
        .config("[admin]\npassword = 'pw'")
        .config(tenants)
        .start()
}

fn log_in(proxy: &Proxy, name: &str) -> Client {
    let mut client = proxy.client();
    client.ok(&format!("AUTH {name} pw"));
    client
}

#[test]
fn calls_go_to_the_callers_pool_and_namespace() {
    let (main, other) = (Redis::start(), Redis::start());
    let proxy = proxy_with(
        &main,
        &format!(
            "[pools.other]\nnodes = [{:?}]\n\
             [tenants.orders]\npassword = 'pw'\npool = 'main'\nnamespace = 'orders'\n\
             [tenants.far]\npassword = 'pw'\npool = 'other'",
            other.address()
        ),
    );
    proxy.client().run("TRIAL.ABOUT").assert_error(&["NOAUTH"]);
    let (mut orders, mut far) = (log_in(&proxy, "orders"), log_in(&proxy, "far"));
    assert_eq!(orders.run("TRIAL.FAN a"), "[a]");
    assert_eq!(far.run("TRIAL.FAN b"), "[b]");
    assert_eq!(main.client().run("KEYS *"), "[orders:c97z:a]");
    assert_eq!(other.client().run("KEYS *"), "[b]");
    assert_eq!(orders.run("TRIAL.ABOUT").items()[3], "orders");

    orders.run("RPUSH list x");
    assert_eq!(orders.run("TRIAL.WRITE LMPOP 1 list LEFT"), "[list, [x]]");
    let script = ["EVAL", "return redis.call('GET', KEYS[1])", "1", "a"];
    orders.call(&script).assert_error(&["NOPERM"]);
    assert_eq!(orders.call(&[&["TRIALREAD"], &script[..]].concat()), "a");

    assert_eq!([orders.run("TRIAL.CACHED one"), far.run("TRIAL.CACHED two")], ["", ""]);
    assert_eq!(orders.run("TRIAL.CACHED three"), "one");
    orders.ok("SELECT 1");
    assert_eq!(orders.run("TRIAL.CACHED four"), "");
}

#[test]
fn rules_apply_to_the_command_and_key_patterns_to_its_calls() {
    let redis = Redis::start();
    let mut proxy = proxy_with(
        &redis,
        "[tenants.reader]\npassword = 'pw'\ncommands = ['+@read', '-trialread']\n\
         [tenants.narrow]\npassword = 'pw'\ncommands = ['+trial.write', '+trial.fan']\nkeys = ['mine:*']",
    );
    proxy.expects_errors = true;
    let (mut reader, mut narrow) = (log_in(&proxy, "reader"), log_in(&proxy, "narrow"));
    assert!(!reader.run("TRIAL.ABOUT").is_error());
    reader.run("TRIAL.FAN a").assert_error(&["NOPERM", "'trial.fan'"]);
    reader.run("TRIALREAD GET a").assert_error(&["NOPERM", "'trialread'"]);

    assert_eq!(narrow.run("TRIAL.WRITE SET mine:a 1"), "OK");
    for line in [
        "TRIAL.FAN mine:b theirs",
        "TRIAL.WRITE MSET mine:b 1 theirs 1",
        "TRIAL.WRITE EVAL return 1 theirs",
    ] {
        narrow.run(line).assert_error(&["NOPERM", "keys"]);
    }
    assert_eq!(redis.client().run("KEYS *"), "[mine:a]");

    log_in(&proxy, "admin").ok("PROXY PLUGIN UNLOAD trial-plugin");
    proxy.upgrade();
    proxy.edit_config("-trialread", "-trialreed");
    assert!(proxy.reload().unwrap_err().contains("there is no command \"trialreed\""));
}

#[test]
fn limits_expiry_and_compression_apply() {
    let redis = Redis::start();
    let proxy = proxy_with(
        &redis,
        "[tenants.packed]\npassword = 'pw'\nmax_ttl = '1h'\nmax_key_size = '20B'\ncompression = { codec = 'lz4' }\n\
         [tenants.slow]\npassword = 'pw'\nrate_limit = 1\nrate_burst = 1",
    );
    let (mut packed, mut backend, value) =
        (log_in(&proxy, "packed"), redis.client(), "x".repeat(5000));
    packed.call(&["TRIAL.WRITE", "SET", "small", &value]);
    packed.call(&["TRIAL.VERBATIM", "SET", "whole", &value]);
    assert!(backend.run("STRLEN small").integer() < 500);
    assert_eq!(backend.run("STRLEN whole").integer(), 5000);
    assert_eq!(packed.run("TRIALREAD GET small"), &*value);
    assert_eq!(packed.run("TRIAL.VERBATIM GET small").bytes(), backend.run("GET small").bytes());

    assert_eq!(packed.run("TRIAL.CHAIN count 3").items()[0].integer(), 3);
    assert!(["count", "whole"].iter().all(|key| backend.call(&["TTL", key]).integer() > 3000));
    packed.call(&["TRIAL.WRITE", "INCR", &value]).assert_error(&["max_key_size"]);

    let replies = log_in(&proxy, "slow").pipeline(&["TRIAL.FAN a b c", "TRIAL.FAN a b c"]);
    assert_eq!(replies[0], "[a, b, c]", "the command is charged once, not for each call");
    replies[1].assert_error(&["RATELIMITED"]);
}
