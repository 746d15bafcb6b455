//! Backends that stop, stall, restart and fail over.

use std::time::{Duration, Instant};

use respool_tests::process::{Port, Signal};
use respool_tests::{Cluster, CountingLoad, Flavor, eventually};

use super::*;

/// For a proxy with a short timeout, which a busy test machine can exceed.
fn until_ok(client: &mut Client, command: &str) {
    wait_until(command, || client.run(command) == "OK");
}

#[test]
fn a_planned_failover_under_load_gives_no_error() {
    for flavor in [Flavor::Redis, Flavor::Valkey] {
        let mut cluster = Cluster::start_with(flavor, &[]);
        let replica = cluster.add_replica(2);
        let proxy = Proxy::to(&cluster.addresses()[..1]).start();
        let (mut blocked, mut other) = (proxy.client(), proxy.client());
        blocked.send("BLPOP {a}queue 0");
        let load = CountingLoad::start(on_each_worker(&proxy).into(), &["{a}", "{b}"]);
        cluster.fail_over(replica, "");
        load.finish();
        other.run("RPUSH {a}queue job");
        assert_eq!(blocked.read(), "[{a}queue, job]");
    }
}

#[test]
fn a_failover_without_traffic_is_found_though_no_redirect_comes() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(0);
    let proxy = Proxy::to(&cluster.addresses()[..1]).config("refresh = '1h'").start();
    let (mut client, mut subscriber) = (proxy.client(), proxy.client());
    client.ok("SET b old");
    subscriber.run("SUBSCRIBE news");
    subscriber.run("SSUBSCRIBE {b}news");
    cluster.nodes[0].process.kill();
    cluster.fail_over(replica, "TAKEOVER");

    client.ok("SET b new");
    assert_eq!(cluster.nodes[replica].client().run("GET b"), "new");
    wait_until("the shard channel is restored", || {
        cluster.nodes[replica].client().run("SPUBLISH {b}news one") == "1"
    });
    assert_eq!(subscriber.read(), "[smessage, {b}news, one]");
    wait_until("the channel is restored", || {
        cluster.nodes[1..].iter().any(|it| it.client().run("PUBSUB CHANNELS") == "[news]")
    });
    client.run("PUBLISH news two");
    assert_eq!(subscriber.read(), "[message, news, two]");
}

#[test]
fn requests_wait_out_a_failover_that_is_shorter_than_their_timeout() {
    let mut cluster = Cluster::start();
    let replica = cluster.add_replica(2);
    let proxy = Proxy::to(&cluster.addresses()).start();
    let mut client = proxy.client();
    client.ok("SET b 1");
    cluster.nodes[2].process.kill();
    wait_for_state(&mut client, &cluster.nodes[2].address(), "primary down");
    client.write(b"INCR a\r\nMGET a b\r\nINCR a\r\n");
    cluster.fail_over(replica, "TAKEOVER");
    assert_eq!([(); 3].map(|()| client.read()), ["1", "[1, 1]", "2"]);
}

#[test]
fn a_frozen_backend_costs_only_its_own_requests_and_runs_them_at_most_once() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).config("timeout = '2s'").workers(1).start();
    let mut client = proxy.client();
    until_ok(&mut client, "MSET a 0 b 0");
    let others = CountingLoad::start(vec![proxy.client()], &["{b}", "{c}"]);
    cluster.nodes[2].process.signal(Signal::SIGSTOP);

    let replies = client.pipeline(&["INCR a", "GET a", "MSET a 7 b 7"]);
    replies[0].assert_error(&["UNCERTAIN", &cluster.nodes[2].address(), "no reply within 2000 ms"]);
    replies[1].assert_error(&["UNAVAILABLE"]);
    replies[2].assert_error(&["UNCERTAIN"]);
    // Now that the link is known to be stalled, a write is kept back, so it is safe to retry.
    client.run("INCR a").assert_error(&["UNAVAILABLE"]);
    client.run("MSET a 9 b 9").assert_error(&["UNCERTAIN", "has run on others"]);
    others.assert_progress();

    cluster.nodes[2].process.signal(Signal::SIGCONT);
    assert_eq!(
        eventually("it serves again", || Some(client.run("GET a")).filter(|it| !it.is_error())),
        "7"
    );
    others.finish();
    assert_eq!(cluster.nodes[2].calls("incr"), 1);
    proxy.assert_no_buffers();
}

