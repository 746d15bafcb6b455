//! Scripts, which only a backend user can confine.

use respool_tests::Flavor;

use super::*;

/// Runs its arguments as a command.
const RUN: &str = "return(redis.call(unpack(ARGV)))";
const LIBRARY: &str = "#!lua name=lib\n\
    redis.register_function('run', function(_, words) return redis.call(unpack(words)) end)";

fn confines(flavor: Flavor) {
    let redis = Redis::start_with(flavor, &[]);
    let proxy = two_tenants(&[redis.address()], SCRIPT_USER);
    add_script_user(&proxy, &redis, "run");
    assert_eq!(redis.client().call(&["FUNCTION", "LOAD", LIBRARY]), "lib");
    let (mut orders, theirs) = (login(&proxy, "orders"), reported(&proxy, "other", "prefix"));
    orders.ok("SET k ours");
    login(&proxy, "other").ok("SET k theirs");
    let listener = Listener::start(&proxy);

    let hash = orders.run(&format!("SCRIPT LOAD {RUN}"));
    let escapes = [
        &format!("GET {theirs}k"),
        &format!("PUBLISH {theirs}news no"),
        "SCAN 0",
        "KEYS *",
        "RANDOMKEY",
        "PUBSUB CHANNELS",
        "FLUSHALL",
    ];
    for start in [&format!("EVAL {RUN} 0"), &format!("EVALSHA {hash} 0"), "FCALL run 0"] {
        for before in [&[][..], &["MULTI"], &["WATCH k", "MULTI"]] {
            let mut run = |words: &str| {
                let line = format!("{start} {words}");
                if before.is_empty() {
                    return orders.run(&line);
                }
                let reply = orders.pipeline(&[before, &[&line, "EXEC"]].concat()).pop().unwrap();
                assert!(matches!(reply, Value::List(..)), "{before:?} {line}: {reply}");
                reply.items()[0].clone()
            };
            assert_eq!(run(&format!("GET {ORDERS}k")), "ours", "{before:?} {start}");
            escapes.iter().for_each(|words| run(words).assert_error(&[]));
        }
    }

    assert_eq!(orders.run(&format!("EVAL {RUN} 0 PUBLISH {ORDERS}news hello")), "0");
    orders.ok("WATCH k");
    login(&proxy, "orders").ok("SET k changed");
    expect(&mut orders, &[("MULTI", "OK"), ("EVAL return(1) 0", "QUEUED"), ("EXEC", "nil")]);
    orders.call(&["FUNCTION", "LOAD", "REPLACE", LIBRARY]).assert_error(&["NOPERM"]);
    for line in ["FUNCTION FLUSH", "FUNCTION LIST", "SCRIPT FLUSH", "SCRIPT KILL"] {
        orders.run(line).assert_error(&["NOPERM"]);
    }
    login(&proxy, "other").run("EVAL return(1) 0").assert_error(&["NOPERM", "scripts setting"]);
    listener.assert_heard_nothing(&proxy);
}

#[test]
fn redis_confines_scripts_by_the_printed_rule() {
    confines(Flavor::Redis);
}

#[test]
fn valkey_confines_scripts_by_the_printed_rule() {
    confines(Flavor::Valkey);
}

#[test]
fn a_wrong_password_for_the_script_user_stops_only_that_tenants_scripts() {
    let redis = Redis::start();
    let mut proxy = two_tenants(&[redis.address()], SCRIPT_USER);
    proxy.expects_errors = true;
    add_script_user(&proxy, &redis, "another");
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    for _ in 0..5 {
        orders.run("EVAL return(1) 0").assert_error(&["WRONGPASS"]);
        orders.ok("SET k 1");
        other.ok("SET k 2");
    }
    let watched = orders.pipeline(&["WATCH k", "MULTI", "EVAL return(1) 0", "EXEC"]);
    assert!(watched[3].is_error() || watched[3].is_nil(), "{watched:?}");
    other.ok("SET k 2");
    add_script_user(&proxy, &redis, "run");
    wait_until("scripts work", || orders.run("EVAL return(1) 0") == "1");
}

#[test]
fn the_printed_rule_has_the_tenants_rights() {
    let redis = Redis::start();
    let rights = "commands = ['+@all -publish -del']\nkeys = ['a*']";
    let proxy = with_admin(&[redis.address()])
        .config(&tenant("orders", &format!("namespace = 'orders'\n{SCRIPT_USER}\n{rights}")))
        .start();
    add_script_user(&proxy, &redis, "run");
    let mut orders = login(&proxy, "orders");
    let mut run = |words: &str| orders.run(&format!("EVAL {RUN} 0 {}", words.replace('@', ORDERS)));
    assert_eq!(run("SET @a 1"), "OK");
    for words in ["SET @b 1", "DEL @a", "PUBLISH @news no"] {
        run(words).assert_error(&[]);
    }
}
