//! Tokens, tenants and web pages.

use super::*;

#[test]
fn each_request_on_a_connection_has_its_own_tenant() {
    let others = "[tenants.default]\npassword = 'a:b'\nprefix = 'default:'\n\
        [tenants.packed]\npassword = 'p'\nprefix = 'packed:'\ncompression = { codec = 'lz4' }";
    let (redis, proxy) = start(&format!("{APP}{others}"));
    let (mut client, value) = (stranger(&proxy), "v".repeat(5000));
    for (token, name) in [("app:secret", "app"), ("a:b", "default"), ("packed:p", "packed")] {
        let as_tenant = stranger(&proxy).token(token);
        client.wire.write(&as_tenant.encode("POST", "/set/k?NX", value.as_bytes()));
        client.wire.write(&as_tenant.encode("GET", "/get/k", b""));
        assert_eq!([client.read().result(), client.read().result()], ["OK", &value]);
        let stored = redis.client().run(&format!("STRLEN {name}:k")).integer();
        assert!(stored > 0 && (stored < 5000) == (name == "packed"), "{name}: {stored}");
    }
    let response = client.get("/get/k");
    response.assert_error(401, "NOAUTH");
    assert_eq!(response.header("WWW-Authenticate"), Some("Bearer"));
    client.assert_closed();

    let mut client = rest(&proxy);
    assert_eq!(client.get("/dbsize").result(), 1);
    proxy.edit_config("'secret'", "'rotated'");
    proxy.reload().unwrap();
    client.get("/dbsize").assert_error(401, "WRONGPASS");
}

#[test]
fn logins_are_throttled_limited_and_audited() {
    let redis = Redis::start();
    let far = "[tenants.far]\npassword = 'p'\nprefix = 'far:'\nallow_from = ['10.0.0.0/8']";
    let config = format!("{APP}max_connections = 1\n{far}");
    let proxy = proxy_to(&[redis.address()], &config).shell("audit_log = 'audit'").start();
    stranger(&proxy).token("far:p").get("/ping").assert_error(401, "WRONGPASS");
    stranger(&proxy)
        .header("Authorization: Basic YXBwOnNlY3JldA==")
        .get("/ping")
        .assert_error(401, "Bearer");
    stranger(&proxy).get("/ping?_token=app:secret").assert_error(401, "Bearer");

    let mut first = rest(&proxy);
    assert_eq!(first.get("/ping").result(), "PONG");
    first.get("/echo?_token=app:secret").assert_error(400, "Authorization header");
    rest(&proxy).get("/ping").assert_error(429, "max number of clients");
    drop(first);
    wait_until("there is room again", || rest(&proxy).get("/ping").status == 200);

    let guess = || stranger(&proxy).token("app:guess").get("/ping");
    let refusal = (0..200).map(|_| guess()).find(|response| response.status != 401).unwrap();
    refusal.assert_error(429, "too many failed logins");
    let audit = || std::fs::read_to_string(proxy.dir.path().join("audit")).unwrap_or_default();
    for reason in ["address not allowed", "max_connections", "wrong password", "throttled"] {
        wait_until(reason, || audit().contains(reason));
    }
    assert!(!audit().contains("guess") && !audit().contains("secret"));
}

#[test]
fn a_tenants_rules_and_limits_have_their_statuses() {
    let rules = "commands = ['+@all', '-del']\nmax_value_size = '1KiB'\nmax_key_size = '64B'\n\
        [tenants.slow]\npassword = 'p'\nprefix = 'slow:'\nrate_limit = 1\n\
        [tenants.plain]\npassword = 'p'\nprefix = 'plain:'\ncommands = ['+set']";
    let (redis, proxy) = start(&format!("{APP}{rules}"));
    let mut client = rest(&proxy);
    client.get("/del/k").assert_error(403, "NOPERM");
    client.post("/multi-exec", json!([["SET", "k", 1], ["DEL", "k"]])).assert_error(403, "'del'");
    client.request("POST", "/set/k", &[b'v'; 2000]).assert_error(413, "max_value_size");
    client.get(&format!("/get/{}", "k".repeat(100))).assert_error(413, "max_key_size");

    let mut slow = stranger(&proxy).token("slow:p");
    let refusal = (0..200).map(|_| slow.get("/get/k")).find(|it| it.status != 200).unwrap();
    refusal.assert_error(429, "RATELIMITED");

    // Without MULTI, a transaction's commands must not run one by one.
    let mut plain = stranger(&proxy).token("plain:p");
    plain.post("/multi-exec", json!([["SET", "k", 1]])).assert_error(403, "'multi'");
    assert_eq!(redis.client().run("DBSIZE").integer(), 0);
    proxy.assert_no_buffers();
}

#[test]
fn there_is_no_admin_even_on_loopback() {
    for config in ["", "[admin]\npassword = 'root'"] {
        let redis = Redis::start();
        let proxy = proxy_to(&[redis.address()], config).upgrades(false).start();
        for path in ["/upgrade", "/proxy/reload", "/PROXY/nodes", "/proxy/plugin/list"] {
            rest(&proxy).get(path).assert_error(403, "admin command");
        }
        for token in ["admin:root", "admin:wrong"] {
            stranger(&proxy).token(token).get("/ping").assert_error(403, "admin cannot log in");
        }
        assert_eq!(proxy.status()["logic_generation"], 1);
    }
}

#[test]
fn what_a_web_page_can_send_runs_nothing() {
    for config in ["", APP] {
        let (redis, proxy) = start(config);
        // An image and a form, from a browser that does not mark them.
        stranger(&proxy).get("/set/k/v").assert_error(401, "NOAUTH");
        stranger(&proxy).post("/", json!(["SET", "k", "v"])).assert_error(401, "NOAUTH");
        #[rustfmt::skip]
        let marks = [
            "Origin: https://page.example", "Origin: null", "Origin: http://localhost",
            "Sec-Fetch-Site: cross-site", "Sec-Fetch-Site: same-site", "Sec-Fetch-Site: same-origin",
        ];
        for mark in marks {
            for method in ["GET", "POST", "OPTIONS"] {
                let response = rest(&proxy).header(mark).request(method, "/set/k/v", b"");
                response.assert_error(403, "web page");
                assert!(!response.head.contains("Access-Control"));
            }
        }
        assert_eq!(redis.client().run("DBSIZE").integer(), 0);
        assert_eq!(rest(&proxy).header("Sec-Fetch-Mode: cors").get("/ping").result(), "PONG");
    }
}

#[test]
fn with_no_tenants_a_name_must_be_the_proxys_own() {
    let ask = |proxy: &Proxy, host: &str| {
        send(proxy, &format!("GET /ping HTTP/1.1\r\n{}\r\n", USUAL.replace("localhost", host)))
    };
    let (_redis, proxy) = start("[http]\nhosts = ['cache.internal']");
    for host in ["127.0.0.1:7380", "[::1]", "[::1]:80", "LOCALHOST:1", "Cache.Internal:80"] {
        assert_eq!(ask(&proxy, host).result(), "PONG", "{host}");
    }
    for host in ["page.example:7380", "127.0.0.1.page.example", "localhost.page.example", ""] {
        ask(&proxy, host).assert_error(403, "http.hosts");
    }
    rest(&proxy).get("http://page.example/ping").assert_error(403, "http.hosts");

    proxy.edit_config("'cache.internal'", "'http://cache.internal'");
    assert!(proxy.reload().unwrap_err().contains("no scheme"));
    let (_redis, with_tenants) = start(APP);
    assert_eq!(ask(&with_tenants, "any.example").result(), "PONG");
}
