//! What a plugin's command can do.

use respool_tests::Cluster;

use super::*;

#[test]
fn it_replies_with_any_type_in_either_protocol() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let check = |mut client: Client, expected: &str| {
        client.send("trial.TYPES");
        assert_eq!(String::from_utf8(client.read_bytes(expected.len())).unwrap(), expected);
        assert_eq!(client.run("PING"), "PONG");
    };
    check(
        proxy.client(),
        "*8\r\n$-1\r\n*-1\r\n+two  lines\r\n-MINE no\r\n*2\r\n$4\r\nhalf\r\n$3\r\n0.5\r\n*1\r\n:1\r\n\
         $20\r\n18446744073709551615\r\n$4\r\ntext\r\n",
    );
    check(
        proxy.resp3_client(),
        "*8\r\n_\r\n_\r\n+two  lines\r\n-MINE no\r\n%1\r\n$4\r\nhalf\r\n,0.5\r\n~1\r\n#t\r\n\
         (18446744073709551615\r\n=8\r\ntxt:text\r\n",
    );
}

#[test]
fn calls_cross_shards_and_keep_their_place_in_a_pipeline() {
    let cluster = Cluster::start();
    let proxy = with_trial(&cluster.addresses()).start();
    for (name, mut client) in [("two", proxy.client()), ("three", proxy.resp3_client())] {
        let keys: Vec<_> = (0..3000).map(|n| format!("{name}{n}")).collect();
        let fanned = client.run(&format!("TRIAL.FAN {}", keys.join(" ")));
        assert_eq!(fanned.items().iter().map(Value::text).collect::<Vec<_>>(), keys);
        let split = client.run(&format!("TRIALREAD MGET {name}1 missing {name}2"));
        assert_eq!(split, &*format!("[{name}1, nil, {name}2]"));

        let round = ["INCR K", "TRIAL.WRITE INCR K", "TRIAL.CHAIN K 3", "TRIALREAD GET K", "GET K"];
        let lines: Vec<_> =
            round.repeat(100).iter().map(|line| line.replace(" K", &format!(" {name}"))).collect();
        for (round, replies) in (0..).zip(client.pipeline(&lines).chunks(5)) {
            let (before, after) = (round * 5, (round * 5 + 5).to_string());
            assert_eq!([replies[0].integer(), replies[1].integer()], [before + 1, before + 2]);
            assert_eq!(replies[2].items()[0].integer(), before + 5);
            assert_eq!([replies[3].text(), replies[4].text()], [&after, &after]);
        }
    }
    proxy.assert_no_buffers();
}

#[test]
fn calls_are_answered_in_resp2_whatever_the_client_speaks() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let mut client = proxy.resp3_client();
    client.ok("SELECT 3");
    client.ok("CLIENT TRACKING ON");
    client.run("ZADD z 1.5 a");
    assert_eq!(client.run("TRIALREAD ZRANGE z 0 -1 WITHSCORES"), "[a, 1.5]");
    assert_eq!(client.run("ZRANGE z 0 -1 WITHSCORES").items().len(), 1);
}

#[test]
fn only_keyed_commands_can_be_called_and_a_reader_cannot_write() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("SET k v");
    let not_on_keys =
        ["FLUSHALL", "KEYS *", "SELECT 1", "MULTI", "WATCH k", "UPGRADE", "EVAL return 0"];
    for call in
        not_on_keys.iter().chain(&["SPUBLISH k m", "SUBSCRIBE c", "TRIAL.CHAIN k 1", "QUIT"])
    {
        client.run(&format!("TRIAL.WRITE {call}")).assert_error(&["not a Redis command on keys"]);
    }
    client.run("TRIAL.WRITE BLPOP q 0").assert_error(&["may block"]);
    client.run("TRIAL.WRITE FCALL f 1 k").assert_error(&["not the plugin's own"]);
    client.run("TRIAL.WRITE NOSUCH k").assert_error(&["unknown command"]);
    client.run("TRIAL.WRITE GET").assert_error(&["wrong number of arguments"]);
    client.run("TRIAL.WRITE INCR k").assert_error(&["not an integer"]);

    client.run("TRIALREAD DEL k").assert_error(&["declared to only read"]);
    let mut script = |command, body| client.call(&[command, "EVAL", body, "1", "k"]);
    assert_eq!(script("TRIALREAD", "return redis.call('GET', KEYS[1])"), "v");
    script("TRIALREAD", "return redis.call('DEL', KEYS[1])").assert_error(&["read-only"]);
    assert_eq!(script("TRIAL.WRITE", "return redis.call('DEL', KEYS[1])").integer(), 1);
}

#[test]
fn it_follows_the_state_of_the_connection() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let mut client = proxy.client();
    client.run("TRIAL.CHAIN k").assert_error(&["wrong number of arguments for 'trial.chain'"]);

    let replies = client.pipeline(&["MULTI", "INCR k", "TRIAL.CHAIN k 2", "EXEC"]);
    replies[2].assert_error(&["cannot be part of a transaction"]);
    replies[3].assert_error(&["EXECABORT"]);

    client.write(b"CLIENT REPLY OFF\r\nTRIAL.CHAIN k 4\r\nTRIAL.TYPES\r\nCLIENT REPLY ON\r\n");
    assert_eq!(client.read(), "OK");
    client.send("TRIAL.CHAIN k 20");
    client.end_input();
    assert_eq!(client.read().items()[0].integer(), 24);
}