#[test]
fn a_broken_link_repeats_reads_and_never_writes() {
    let mut redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).workers(1).start();
    let (mut reader, mut writer) = (proxy.client(), proxy.client());
    writer.ok("SET k saved");
    redis.client().ok("SAVE");
    proxy.assert_no_buffers();
    redis.process.signal(Signal::SIGSTOP);
    reader.send("GET k");
    writer.send("INCR n");
    wait_until("both are in flight", || proxy.status()["held_buffers"] == 2);
    redis.restart();
    assert_eq!(reader.read(), "saved");
    writer.read().assert_error(&["UNCERTAIN"]);
    assert_eq!(writer.run("GET n"), "nil");
}

#[test]
fn with_a_timeout_shorter_than_a_script_every_reply_is_its_own_or_an_error() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("timeout = '100ms'").workers(1).start();
    (0..50).for_each(|n| redis.client().ok(&format!("SET key{n} key{n}")));
    let (mut slow, mut readers) = (proxy.client(), [(); 50].map(|()| proxy.client()));
    let script = "local function now() local t = redis.call('TIME') return t[1] * 1e6 + t[2] end \
                  local stop = now() + 300000 while now() < stop do end return 'late'";
    // Returns how many of the replies were errors.
    let mut read_all = || {
        readers.iter_mut().enumerate().for_each(|(n, reader)| reader.send(&format!("GET key{n}")));
        let replies = readers.iter_mut().map(Client::read).enumerate();
        let errors = replies.filter(|(n, reply)| *reply != format!("key{n}").as_str());
        errors.inspect(|(_, reply)| reply.assert_error(&["UNAVAILABLE"])).count()
    };
    let mut errors = 0;
    while errors < 200 {
        until_ok(&mut slow, "SET ready 1");
        slow.write(&respool_tests::encode(&["EVAL", script, "0"]));
        errors += read_all() + read_all();
        wait_until("the late replies have passed", || read_all() == 0);
        let reply = slow.read();
        assert!(reply.is_error() || reply == "late", "{reply}");
    }
}

#[test]
fn the_proxy_starts_with_its_backends_down_and_recovers_by_itself() {
    let mut cluster =
        Cluster::start_with(Flavor::Redis, &["--cluster-require-full-coverage", "no"]);
    cluster.nodes[0].process.kill();
    let partly = Proxy::to(&cluster.addresses()).config("timeout = '500ms'").start();
    until_ok(&mut partly.client(), "SET a 1");
    partly.client().run("GET b").assert_error(&[
        "UNAVAILABLE",
        &cluster.nodes[0].address(),
        "refused",
    ]);

    cluster.nodes.iter_mut().for_each(|node| node.process.kill());
    let proxy = Proxy::to(&cluster.addresses()).config("timeout = '500ms'").start();
    let mut client = proxy.client();
    assert_eq!(client.run("PING"), "PONG");
    client.run("GET a").assert_error(&["UNAVAILABLE", "pool main is not reachable", "refused"]);
    cluster.nodes.iter_mut().for_each(Redis::restart);
    until_ok(&mut client, "MSET a 1 b 2 c 3");
    until_ok(&mut partly.client(), "MSET a 1 b 2 c 3");
}

#[test]
fn a_node_that_returns_on_a_new_port_is_followed_and_its_old_address_forgotten() {
    let mut cluster = Cluster::start();
    let proxy =
        Proxy::to(&cluster.addresses()[..1]).config("timeout = '500ms'\nrefresh = '200ms'").start();
    let mut client = proxy.client();
    until_ok(&mut client, "SET a 1");
    let old = cluster.nodes[2].address();
    let _old_port = std::mem::replace(&mut cluster.nodes[2].port, Port::claim());
    cluster.nodes[2].restart();
    until_ok(&mut client, "SET a 2");
    wait_until("the old address is forgotten", || node_state(&mut client, &old).is_none());
}

