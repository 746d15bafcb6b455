//! Subscriptions, which share a link per worker and node.

use nix::sys::resource::{Resource, getrlimit, setrlimit};
use respool_tests::slot_of;

use super::*;

const CHECKS: &[Check] = &[
    confirmations_count_as_in_redis,
    counts_are_of_clients,
    one_who_has_left_is_not_counted,
    resp3_mixes_pushes_with_replies,
    messages_keep_their_order,
    notifications_come_from_every_primary,
    a_lost_link_is_replaced,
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
fn on_a_valkey_cluster() {
    on_a_cluster(Flavor::Valkey, CHECKS);
}

fn subscriber(proxy: &Proxy, line: &str) -> Client {
    let mut client = proxy.client();
    assert_eq!(client.run(line).items()[2], "1", "{line}");
    client
}

fn confirmations_count_as_in_redis(proxy: &Proxy, _: &[Redis]) {
    let plain = Redis::start();
    let steps = [
        ("SUBSCRIBE a b a", 3),
        ("PSUBSCRIBE a* b*", 2),
        ("SSUBSCRIBE a b c", 3),
        ("PING", 1),
        ("GET a", 1),
        ("UNSUBSCRIBE b never", 2),
        ("UNSUBSCRIBE", 1),
        ("PUNSUBSCRIBE b* a*", 2),
        ("PUNSUBSCRIBE", 1),
        ("GET a", 1),
        ("SUNSUBSCRIBE c b a", 3),
        ("GET a", 1),
    ];
    for hello in ["HELLO 2", "HELLO 3"] {
        let replies = |mut client: Client| {
            client.run(hello);
            steps.iter().for_each(|(line, _)| client.send(line));
            (0..steps.iter().map(|(_, count)| count).sum())
                .map(|_| client.read())
                .collect::<Vec<_>>()
        };
        assert_eq!(replies(proxy.client()), replies(plain.client()));
    }
}

fn counts_are_of_clients(proxy: &Proxy, servers: &[Redis]) {
    let group = |line, count| (0..count).map(|_| subscriber(proxy, line)).collect::<Vec<_>>();
    let mut groups =
        [group("SUBSCRIBE news", 9), group("PSUBSCRIBE ne*", 5), group("SSUBSCRIBE news", 7)];
    // One that does not go through the proxy counts too.
    let mut direct = servers[0].client();
    direct.run("SUBSCRIBE news");
    let mut client = proxy.client();
    expect(
        &mut client,
        &[
            ("PUBSUB NUMSUB news none", "[news, 10, none, 0]"),
            ("PUBSUB SHARDNUMSUB news", "[news, 7]"),
            ("PUBSUB NUMPAT", "1"),
            ("PUBSUB CHANNELS", "[news]"),
            ("PUBSUB SHARDCHANNELS", "[news]"),
            ("PUBLISH news x", "15"),
            ("SPUBLISH news y", "7"),
            ("PUBLISH other z", "0"),
        ],
    );
    let messages = ["[message, news, x]", "[pmessage, ne*, news, x]", "[smessage, news, y]"];
    for (group, message) in groups.iter_mut().zip(messages) {
        group.iter_mut().for_each(|member| assert_eq!(member.read(), message));
    }
    assert_eq!(groups[0][0].run("UNSUBSCRIBE"), "[unsubscribe, news, 0]");
    assert_eq!(groups[1][0].run("RESET"), "RESET");
    assert_eq!(client.run("PUBLISH news x"), "13");
    drop((groups, direct));
    wait_until("the backends have no subscriptions", || {
        let left = client.pipeline(&["PUBSUB CHANNELS", "PUBSUB SHARDCHANNELS", "PUBSUB NUMPAT"]);
        left == ["[]", "[]", "0"] && client.run("PUBLISH news x") == "0"
    });
}

fn one_who_has_left_is_not_counted(proxy: &Proxy, _: &[Redis]) {
    let mut client = proxy.client();
    for prefix in ["", "P", "S"].repeat(20) {
        let lines = ["SUBSCRIBE", "UNSUBSCRIBE"].map(|verb| format!("{prefix}{verb} ch"));
        let replies = client.pipeline(&[&lines[0], &lines[1], "PUBLISH ch x", "SPUBLISH ch x"]);
        assert_eq!(replies[2..], ["0", "0"], "{prefix}");
    }
}

fn resp3_mixes_pushes_with_replies(proxy: &Proxy, _: &[Redis]) {
    let mut client = proxy.resp3_client();
    assert_eq!(format!("{:?}", client.run("SUBSCRIBE ch")), ">[$subscribe, $ch, :1]");
    for number in 0..200 {
        client.send("INCR a");
        client.send(&format!("PUBLISH ch {number}"));
    }
    let (pushes, replies): (Vec<_>, Vec<_>) =
        (0..600).map(|_| client.read()).partition(|it| matches!(it, Value::List(b'>', _)));
    for number in 0..200 {
        assert_eq!(pushes[number], &*format!("[message, ch, {number}]"));
        assert_eq!(replies[2 * number..][..2], [&*(number + 1).to_string(), "1"]);
    }
    client.send("BLPOP q 0");
    let mut other = proxy.client();
    other.run("PUBLISH ch blocked");
    assert_eq!(client.read(), "[message, ch, blocked]");
    other.run("RPUSH q x");
    assert_eq!(client.read(), "[q, x]");
}

fn messages_keep_their_order(proxy: &Proxy, _: &[Redis]) {
    // This pattern is heard at every primary, so each message could come three times.
    let mut listener = subscriber(proxy, "PSUBSCRIBE *");
    let large = "x".repeat(300_000);
    let text = |n: usize| if n == 50 { large.clone() } else { n.to_string() };
    let lines: Vec<_> =
        (0..300).map(|n| format!("PUBLISH {} {}", SPREAD[n % 3], text(n))).collect();
    assert_eq!(proxy.client().pipeline(&lines), ["1"; 300]);
    for n in 0..300 {
        assert_eq!(listener.read(), &*format!("[pmessage, *, {}, {}]", SPREAD[n % 3], text(n)));
    }
    assert_eq!(listener.run("PING"), "[pong, ]");
}

fn notifications_come_from_every_primary(proxy: &Proxy, servers: &[Redis]) {
    let notify = |kinds| {
        for server in servers {
            assert_eq!(
                server.client().call(&["CONFIG", "SET", "notify-keyspace-events", kinds]),
                "OK"
            );
        }
    };
    notify("KEA");
    let mut events = subscriber(proxy, "SUBSCRIBE __keyevent@0__:set");
    let mut keys = subscriber(proxy, "PSUBSCRIBE __keyspace@*");
    let mut client = proxy.client();
    for key in SPREAD {
        // WAIT's own write is not announced.
        expect(&mut client, &[("WAIT 0 0", "0"), (&format!("SET {key} 1"), "OK")]);
        assert_eq!(events.read(), &*format!("[message, __keyevent@0__:set, {key}]"));
        assert_eq!(keys.read(), &*format!("[pmessage, __keyspace@*, __keyspace@0__:{key}, set]"));
    }
    assert_eq!(client.run("PUBSUB NUMSUB __keyevent@0__:set"), "[__keyevent@0__:set, 1]");
    notify("");
}

#[test]
fn thousands_of_subscribers_share_a_few_links() {
    // A client takes two descriptors, and the other tests need some.
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE).unwrap();
    setrlimit(Resource::RLIMIT_NOFILE, most, most).unwrap();
    let count = (most / 4).min(10_000);
    let servers = [Redis::start()];
    let proxy = Proxy::to(&[servers[0].address()]).start();
    let mut crowd: Vec<_> = (0..count).map(|_| proxy.client()).collect();
    crowd
        .iter_mut()
        .enumerate()
        .for_each(|(n, it)| it.send(&format!("SUBSCRIBE all own{}", n / 100)));
    for member in &mut crowd {
        assert_eq!([member.read(), member.read()].map(|it| it.items()[2].integer()), [1, 2]);
    }
    // Each worker has one for commands and one for subscriptions, and the test has one.
    assert!(total(&servers, "connected_clients") <= 5);
    expect(
        &mut proxy.client(),
        &[("PUBLISH own0 x", "100"), ("PUBLISH all y", &count.to_string())],
    );
    crowd[..100].iter_mut().for_each(|member| assert_eq!(member.read(), "[message, own0, x]"));
    crowd.iter_mut().for_each(|member| assert_eq!(member.read(), "[message, all, y]"));
    proxy.assert_no_buffers();
}

