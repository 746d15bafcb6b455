//! What the proxy says of itself as a server, and what it keeps from its backends.

use respool_tests::slot_of;

use super::*;

const CHECKS: &[Check] =
    &[info_is_that_of_one_primary, config_get_hides_secrets, refused_commands_reach_no_backend];

#[test]
fn on_one_redis() {
    on_one_server(Flavor::Redis, CHECKS);
}

#[test]
fn on_a_valkey_cluster() {
    on_a_cluster(Flavor::Valkey, &[CHECKS, &[newer_commands_are_routed_by_their_keys]].concat());
}

fn info_is_that_of_one_primary(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    client.pipeline(&["SET a 1", "SET b 1", "SET c 1 EX 1000", "GET a", "GET b", "GET c"]);
    let info = client.run("INFO");
    let port = proxy.address().rsplit(':').next().unwrap();
    for (name, value) in [
        ("redis_version", &*servers[0].info("redis_version")),
        ("redis_mode", "standalone"),
        ("role", "master"),
        ("loading", "0"),
        ("maxmemory_policy", "noeviction"),
        ("cluster_enabled", "0"),
        ("tcp_port", port),
        ("keyspace_hits", "3"),
        ("connected_slaves", "0"),
    ] {
        assert_eq!(info.info_field(name), value, "{name}");
    }
    assert!(info.info_field("db0").starts_with("keys=3,expires=1,"));
    for name in ["used_memory", "uptime_in_seconds", "total_commands_processed", "logic_generation"]
    {
        info.info_field(name).parse::<u64>().unwrap();
    }
    let all = client.run("INFO all");
    assert!(all.info_field("cmdstat_get").starts_with("calls=3,"));
    for line in all.text().split_terminator("\r\n") {
        assert!(line.is_empty() || line.starts_with("# ") || line.contains(':'), "{line}");
    }
    let some = client.run("INFO CPU replication");
    let titles: Vec<_> = some.text().lines().filter(|line| line.starts_with('#')).collect();
    assert_eq!(titles, ["# Replication", "# CPU"]);
    assert_eq!(client.run("INFO nosuch"), "");
}

fn config_get_hides_secrets(proxy: &Proxy, servers: &[Redis]) {
    servers.iter().for_each(|server| server.client().ok("CONFIG SET masterauth hidden"));
    for mut client in [proxy.client(), proxy.resp3_client()] {
        let all = client.run("CONFIG GET *");
        assert_eq!(all["maxmemory-policy"], "noeviction");
        assert!(!all.to_string().contains("hidden") && all.get("dir").is_none(), "{all}");
        expect(
            &mut client,
            &[
                ("CONFIG GET masterauth requirepass", "[]"),
                ("MULTI", "OK"),
                ("CONFIG GET masterauth maxmemory", "QUEUED"),
                ("EXEC", "[[maxmemory, 0]]"),
            ],
        );
    }
}

fn refused_commands_reach_no_backend(proxy: &Proxy, servers: &[Redis]) {
    #[rustfmt::skip]
    let lines = [
        "SHUTDOWN NOSAVE", "REPLICAOF NO ONE", "SLAVEOF NO ONE", "CONFIG SET maxmemory 1", "CONFIG REWRITE",
        "DEBUG SLEEP 0", "MONITOR", "SYNC", "PSYNC ? -1", "REPLCONF ACK 0", "FAILOVER ABORT", "SAVE",
        "BGSAVE", "BGREWRITEAOF", "CLIENT PAUSE 1", "SCRIPT DEBUG NO", "ACL SETUSER nobody",
        "MODULE UNLOAD none", "CLUSTER SAVECONFIG", "CLUSTER BUMPEPOCH", "LATENCY RESET", "MEMORY PURGE",
    ];
    let mut client = proxy.client();
    for line in lines {
        client.run(line).assert_error(&["is not available through the proxy: "]);
        expect(
            &mut client,
            &[("MULTI", "OK"), (&line.to_lowercase(), "-ERR"), ("EXEC", "-EXECABORT")],
        );
    }
    // A command that a server refuses has a line here too.
    let seen: String =
        servers.iter().map(|it| it.client().run("INFO commandstats").to_string()).collect();
    for line in lines.map(str::to_lowercase) {
        let words: Vec<_> = line.split(' ').collect();
        let names = [words[0].to_owned(), words[..words.len().min(2)].join("|")];
        let is_the_tests_own = line.starts_with("config set");
        assert!(
            is_the_tests_own || !names.iter().any(|it| seen.contains(&format!("cmdstat_{it}:"))),
            "{line}"
        );
    }
    servers.iter().for_each(|server| assert_eq!(server.info("maxmemory"), "0"));
}