#[test]
fn a_password_is_rotated_and_the_backend_restarted_unnoticed() {
    let mut redis = Redis::start_with(
        Flavor::Redis,
        &["--user", "app", "on", ">old", ">new", "~*", "&*", "+@all"],
    );
    let proxy = Proxy::to(&[redis.address()]).config("username = 'app'\npassword = 'old'").start();
    let (mut client, load) =
        (proxy.client(), CountingLoad::start(on_each_worker(&proxy).into(), &["n"]));
    proxy.edit_config("'old'", "'new'");
    proxy.reload().unwrap();
    redis.client().ok("ACL SETUSER app <old");
    client.ok("SELECT 2");
    client.ok("SET on-a-new-link 1");
    load.finish();

    redis.restart();
    redis.client().ok("ACL SETUSER app <old");
    assert_eq!(client.run("GET on-a-new-link"), "nil");
    client.ok("SET k v");
    assert!(redis.client().run("CLIENT LIST").text().contains("user=app"));
}

#[test]
fn a_wrong_password_or_kind_is_named_as_the_cause() {
    let locked = Redis::start_with(Flavor::Redis, &["--requirepass", "right"]);
    let (plain, other) = (Redis::start(), Redis::start());
    for (nodes, config, cause) in [
        (vec![locked.address()], "password = 'mistaken'", "WRONGPASS"),
        (vec![locked.address()], "", "NOAUTH"),
        (vec![plain.address()], "kind = 'cluster'", "cluster support disabled"),
        (vec![plain.address(), other.address()], "", "can have only one node"),
    ] {
        let proxy = Proxy::to(&nodes).config(&format!("timeout = '300ms'\n{config}")).start();
        proxy.wait_for_log(cause);
        let mut client = proxy.client();
        let reply = eventually("the cause is given", || {
            Some(client.run("GET k")).filter(|it| it.to_string().contains(cause))
        });
        assert!(reply.to_string().starts_with("-UNAVAILABLE") && !proxy.log().contains("mistaken"));
    }
}

#[test]
fn a_server_that_is_loading_is_waited_for() {
    let slow = ["--key-load-delay", "200", "--loading-process-events-interval-bytes", "1024"];
    let redis = Redis::start_with(Flavor::Redis, &slow);
    let proxy = Proxy::to(&[redis.address()]).start();
    let (mut client, mut direct) = (proxy.client(), redis.client());
    direct.ok("DEBUG POPULATE 3000");
    client.ok("SET n 1");
    direct.send("DEBUG RELOAD");
    wait_until("it is loading", || redis.info("loading") == "1");
    assert_eq!(client.pipeline(&["INCR n"]), ["2"]);
    assert!(redis.info("errorstat_LOADING").starts_with("count="), "the proxy did meet the error");
}

#[test]
fn time_in_which_the_proxy_stood_still_is_not_held_against_a_backend() {
    const TIMEOUT: Duration = Duration::from_secs(3);
    let redis = Redis::start();
    let pool = format!("[pools.main]\nnodes = ['{}']\ntimeout = '{TIMEOUT:?}'", redis.address());
    let proxy = Proxy::builder().config(&pool).workers(1).upgrades(false).start();
    let mut client = proxy.client();
    client.ok("SET n 1");
    redis.process.signal(Signal::SIGSTOP);
    client.send("INCR n");
    wait_until("it is in flight", || proxy.status()["held_buffers"] == 1);
    proxy.process.signal(Signal::SIGSTOP);
    let stopped = Instant::now();
    wait_until("the timeout has passed", || stopped.elapsed() > TIMEOUT);
    proxy.process.signal(Signal::SIGCONT);
    // Its timers are due, so they have fired by the time that it answers.
    assert_eq!(proxy.client().run("PING"), "PONG");
    redis.process.signal(Signal::SIGCONT);
    assert_eq!(client.read(), "2");
}
