//! `max_key_size`, `max_value_size` and `max_keys`.

use super::{log_in, one_server, transaction};

#[test]
fn each_size_is_allowed_up_to_its_limit_and_no_further() {
    let (redis, proxy) = one_server(
        "max_key_size = 20\nmax_value_size = 100\nmax_keys = 3\nscripts = 'trusted'\n\
         compression = { codec = 'lz4', min_size = 32 }",
    );
    let mut client = log_in(&proxy, "app");
    let keys = ["SET # v", "GET #", "MSET a 1 # 2", "DEL a #", "EVAL return 1 #"];
    let values = ["SET k #", "MSET a 1 b #", "HSET h f #", "HSET h # v", "RPUSH l a #"];
    let others = ["PUBLISH channel #", "EVAL return 0 #"];
    let mut check = |limit: &str, within: &str, beyond: &str| {
        redis.client().ok("FLUSHALL");
        client.run(beyond).assert_error(&[limit]);
        transaction(&mut client, &["SET other 1", beyond]).assert_error(&["EXECABORT"]);
        assert_eq!(redis.client().run("DBSIZE"), "0", "{beyond}");
        let reply = client.run(within);
        assert!(!reply.is_error(), "{within}: {reply}");
    };
    let sized = |line: &str, size| line.replace('#', &"x".repeat(size));
    for line in keys {
        check("max_key_size", &sized(line, 20), &sized(line, 21));
    }
    for line in values.into_iter().chain(others) {
        check("max_value_size", &sized(line, 100), &sized(line, 101));
    }
    check("max_value_size", "SETRANGE k 99 x", "SETRANGE k 100 x");
    check("max_value_size", "SETBIT k 799 1", "SETBIT k 800 1");
    check("max_keys", "MGET a b c", "MGET a b c d");
    check("max_keys", "MSET a 1 b 2 c 3", "MSET a 1 b 2 c 3 d 4");
    check("max_keys", "ZUNIONSTORE a 2 b c WEIGHTS 1 2", "ZUNIONSTORE a 3 b c d");
    check("max_keys", "EVAL return 3 a b c d e", "EVAL return 4 a b c d");

    let long_script = format!("return 1 --{}", "x".repeat(200));
    assert_eq!(client.call(&["EVAL", &long_script, "0"]), "1");
}