fn newer_commands_are_routed_by_their_keys(proxy: &Proxy, servers: &[Redis]) {
    let mut client = proxy.client();
    for key in SPREAD {
        expect(
            &mut client,
            &[
                (&format!("MSETEX 2 {key} 1 {{{key}}}2 2 EX 100"), "1"),
                (&format!("DELIFEQ {key} 1"), "1"),
                ("MULTI", "OK"),
                (&format!("HSETEX {key} FIELDS 1 f v"), "QUEUED"),
                ("EXEC", "[1]"),
            ],
        );
    }
    expect(&mut client, &[("MSETEX 2 a 1 b 2", "-CROSSSLOT"), ("DELIFEQ a", "-ERR wrong number")]);
    for server in servers {
        assert!(!server.client().run("INFO errorstats").text().contains("MOVED"));
    }
}

#[test]
fn commands_are_learned_from_a_server_that_replaces_another() {
    let mut old = Redis::start_with(Flavor::Redis, &[]);
    let proxy = Proxy::to(&[old.address()]).start();
    let mut client = proxy.client();
    client.run("DELIFEQ k v").assert_error(&["unknown command"]);
    old.process.kill();
    let _new = Redis::start_with(Flavor::Valkey, &["--port", &old.port.number.to_string()]);
    wait_until("the proxy knows the command", || client.run("DELIFEQ k v") == "0");
    assert_eq!(client.run("HELLO")["server"], "valkey");
}

#[test]
fn cluster_mode_shows_one_node_with_every_slot() {
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).config("[server]\ncluster_mode = true").start();
    let (host, port) = proxy.address().split_once(':').unwrap();
    for mut client in [proxy.client(), proxy.resp3_client()] {
        let id = client.run("CLUSTER MYID").to_string();
        assert_eq!(id.len(), 40);
        expect(
            &mut client,
            &[
                ("CLUSTER SLOTS", &format!("[[0, 16383, [{host}, {port}, {id}, []]]]")),
                ("CLUSTER KEYSLOT x{a}", &slot_of("a").to_string()),
                ("READONLY", "OK"),
                ("READWRITE", "OK"),
                ("ASKING", "OK"),
                ("MSET a 1 b 2", "OK"),
            ],
        );
        let shards = client.run("CLUSTER SHARDS");
        let [shard] = shards.items() else { panic!("{shards}") };
        assert_eq!(shard["slots"], "[0, 16383]");
        let node = &shard["nodes"].items()[0];
        assert_eq!(
            [&node["endpoint"], &node["port"], &node["role"]].map(Value::to_string),
            [host, port, "master"]
        );
        let nodes = client.run("CLUSTER NODES");
        assert!(
            nodes.text().starts_with(&format!("{id} {host}:{port}@"))
                && nodes.text().ends_with(" 0-16383\n")
        );
        assert_eq!(client.run("CLUSTER INFO").info_field("cluster_state"), "ok");
        assert_eq!(client.run("INFO").info_field("cluster_enabled"), "1");
        assert_eq!(client.run("HELLO")["mode"], "cluster");
    }
}
