//! Clients that leave at awkward moments, and backends that allow less than usual.

use respool_tests::process::Signal;
use respool_tests::{Cluster, Flavor, encode};

use super::*;

fn as_user(rule: &[&str]) -> (Redis, String) {
    let user = [&["--user", "app", "on", ">pw", "~*", "&*", "+@all"], rule].concat();
    (Redis::start_with(Flavor::Redis, &user), "username = 'app'\npassword = 'pw'".into())
}

#[test]
fn a_client_that_left_while_queuing_for_a_link_pops_nothing() {
    let redis = Redis::start();
    let proxy =
        Proxy::to(&[redis.address()]).config("[limits]\nprivate_links = 1").workers(1).start();
    let (mut holder, mut leaver) = (proxy.client(), proxy.client());
    holder.send("BLPOP other 0");
    wait_until("the only link is taken", || redis.info("blocked_clients") == "1");
    leaver.send("BLPOP q 0");
    leaver.end_input();
    assert_eq!(leaver.read_to_end(), b"");
    redis.client().pipeline(&["RPUSH q job", "RPUSH other job"]);
    assert_eq!([holder.read(), holder.run("BLPOP q 1")], ["[other, job]", "[q, job]"]);
}

#[test]
fn what_a_client_sent_runs_though_it_closed_without_reading() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("SET n 0");
    redis.process.signal(Signal::SIGSTOP);
    client.write(&[encode(&["PING"]), encode(&["INCR", "n"]).repeat(300)].concat());
    // Closing with the reply to PING unread resets the connection.
    client.writer().peek(&mut [std::mem::MaybeUninit::uninit()]).unwrap();
    drop(client);
    redis.process.signal(Signal::SIGCONT);
    wait_until("it is gone", || proxy.status()["connections"] == 0);
    assert_eq!(redis.client().run("GET n"), "300");
    proxy.assert_no_buffers();
}

#[test]
fn select_works_on_a_full_backend_and_one_that_forbids_multi() {
    let (redis, login) = as_user(&["-@transaction"]);
    let proxy = Proxy::to(&[redis.address()]).config(&login).start();
    let mut client = proxy.client();
    client.pipeline(&["MULTI", "SET k 1", "EXEC"])[2].assert_error(&["EXECABORT", "NOPERM"]);
    assert_eq!(client.run("GET k"), "nil");

    redis.client().ok("CONFIG SET maxmemory 1");
    client.run("SELECT 99").assert_error(&["out of range"]);
    assert_eq!(client.pipeline(&["SELECT 1", "DEL k"]), ["OK", "0"]);
}

#[test]
fn a_backend_that_forbids_info_or_tracking_is_named_and_stays_up() {
    let (redis, login) = as_user(&["-info", "-client"]);
    let group = format!("groups = [{{ nodes = ['{}'], slots = '0-16383' }}]", redis.address());
    let sharded = Proxy::builder()
        .config(&format!("[pools.main]\n{group}\n{login}\ntimeout = '300ms'"))
        .start();
    let mut client = sharded.client();
    wait_until("it says why", || {
        client.run("GET k").to_string().contains("answers INFO with: NOPERM")
    });

    let proxy = Proxy::to(&[redis.address()]).config(&login).start();
    proxy.resp3_client().pipeline(&["CLIENT TRACKING ON", "GET k"])[1]
        .assert_error(&["UNAVAILABLE", "NOPERM"]);
    proxy.client().ok("SET k v");
    assert!(!proxy.log().contains("is down"));
}

#[test]
fn a_reload_that_moves_keys_aborts_what_was_prepared_for_the_old_place() {
    let (first, second) = (Redis::start(), Redis::start());
    let other = format!(
        "[pools.other]\nnodes = ['{}']\ntimeout = '30s'\n[routing]\npool = 'main'",
        second.address()
    );
    let proxy = Proxy::to(&[first.address()]).config(&other).start();
    let (mut queuing, mut caching) = (proxy.client(), proxy.resp3_client());
    assert_eq!(queuing.pipeline(&["MULTI", "SET a 1"]), ["OK", "QUEUED"]);
    assert_eq!(caching.pipeline(&["CLIENT TRACKING ON", "GET a"]), ["OK", "nil"]);
    proxy.edit_config("pool = 'main'", "pool = 'main'\nroutes = { a = 'other' }");
    proxy.reload().unwrap();
    queuing.run("EXEC").assert_error(&["EXECABORT"]);
    assert_eq!(caching.read(), "[invalidate, nil]");
}

