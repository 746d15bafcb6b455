//! Each kind of connection state carries on across an upgrade.

use respool_tests::encode;

use super::*;

const CHECKS: &[Check] = &[
    inside_multi,
    watching,
    blocked,
    subscribed,
    tracking,
    halfway_through_a_command,
    halfway_through_a_reply,
    with_settings,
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

fn inside_multi(proxy: &Proxy, _: &[Redis]) {
    let (mut good, mut spoiled) = (proxy.client(), proxy.client());
    expect(&mut good, &[("MULTI", "OK"), ("INCR k", "QUEUED"), ("CLIENT SETNAME x", "QUEUED")]);
    expect(&mut spoiled, &[("MULTI", "OK"), ("INCR k", "QUEUED"), ("GET", "-ERR")]);
    proxy.upgrade();
    expect(&mut spoiled, &[("EXEC", "-EXECABORT"), ("GET k", "nil")]);
    expect(&mut good, &[("INCR k", "QUEUED"), ("EXEC", "[1, OK, 2]"), ("CLIENT GETNAME", "x")]);
}

fn watching(proxy: &Proxy, _: &[Redis]) {
    let mut watchers = SPREAD.map(|_| proxy.client());
    watchers.iter_mut().zip(SPREAD).for_each(|(watcher, key)| watcher.ok(&format!("WATCH {key}")));
    proxy.client().ok("SET b before");
    proxy.upgrade();
    proxy.client().ok("SET c after");
    for (watcher, outcome) in watchers.iter_mut().zip(["nil", "nil", "[PONG]"]) {
        expect(watcher, &[("MULTI", "OK"), ("PING", "QUEUED"), ("EXEC", outcome)]);
    }
}

fn blocked(proxy: &Proxy, servers: &[Redis]) {
    let mut waiter = proxy.client();
    waiter.send("BLPOP q 0");
    waiter.send("LLEN q");
    wait_for_blocked(servers, 1);
    proxy.upgrade();
    assert_eq!(proxy.client().run("RPUSH q x y"), "2");
    assert_eq!([waiter.read(), waiter.read()], ["[q, x]", "1"]);
}

fn subscribed(proxy: &Proxy, _: &[Redis]) {
    let kinds = ["SUBSCRIBE ch", "PSUBSCRIBE c?", "SSUBSCRIBE ch"];
    let mut subscribers = [proxy.client(), proxy.resp3_client(), proxy.client()];
    for (subscriber, line) in subscribers.iter_mut().zip(kinds) {
        assert_eq!(subscriber.run(line).items()[2], "1");
    }
    let (mut publisher, mut sent) = (proxy.client(), 0);
    std::thread::scope(|scope| {
        let upgrading = scope.spawn(|| (0..10).for_each(|_| proxy.upgrade()));
        while sent < 100 || !upgrading.is_finished() {
            expect(
                &mut publisher,
                &[(&format!("PUBLISH ch {sent}"), "2"), (&format!("SPUBLISH ch {sent}"), "1")],
            );
            sent += 1;
        }
    });
    for (subscriber, line) in
        subscribers.iter_mut().zip(["UNSUBSCRIBE", "PUNSUBSCRIBE", "SUNSUBSCRIBE"])
    {
        for number in 0..sent {
            assert_eq!(*subscriber.read().items().last().unwrap(), &*number.to_string());
        }
        assert_eq!(subscriber.run(line).items()[2], "0");
    }
}

fn tracking(proxy: &Proxy, _: &[Redis]) {
    let (mut reader, mut listener) = (proxy.resp3_client(), proxy.resp3_client());
    expect(&mut reader, &[("CLIENT TRACKING ON OPTIN", "OK"), ("CLIENT CACHING YES", "OK")]);
    listener.ok("CLIENT TRACKING ON BCAST PREFIX k");
    proxy.upgrade();
    assert_eq!(reader.run("GET k"), "nil");
    proxy.upgrade();
    proxy.client().ok("SET k 1");
    assert_eq!([reader.read(), listener.read()], ["[invalidate, [k]]"; 2]);
}

fn halfway_through_a_command(proxy: &Proxy, _: &[Redis]) {
    let mut client = proxy.client();
    for request in [encode(&["MSET", "a", "one", "b", "two"]), b"SET c \"th ree\"\r\n".to_vec()] {
        for piece in request.chunks(5) {
            client.write(piece);
            proxy.upgrade();
        }
        assert_eq!(client.read(), "OK");
    }
    assert_eq!(client.run("MGET a b c"), "[one, two, th ree]");
}

fn halfway_through_a_reply(proxy: &Proxy, _: &[Redis]) {
    // Far more than the sockets hold, with a period that no buffer's size is a multiple of.
    let value = (0..251).collect::<Vec<u8>>().repeat(100_000);
    let mut client = proxy.client();
    assert_eq!(client.call(&[b"SET".as_slice(), b"big", &value]), "OK");
    client.send("GET big");
    client.send("PING");
    proxy.upgrade();
    let header = format!("${}\r\n", value.len());
    assert_eq!(client.read_bytes(header.len()), header.as_bytes());
    for piece in value.chunks(value.len() / 4) {
        assert!(client.read_bytes(piece.len()) == piece);
        proxy.upgrade();
    }
    assert_eq!(client.read_bytes(9), b"\r\n+PONG\r\n");
}

fn with_settings(proxy: &Proxy, _: &[Redis]) {
    let mut client = proxy.resp3_client();
    client.ok("CLIENT SETNAME kept");
    let id = client.run("CLIENT ID");
    client.send("CLIENT REPLY OFF");
    client.send("INCR n");
    wait_until("the write has run", || proxy.client().run("GET n") == "1");
    proxy.upgrade();
    client.send("INCR n");
    expect(&mut client, &[("CLIENT REPLY ON", "OK"), ("GET n", "2"), ("CLIENT GETNAME", "kept")]);
    assert_eq!(client.run("CLIENT ID"), id);
    assert_eq!(format!("{:?}", client.run("GET missing")), "_");
}
