//! PROXY HOTKEYS and PROXY BIGKEYS

use respool_tests::{Cluster, Proxy, Redis, Value};

use super::{ADMIN, log_in, tenant};

#[test]
fn a_key_with_five_percent_of_the_traffic_is_found_among_100_000() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config(ADMIN).config(&tenant("app", "")).start();
    let mut clients = [(); 2].map(|()| log_in(&proxy, "app"));
    let mut cold = (0..100_000).map(|n| format!("GET key:{n}")).peekable();
    while cold.peek().is_some() {
        for client in &mut clients {
            let line = |at| if at % 20 == 7 { Some("GET hot".into()) } else { cold.next() };
            client.pipeline(&(0..1000).map_while(line).collect::<Vec<_>>());
        }
    }
    proxy.upgrade();
    let top = log_in(&proxy, "admin").run("PROXY HOTKEYS 2");
    let share = |key: &Value| key["share"].text().parse::<f64>().unwrap();
    let [first, second] = top.items() else { panic!("{top}") };
    assert_eq!([first["key"].text(), first["tenant"].text()], ["hot", "app"]);
    assert!((0.025..0.08).contains(&share(first)) && share(second) < 0.01, "{top}");
    assert!(first["rate"].integer() > 1, "{top}");
}

#[test]
fn a_few_keys_stand_for_all_of_a_long_request() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.run(&format!("MGET{}", String::from_iter((0..1000).map(|n| format!(" k{n}")))));
    assert_eq!(client.run("PROXY HOTKEYS 100").items().len(), 8);
}

#[test]
fn any_bytes_can_be_a_hot_key() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).start();
    let mut client = proxy.resp3_client();
    assert_eq!([client.run("PROXY HOTKEYS"), client.run("PROXY BIGKEYS")], ["[]", "[]"]);
    let keys = [&b" <script>\r\n\xff\0"[..], b"", &[b'x'; 500]];
    for _ in 0..50 {
        client.call(&[b"MGET", keys[0], keys[0], keys[0], keys[1], keys[1], keys[2]]);
    }
    let top = client.run("PROXY HOTKEYS");
    let found: Vec<_> = top.items().iter().map(|it| it["key"].bytes()).collect();
    assert_eq!(found, [keys[0], keys[1], &keys[2][..128]]);
    assert!(matches!(top.items()[0], Value::List(b'%', _)));
    for line in ["PROXY HOTKEYS x", "PROXY BIGKEYS -2", "PROXY HOTKEYS 1 2"] {
        client.run(line).assert_error(&["ERR"]);
    }
}

#[test]
fn big_keys_are_found_by_their_requests_and_their_replies() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).config(ADMIN).config(&tenant("app", "")).start();
    let mut app = log_in(&proxy, "app");
    let value = |bytes| "x".repeat(bytes);
    app.ok(&format!("SET medium {}", value(2000)));
    app.pipeline(&["GET medium"; 2000]);
    app.ok(&format!("MSET small x pair {}", value(50_000)));
    app.pipeline(&vec![format!("RPUSH list {}", value(500)); 400]);
    app.pipeline(&vec![format!("APPEND grown {}", value(500)); 20]);
    app.pipeline(&["LRANGE list 0 -1", "MGET small grown"]);
    proxy.upgrade();

    let top = log_in(&proxy, "admin").run("PROXY BIGKEYS");
    let row = |it: &Value| {
        assert!(it["tenant"] == "app" && it["age_seconds"].integer() < 600, "{top}");
        format!("{} {} {}", it["key"], it["command"], it["bytes"].integer() / 1000)
    };
    assert_eq!(
        top.items().iter().map(row).collect::<Vec<_>>(),
        ["list lrange 203", "pair mset 50", "grown mget 10", "medium set 2"]
    );
}
