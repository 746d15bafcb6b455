//! Pub/sub and tracking in a namespace.

use super::*;

#[test]
fn channels_are_the_tenants_own() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let (listener, mut orders) = (Listener::start(&proxy), login(&proxy, "orders"));
    for (kind, name, publish, message) in [
        ("", "news", "PUBLISH", "[message, news, hello]"),
        ("p", "*", "PUBLISH", "[pmessage, *, news, hello]"),
        ("s", "news", "SPUBLISH", "[smessage, news, hello]"),
    ] {
        let mut subscriber = login(&proxy, "orders");
        let confirmed = subscriber.run(&format!("{kind}subscribe {name}"));
        assert_eq!(confirmed.to_string(), format!("[{kind}subscribe, {name}, 1]"));
        assert_eq!(login(&proxy, "admin").run(&format!("{publish} news no")), "0");
        if kind.is_empty() {
            expect(
                &mut orders,
                &[
                    ("PUBSUB CHANNELS", "[news]"),
                    ("PUBSUB NUMSUB news secret-channel", "[news, 1, secret-channel, 0]"),
                ],
            );
        }
        orders.run(&format!("{publish} news hello"));
        assert_eq!(subscriber.read(), message);
        let left = subscriber.run(&format!("{kind}unsubscribe"));
        assert_eq!(left.to_string(), format!("[{kind}unsubscribe, {name}, 0]"));
    }
    expect(
        &mut orders,
        &[("PSUBSCRIBE __keyspace@0__:*", "-NOPERM"), ("PUBSUB NUMPAT", "-NOPERM")],
    );
    listener.assert_heard_nothing(&proxy);
}

#[test]
fn invalidations_name_only_the_tenants_keys() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let (mut orders, mut other) = (login(&proxy, "orders"), login(&proxy, "other"));
    for mode in ["", " BCAST", " BCAST PREFIX k"] {
        let mut cache = login(&proxy, "orders");
        cache.run("HELLO 3");
        cache.ok(&format!("CLIENT TRACKING ON{mode}"));
        cache.run("MGET k1 k2");
        other.ok("SET k1 theirs");
        orders.ok("SET k2 ours");
        assert_eq!(cache.read(), "[invalidate, [k2]]", "{mode}");
    }
}

#[test]
fn logging_in_as_another_tenant_ends_what_the_first_had_set_up() {
    let redis = Redis::start();
    let proxy = two_tenants(&[redis.address()], "");
    let Listener(mut client) = Listener::start(&proxy);
    client.ok("AUTH orders pw");
    login(&proxy, "other").pipeline(&["SET k 1", "PUBLISH secret-channel no"]);
    assert_eq!(client.run("SUBSCRIBE news"), "[subscribe, news, 1]");
    login(&proxy, "orders").run("PUBLISH news hello");
    assert_eq!(client.read(), "[message, news, hello]");
}
