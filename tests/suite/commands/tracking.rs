//! Client-side caching.
//!
//! To show that a key is not reported, a check then changes one on the same shard that is, and
//! expects that to come first.

use super::*;

const CHECKS: &[Check] = &[
    only_the_reader_is_told,
    broadcast_covers_every_shard,
    opt_in,
    opt_out,
    no_loop,
    reads_of_every_kind_are_tracked,
    nothing_is_told_after_off,
    a_flush_is_passed_on,
    a_lost_link_flushes,
];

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

#[test]
fn on_one_valkey() {
    on_one_server(Flavor::Valkey, CHECKS);
}

fn tracker(proxy: &Proxy, options: &str) -> Client {
    let mut client = proxy.resp3_client();
    client.ok(format!("CLIENT TRACKING ON {options}").trim_end());
    client
}

/// Changes the keys in turn. The client must hear of the last, and of no other.
#[track_caller]
fn hears_of_last(proxy: &Proxy, client: &mut Client, keys: &[&str]) {
    let mut writer = proxy.client();
    keys.iter().for_each(|key| writer.ok(&format!("SET {key} new")));
    let push = format!(">[$invalidate, *[${}]]", keys[keys.len() - 1]);
    assert_eq!(format!("{:?}", client.read()), push);
}

fn only_the_reader_is_told(proxy: &Proxy, _: &[Redis]) {
    let mut readers = [(); 4].map(|()| tracker(proxy, ""));
    for key in SPREAD {
        let own = [0, 1, 2, 3].map(|number| format!("{{{key}}}{number}"));
        for (reader, own) in readers.iter_mut().zip(&own) {
            assert_eq!(reader.run(&format!("GET {own}")), "nil");
        }
        for (reader, own) in readers.iter_mut().zip(&own) {
            hears_of_last(proxy, reader, &[key, own]);
        }
    }
    proxy.client().run("CLIENT TRACKING ON REDIRECT 1").assert_error(&["REDIRECT", "RESP3"]);
}

fn broadcast_covers_every_shard(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "BCAST PREFIX user:");
    for key in SPREAD {
        hears_of_last(proxy, &mut client, &[key, &format!("user:{{{key}}}")]);
    }
    client.ok("CLIENT TRACKING ON BCAST PREFIX item:");
    hears_of_last(proxy, &mut client, &["a", "item:{a}"]);
    hears_of_last(proxy, &mut client, &["user:1"]);
}

fn opt_in(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "OPTIN");
    client.pipeline(&["GET {a}1", "CLIENT CACHING YES", "GET {a}2", "GET {a}3"]);
    hears_of_last(proxy, &mut client, &["{a}1", "{a}3", "{a}2"]);
    client.pipeline(&["CLIENT CACHING YES", "MULTI", "GET {a}1", "GET {a}2", "EXEC", "GET {a}3"]);
    hears_of_last(proxy, &mut client, &["{a}3", "{a}2"]);
}

fn opt_out(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "OPTOUT");
    client.pipeline(&["CLIENT CACHING NO", "GET {a}1", "GET {a}2"]);
    hears_of_last(proxy, &mut client, &["{a}1", "{a}2"]);
}

fn no_loop(proxy: &Proxy, _: &[Redis]) {
    for options in ["NOLOOP", "BCAST NOLOOP"] {
        let mut client = tracker(proxy, options);
        client.run("MGET {a}1 {a}2");
        client.ok("SET {a}1 own");
        hears_of_last(proxy, &mut client, &["{a}2"]);
    }
    let mut client = tracker(proxy, "");
    assert_eq!(client.run("GET k"), "nil");
    client.send("SET k own");
    let both = Value::List(b'*', vec![client.read(), client.read()]);
    assert_eq!(sorted(&both), ["OK", "[invalidate, [k]]"]);
}

fn reads_of_every_kind_are_tracked(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "");
    client.run("MGET a b c");
    SPREAD.iter().for_each(|key| hears_of_last(proxy, &mut client, &[key]));
    client.pipeline(&["WATCH a", "MULTI", "GET a", "EXEC"]);
    hears_of_last(proxy, &mut client, &["a"]);
    client.run("EVAL_RO return(redis.call('GET',KEYS[1])) 1 a");
    client.send("BLPOP q 0");
    hears_of_last(proxy, &mut client, &["a"]);
}

fn nothing_is_told_after_off(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "");
    client.pipeline(&["GET {a}1", "CLIENT TRACKING OFF"]);
    // The link that it gave back may be lent to this one.
    let mut others = [(); 4].map(|()| tracker(proxy, ""));
    for other in &mut others {
        other.run("GET {a}2");
    }
    hears_of_last(proxy, &mut others[0], &["{a}1", "{a}2"]);
    others[1..].iter_mut().for_each(|other| assert_eq!(other.read(), "[invalidate, [{a}2]]"));
    assert_eq!(client.run("GET {a}1"), "new");
}

fn a_flush_is_passed_on(proxy: &Proxy, _: &[Redis]) {
    let mut client = tracker(proxy, "");
    client.run("GET a");
    proxy.client().ok("FLUSHALL");
    assert_eq!(client.read(), "[invalidate, nil]");
}

fn a_lost_link_flushes(proxy: &Proxy, servers: &[Redis]) {
    let (mut reader, mut listener) = (tracker(proxy, ""), tracker(proxy, "BCAST PREFIX {a}"));
    reader.run("GET a");
    cut_links(&servers[servers.len() - 1..], "normal");
    assert_eq!(reader.read(), "[invalidate, nil]");
    // Once for the loss, and once for whatever changed before the new link was there.
    assert_eq!([listener.read(), listener.read()], ["[invalidate, nil]"; 2]);
    assert_eq!(reader.run("GET a"), "nil");
    hears_of_last(proxy, &mut reader, &["a"]);
    hears_of_last(proxy, &mut listener, &["{a}1"]);
}