fn wait_for_subscription(servers: &[Redis], listing: &str, channel: &str) {
    wait_until("the proxy has subscribed again", || {
        servers.iter().any(|it| it.client().run(&format!("PUBSUB {listing} {channel}")) != "[]")
    });
}

fn a_lost_link_is_replaced(proxy: &Proxy, servers: &[Redis]) {
    let mut listeners =
        [subscriber(proxy, "SUBSCRIBE again"), subscriber(proxy, "SSUBSCRIBE again")];
    cut_links(servers, "pubsub");
    wait_for_subscription(servers, "CHANNELS", "again");
    wait_for_subscription(servers, "SHARDCHANNELS", "again");
    expect(&mut proxy.client(), &[("PUBLISH again x", "1"), ("SPUBLISH again y", "1")]);
    assert_eq!(
        listeners.each_mut().map(Client::read),
        ["[message, again, x]", "[smessage, again, y]"]
    );
}

#[test]
fn subscriptions_follow_a_changing_cluster() {
    let mut cluster = Cluster::start_with(Flavor::Redis, &["--notify-keyspace-events", "E$"]);
    let proxy = Proxy::to(&cluster.addresses()).start();
    let mut shard = subscriber(&proxy, "SSUBSCRIBE b");
    let mut events = subscriber(&proxy, "SUBSCRIBE __keyevent@0__:set");
    let added = cluster.add_node();
    cluster.move_slot(slot_of("b"), 0, added);
    wait_for_subscription(&cluster.nodes[added..], "SHARDCHANNELS", "b");
    wait_for_subscription(&cluster.nodes[added..], "CHANNELS", "__key*");
    expect(&mut proxy.client(), &[("SPUBLISH b x", "1"), ("SET b 1", "OK")]);
    assert_eq!(shard.read(), "[smessage, b, x]");
    assert_eq!(events.read(), "[message, __keyevent@0__:set, b]");
}
