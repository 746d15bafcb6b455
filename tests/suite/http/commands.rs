//! The forms of a request, and of its result.

use respool_tests::Cluster;

use super::*;

#[test]
fn a_command_comes_from_json_or_from_the_path_body_and_query() {
    let (redis, proxy) = start("");
    let (mut client, mut direct) = (rest(&proxy), redis.client());
    assert_eq!(client.post("/", json!(["SET", "k", "é\n\"😀", "EX", 100])).result(), "OK");
    assert_eq!(direct.run("GET k"), "é\n\"😀");
    assert_eq!(client.get("/get/k").result(), "é\n\"😀");

    assert_eq!(client.get("/SET/a%2Fb+c/%ff%00").result(), "OK");
    assert_eq!(direct.run("GET a/b+c").bytes(), b"\xff\0");
    assert_eq!(client.request("PUT", "/set/raw?EX=100&NX", b"[\"\xfe\r\n").result(), "OK");
    assert_eq!(direct.run("GET raw").bytes(), b"[\"\xfe\r\n");
    assert!((1..=100).contains(&direct.run("TTL raw").integer()));
    assert_eq!(client.get("/mset?a+b=c%26d&e=f=g").result(), "OK");
    assert_eq!(client.get("/set/empty/").result(), "OK");
    assert_eq!(client.get("/mget/a%20b/e/empty/none").result(), json!(["c&d", "f=g", "", null]));

    let literals =
        br#" ["RPUSH", "l", 123456789012345678901234567890, 1.10, -1e+21, true, "\ud83d\ude00"] "#;
    assert_eq!(client.request("POST", "/", literals).result(), 5);
    let stored = json!(["123456789012345678901234567890", "1.10", "-1e+21", "true", "😀"]);
    assert_eq!(client.get("/lrange/l/0/-1").result(), stored);
    assert_eq!(client.get("/incrby/n/-9223372036854775807").result(), -i64::MAX);
    client.get("/incr/l").assert_error(400, "WRONGTYPE");
    client.get("/get").assert_error(400, "wrong number of arguments");
    client.get("/%3Cb%3E%0D%0A%22").assert_error(400, "unknown command '<b>  \"'");
    proxy.assert_no_buffers();
}

#[test]
fn replies_come_as_json_base64_or_resp2() {
    let (_redis, proxy) = start("");
    let script =
        "return {1, {}, {'a', {redis.status_reply('OK'), false}}, redis.error_reply('BAD x')}";
    let commands =
        json!([["SET", "ok", "OK"], ["GET", "ok"], ["GET", "bin"], ["PING"], ["EVAL", script, 0]]);
    let mut plain = rest(&proxy);
    plain.get("/set/bin/a%ff").result();
    let nested = json!([1, [], ["a", ["OK", null]], { "error": "BAD x" }]);
    let wanted = [json!("OK"), json!("OK"), json!("a\u{fffd}"), json!("PONG"), nested];
    assert_eq!(plain.post("/pipeline", commands.clone()).json(), results(wanted));

    let mut base64 = rest(&proxy).header("Upstash-Encoding: base64");
    let nested = json!([1, [], ["YQ==", ["T0s=", null]], { "error": "BAD x" }]);
    let wanted = results([json!("OK"), json!("T0s="), json!("Yf8="), json!("UE9ORw=="), nested]);
    for route in ["/pipeline", "/multi-exec"] {
        assert_eq!(base64.post(route, commands.clone()).json(), wanted, "{route}");
    }
    base64.get("/incr/ok").assert_error(400, "not an integer");

    let mut raw = rest(&proxy).header("Upstash-Response-Format: resp2");
    let response = raw.post("/pipeline", json!([["GET", "bin"], ["PING"]]));
    assert_eq!(response.header("Content-Type"), Some("application/octet-stream"));
    assert_eq!(response.body, b"$2\r\na\xff\r\n+PONG\r\n");
    assert_eq!(raw.get("/incr/ok").status, 400);
    assert_eq!(raw.post("/multi-exec", json!([["PING"]])).json(), results(["PONG"]));
    raw.header("Upstash-Encoding: base64").get("/ping").assert_error(400, "not for resp2");
    rest(&proxy).header("Upstash-Encoding: hex").get("/ping").assert_error(400, "base64");
    rest(&proxy).header("Upstash-Response-Format: xml").get("/ping").assert_error(400, "json");
}