#[test]
fn it_has_its_config_a_log_and_kept_state() {
    let redis = Redis::start();
    let builder = with_trial(&[redis.address()]);
    std::fs::write(builder.dir.path().join("secret"), "hunter2\n").unwrap();
    let proxy =
        builder.config("[plugins.trial-plugin]\nword = { file = 'secret' }\nnumber = 7").start();
    let mut client = proxy.client();
    assert_eq!(client.call(&["TRIAL.ABOUT", "a line"]), "[build-one, hunter2, 7, nil]");
    proxy.wait_for_log("plugin trial-plugin: a line");

    std::thread::scope(|scope| {
        for mut client in [proxy.client(), proxy.client(), proxy.client(), proxy.client()] {
            scope.spawn(move || client.pipeline(&["TRIAL.KEEP uses 0"; 250]));
        }
    });
    assert_eq!(
        load(&mut client, &proxy.install("two.so", &trial_with(&[("build-one", "build-two")]))),
        "OK"
    );
    assert_eq!(client.run("TRIAL.KEEP uses 0").integer(), 1001);

    client.run("TRIAL.KEEP large 2000000").assert_error(&["at most 1 MiB"]);
    let fits = |n: &i32| !client.run(&format!("TRIAL.KEEP part{n} 1000000")).is_error();
    assert_eq!((0..20).filter(fits).count(), 16);
    client.ok("TRIAL.FORGET part0");
    assert_eq!(client.run("TRIAL.KEEP again 1000000").integer(), 1);
}

#[test]
fn command_describes_it() {
    let redis = Redis::start();
    let proxy = with_trial(&[redis.address()]).start();
    let theirs = redis.client().run("COMMAND COUNT").integer();
    for mut client in [proxy.client(), proxy.resp3_client()] {
        assert_eq!(client.run("COMMAND COUNT").integer(), theirs + 12);
        assert_eq!(client.run("COMMAND").items().len() as i64, theirs + 12);
        let info = client.run("COMMAND INFO get TRIAL.FAN nosuch");
        let [get, fan, nosuch] = info.items() else { panic!("{info}") };
        assert!(
            get.items()[0] == "get" && nosuch.is_nil() && fan.items().len() == get.items().len()
        );
        let shown: Vec<_> = fan.items()[..7].iter().map(Value::to_string).collect();
        let flags = "[write, denyoom, module, noscript, no_multi]";
        assert_eq!(shown, ["trial.fan", "-2", flags, "1", "-1", "1", "[@write, @slow]"]);
        assert_eq!(fan.items()[8].items()[0]["find_keys"]["spec"]["lastkey"].integer(), -1);

        assert_eq!(
            client.run("COMMAND DOCS get trial.chain")["trial.chain"]["summary"],
            "Counts in steps"
        );
        assert_eq!(
            client.run("COMMAND LIST FILTERBY PATTERN trial.f*"),
            "[trial.fan, trial.forget]"
        );
        assert_eq!(client.run("COMMAND LIST FILTERBY MODULE trial-plugin").items().len(), 12);
        assert!(
            client.run("COMMAND LIST FILTERBY ACLCAT fast").to_string().ends_with("trialread]")
        );
        client.run("COMMAND LIST FILTERBY").assert_error(&["syntax"]);
        assert_eq!(client.run("COMMAND GETKEYS trial.both a b"), "[a, b]");
        assert_eq!(client.run("COMMAND GETKEYS mset a 1 b 2"), "[a, b]");
        client.run("COMMAND GETKEYS trial.keep a 1").assert_error(&["no key arguments"]);
    }
}

#[test]
fn it_counts_once_in_the_metrics_whatever_it_calls() {
    let redis = Redis::start();
    let mut proxy = with_trial(&[redis.address()]).start();
    proxy.expects_errors = true;
    let mut client = proxy.client();
    client.pipeline(&["TRIAL.CHAIN k 5", "TRIAL.CHAIN k 5", "TRIAL.ABOUT", "TRIAL.PANIC later"]);
    assert_eq!(load(&mut client, "trial.so"), "OK");
    client.run("TRIAL.ABOUT");
    let page = client.run("PROXY METRICS");
    for line in [
        r#"respool_requests_total{tenant="default",command="trial.chain"} 2"#,
        r#"respool_command_duration_seconds_count{command="trial.chain"} 2"#,
        r#"respool_errors_total{tenant="default",command="trial.panic",code="ERR"} 1"#,
        r#"respool_plugin_events_total{plugin="trial-plugin",name="abouts"} 4"#,
        r#"respool_plugin_panics_total{plugin="trial-plugin"} 1"#,
    ] {
        assert!(page.text().lines().any(|found| found == line), "no {line} in:\n{}", page.text());
    }
    assert!(!page.text().contains("command=\"incr\""));
}