#[test]
fn a_client_in_a_database_that_the_new_pool_lacks_is_told_and_can_leave_it() {
    let (roomy, small) = (Redis::start(), Redis::start_with(Flavor::Redis, &["--databases", "1"]));
    let proxy = Proxy::to(&[roomy.address()]).start();
    let mut client = proxy.client();
    client.ok("SELECT 5");
    proxy.edit_config(&roomy.address(), &small.address());
    proxy.reload().unwrap();
    client.run("GET k").assert_error(&["UNAVAILABLE", "DB index is out of range"]);
    assert_eq!(client.pipeline(&["SELECT 0", "SET k v"]), ["OK", "OK"]);
}

#[test]
fn a_pool_that_has_never_answered_holds_up_only_its_own_requests() {
    let (redis, silent) = (Redis::start(), Redis::start());
    silent.process.signal(Signal::SIGSTOP);
    let other = format!("[pools.other]\nnodes = ['{}']\ntimeout = '1h'", silent.address());
    let proxy = Proxy::to(&[redis.address()])
        .config(&other)
        .config("[routing]\npool = 'main'\nroutes = { x = 'other' }")
        .start();
    let mut waiting = proxy.client();
    waiting.send("INCR x");
    proxy.client().ok("SET k v");
    silent.process.signal(Signal::SIGCONT);
    assert_eq!(waiting.read(), "1");
}

#[test]
fn a_tracking_client_is_flushed_when_its_frozen_primary_is_replaced() {
    let primary = Redis::start();
    let replica = primary.start_replica();
    let group = format!(
        "groups = [{{ nodes = {:?}, slots = '0-16383' }}]",
        [primary.address(), replica.address()]
    );
    let proxy = Proxy::builder().config(&format!("[pools.main]\n{group}\ntimeout = '1s'")).start();
    let mut client = proxy.resp3_client();
    wait_until("it serves", || client.run("GET k") == "nil");
    assert_eq!(client.pipeline(&["CLIENT TRACKING ON", "GET k"]), ["OK", "nil"]);
    primary.process.signal(Signal::SIGSTOP);
    replica.client().ok("REPLICAOF NO ONE");
    assert_eq!(client.read(), "[invalidate, nil]");
}

#[test]
fn a_planned_failover_neither_loses_nor_doubles_a_message() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(0);
    let proxy = Proxy::to(&cluster.addresses()).config("refresh = '100ms'").workers(1).start();
    let (mut subscriber, mut client) = (proxy.client(), proxy.client());
    subscriber.run("SUBSCRIBE __keys_changed");
    // One node for all, as the cluster keeps no order between nodes.
    let (mut publisher, mut sent) = (cluster.nodes[1].client(), 0);
    let mut publish = || {
        let batch = sent..sent + 50;
        sent = batch.end;
        publisher.pipeline(
            &batch.clone().map(|n| format!("PUBLISH __keys_changed {n}")).collect::<Vec<_>>(),
        );
        batch.for_each(|n| assert_eq!(subscriber.read().items()[2].text(), n.to_string()));
    };
    std::thread::scope(|scope| {
        let failover = scope.spawn(|| {
            cluster.fail_over(replica, "");
            wait_for_state(&mut client, &cluster.nodes[replica].address(), "primary up");
            wait_until("a primary knows of it", || {
                client.run("PUBSUB CHANNELS") == "[__keys_changed]"
            });
        });
        while !failover.is_finished() {
            publish();
        }
    });
    publish();
}

#[test]
fn subscriptions_count_against_the_memory_limit() {
    let redis = Redis::start();
    let proxy =
        Proxy::to(&[redis.address()]).config("[limits]\nmemory = '16MiB'").workers(1).start();
    let mut client = proxy.client();
    let mut subscribe =
        |verb: &str, n: usize| client.call(&[verb, &format!("{n}{}", "x".repeat(60_000))]);
    let accepted = (0..100).take_while(|&n| !subscribe("SUBSCRIBE", n).is_error()).count();
    assert_eq!(accepted, (4 << 20) / 60_130);
    subscribe("UNSUBSCRIBE", 0);
    assert!(!subscribe("SUBSCRIBE", 0).is_error());
}

#[test]
fn wait_on_a_frozen_server_ends() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("timeout = '500ms'").start();
    let mut client = proxy.client();
    wait_until("it has a private link", || client.run("WAIT 0 0") == "0");
    redis.process.signal(Signal::SIGSTOP);
    client.run("WAIT 1 100").assert_error(&["UNAVAILABLE"]);
}