#[test]
fn bad_json_runs_nothing_and_leaves_the_connection_usable() {
    let (redis, proxy) = start("");
    let mut client = rest(&proxy);
    let deep = format!(r#"["SET","k",{}{}]"#, "[".repeat(100_000), "]".repeat(100_000));
    let cases: [(&str, &[u8], &str); 17] = [
        ("/", b"", "must be JSON"),
        ("/", b"SET k v", "line 1 column 1"),
        ("/", br#"["SET","k","v""#, "EOF"),
        ("/", br#"["SET","k","v"] x"#, "trailing characters"),
        ("/", br#"{"SET":"k"}"#, "expected an array"),
        ("/", b"[]", "empty"),
        ("/", br#"["SET","k",null]"#, "not null"),
        ("/", br#"[["SET","k","v"]]"#, "an array or an object"),
        ("/", deep.as_bytes(), "an array or an object"),
        ("/", b"[\"SET\",\"k\",\"\xff\"]", "unicode"),
        ("/", br#"["SET","k","\ud83d"]"#, "surrogate"),
        ("/?EX=1", br#"["SET","k","v"]"#, "no query"),
        ("/pipeline", br#"["SET","k","v"]"#, "each an array"),
        ("/pipeline", br#"[["SET","k","v"],[]]"#, "empty"),
        ("/multi-exec", br#"[["SET","k","v"],["GET",]]"#, "trailing comma"),
        ("/set/k/100%", b"", "%25"),
        ("/set/k/%+1", b"", "%25"),
    ];
    for (target, body, cause) in cases {
        client.request("POST", target, body).assert_error(400, cause);
    }
    assert_eq!(redis.client().run("DBSIZE").integer(), 0);
    assert_eq!(client.post("/pipeline", json!([])).json(), json!([]));
    assert_eq!(client.post("/multi-exec", json!([])).json(), json!([]));
    proxy.assert_no_buffers();
}

#[test]
fn commands_that_need_a_connection_of_their_own_are_refused() {
    let (redis, proxy) = start("");
    let mut client = rest(&proxy);
    #[rustfmt::skip]
    let refused = [
        "auth/a/b", "hello/3", "select/1", "reset", "quit", "multi", "exec", "discard", "watch/k",
        "unwatch", "subscribe/c", "psubscribe/c", "ssubscribe/c", "unsubscribe", "client/reply/off",
        "client/tracking/on", "client/setname/a", "readonly", "blpop/k/0", "bzpopmin/k/0",
        "xread/block/0/streams/k/$", "wait/1/0", "post", "host:",
    ];
    for path in refused {
        client.get(&format!("/{path}")).assert_error(400, "is not available over HTTP");
        for route in ["/pipeline", "/multi-exec"] {
            let words: Vec<_> = path.split('/').collect();
            let response = client.post(route, json!([["INCR", route], words, ["INCR", route]]));
            if route == "/pipeline" {
                let items = response.json();
                assert!(items[1]["error"].is_string() && items[2]["result"].is_u64(), "{items}");
            } else if ["blpop", "bzpopmin", "xread", "wait"].contains(&words[0]) {
                assert!(response.json()[1].get("result").is_some(), "nothing blocks in EXEC");
            } else {
                response.assert_error(400, "EXECABORT Transaction discarded because of: ERR '");
            }
        }
    }
    assert_eq!(redis.client().run("GET /pipeline"), "48");
    assert_eq!(redis.client().run("GET /multi-exec"), "8");
    assert_eq!(client.get("/xread/streams/k/0").result(), Json::Null);
    proxy.assert_no_buffers();
}

#[test]
fn a_long_pipeline_keeps_its_order_across_shards_and_commands_that_run_alone() {
    let cluster = Cluster::start();
    let proxy = proxy_to(&cluster.addresses(), "").start();
    let (mut commands, mut wanted) = (Vec::new(), Vec::new());
    for n in 0..3000 {
        commands.push(json!(["SET", format!("k{n}"), n]));
        wanted.push(json!("OK"));
        if n % 700 == 1 {
            commands.extend([json!(["DBSIZE"]), json!(["MGET", "k0", format!("k{n}")])]);
            wanted.extend([json!(n + 1), json!(["0", n.to_string()])]);
        }
    }
    let mut client = rest(&proxy);
    assert!(client.post("/pipeline", commands.into()).json() == results(wanted));

    let across = json!([["DEL", "k0"], ["DEL", "k1"]]);
    client.post("/multi-exec", across).assert_error(400, "because of: CROSSSLOT");
    let within = json!([["INCR", "k0"], ["LPOP", "k0"], ["INCR", "k0"]]);
    let items = client.post("/multi-exec", within).json();
    assert_eq!([&items[0]["result"], &items[2]["result"]], [1, 2]);
    assert!(items[1]["error"].as_str().unwrap().starts_with("WRONGTYPE"));
    proxy.assert_no_buffers();
}

#[test]
fn the_status_says_whether_a_command_may_have_run() {
    use respool_tests::process::Signal;
    let (mut redis, proxy) = start("timeout = '500ms'");
    let mut client = rest(&proxy);
    wait_until("the backend is reached", || client.get("/set/k/v").status == 200);
    redis.process.signal(Signal::SIGSTOP);
    client.get("/incr/n").assert_error(502, "UNCERTAIN");
    redis.process.kill();
    let response = client.get("/get/k");
    response.assert_error(503, "UNAVAILABLE");
    assert_eq!(response.header("Retry-After"), Some("1"));
    client.post("/multi-exec", json!([["INCR", "n"]])).assert_error(503, "UNAVAILABLE");
    proxy.assert_no_buffers();
}

#[test]
fn plugin_commands_run_in_the_tenants_namespace_and_keep_their_place() {
    let redis = Redis::start();
    let proxy = proxy_to(&[redis.address()], APP).plugins(&["trial"]).start();
    let round = [json!(["INCR", "n"]), json!(["TRIAL.WRITE", "INCR", "n"])];
    let commands: Json = round.into_iter().cycle().take(400).collect();
    assert_eq!(rest(&proxy).post("/pipeline", commands).json(), results(1..=400));
    assert_eq!(rest(&proxy).get("/trialread/GET/n").result(), "400");
    assert_eq!(redis.client().run("GET app:n"), "400");
    proxy.assert_no_buffers();
}
