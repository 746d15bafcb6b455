//! Scripts and functions, which must work whatever shard their keys are on.

use respool_tests::slot_of;

use super::*;

const INCR: &str = "return(redis.call('INCR',KEYS[1]))";
const GET: &str = "return(redis.call('GET',KEYS[1]))";
const LIBRARY: &str = "#!lua name=lib\n\
    redis.register_function('bump', function(keys) return redis.call('INCR', keys[1]) end)\n\
    redis.register_function{function_name='spin', flags={'no-writes'}, \
        callback=function() while true do end end}";

const CHECKS: &[Check] =
    &[a_script_runs_everywhere, a_function_runs_everywhere, a_busy_script_can_be_killed];

#[test]
fn on_one_redis() {
    on_one_server(Flavor::Redis, CHECKS);
}

#[test]
fn on_sharded_servers() {
    on_a_sharded_pool(CHECKS);
}

#[test]
fn on_a_redis_cluster() {
    on_a_cluster(Flavor::Redis, CHECKS);
}

fn load(client: &mut Client, script: &str) -> String {
    client.call(&["SCRIPT", "LOAD", script]).text().into()
}

fn a_script_runs_everywhere(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    let (incr, get) = (load(&mut client, INCR), load(&mut Redis::start().client(), GET));
    assert_eq!(client.run(&format!("EVAL_RO {GET} 1 a")), "nil");
    for key in SPREAD {
        expect(
            &mut proxy.client(),
            &[
                (&format!("EVALSHA {incr} 1 {key}"), "1"),
                (&format!("EVALSHA_RO {} 1 {key}", get.to_uppercase()), "1"),
            ],
        );
    }
    expect(
        &mut client,
        &[
            (&format!("SCRIPT EXISTS {incr} 00 {get}"), "[1, 0, 1]"),
            ("SCRIPT FLUSH", "OK"),
            (&format!("SCRIPT EXISTS {incr} {get}"), "[0, 0]"),
        ],
    );
    for key in SPREAD {
        proxy.client().run(&format!("EVALSHA {incr} 1 {key}")).assert_error(&["NOSCRIPT"]);
    }
    assert_eq!(total(servers, "number_of_cached_scripts"), 0);
}

fn a_function_runs_everywhere(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    assert_eq!(client.call(&["FUNCTION", "LOAD", LIBRARY]), "lib");
    client.call(&["FUNCTION", "LOAD", LIBRARY]).assert_error(&["ERR Library 'lib' already exists"]);
    let dump = client.run("FUNCTION DUMP");
    client.ok("FUNCTION DELETE lib");
    assert_eq!(total(servers, "number_of_libraries"), 0);
    assert_eq!(client.call(&[b"FUNCTION".as_slice(), b"RESTORE", dump.bytes()]), "OK");
    SPREAD.iter().for_each(|key| assert_eq!(client.run(&format!("FCALL bump 1 {key}")), "1"));
    client.ok("FUNCTION FLUSH");
    assert_eq!(total(servers, "number_of_libraries"), 0);
}

fn a_busy_script_can_be_killed(proxy: &Proxy, servers: &[Redis]) {
    let (mut runner, mut killer) = (proxy.client(), proxy.client());
    let busy = &servers[servers.len() - 1];
    busy.client().ok("CONFIG SET busy-reply-threshold 10");
    killer.call(&["FUNCTION", "LOAD", LIBRARY]);
    let spins = [
        (["EVAL", "while true do end", "1", "a"], "SCRIPT KILL"),
        (["FCALL", "spin", "1", "a"], "FUNCTION KILL"),
    ];
    for (spin, kill) in spins {
        killer.run(kill).assert_error(&["NOTBUSY"]);
        runner.write(&respool_tests::encode(&spin));
        wait_until("the script runs", || busy.client().run("PING").is_error());
        killer.ok(kill);
        runner.read().assert_error(&["killed"]);
        assert_eq!(runner.run("GET a"), "nil");
    }
}

#[test]
fn a_script_reaches_shards_that_were_added_or_restarted() {
    let mut cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).start();
    let mut client = proxy.client();
    let hash = load(&mut client, INCR);
    assert_eq!(client.run(&format!("EVALSHA {hash} 1 c")), "1");
    let added = cluster.add_node();
    cluster.move_slot(slot_of("b"), 0, added);
    cluster.nodes[1].restart();
    cluster.wait_until_settled();
    proxy.upgrade();
    for key in SPREAD {
        expect(
            &mut client,
            &[
                (&format!("EVALSHA {hash} 1 {key}"), "1"),
                ("MULTI", "OK"),
                (&format!("EVALSHA {hash} 1 {key}"), "QUEUED"),
                ("EXEC", "[2]"),
            ],
        );
    }
    proxy.assert_no_buffers();
}

#[test]
fn a_script_that_has_outlasted_the_timeout_can_be_killed_from_any_database() {
    let redis = Redis::start_with(Flavor::Redis, &["--busy-reply-threshold", "1500"]);
    let proxy = Proxy::to(&[redis.address()]).config("timeout = '1s'").start();
    let (mut runner, mut killer) = (proxy.client(), proxy.resp3_client());
    killer.ok("SELECT 1");
    runner.call(&["EVAL", "while true do end", "0"]).assert_error(&[]);
    wait_until("the script is killed", || killer.run("SCRIPT KILL") == "OK");
    wait_until("the backend serves again", || killer.run("RPUSH q x") == "1");
    expect(&mut killer, &[("BLPOP q 1", "[q, x]")]);
    proxy.assert_no_buffers();
}
