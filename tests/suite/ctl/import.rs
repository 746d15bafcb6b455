//! `import twemproxy`

use respool_tests::{Flavor, encode};

use super::*;

struct Folder(TempDir);

impl Folder {
    fn with(yaml: impl AsRef<[u8]>) -> Self {
        let folder = Self(TempDir::new().unwrap());
        fs::write(folder.path("nutcracker.yml"), yaml).unwrap();
        folder
    }

    fn path(&self, name: &str) -> std::path::PathBuf {
        self.0.path().join(name)
    }

    fn import(&self, flags: &[&str]) -> Run {
        run(respoolctl(&["import", "twemproxy"]).arg(self.path("nutcracker.yml")).args(flags))
    }

    fn respool(&self, config: &str) -> Command {
        fs::write(self.path("respool.toml"), config).unwrap();
        let mut command = Command::new(artifacts::binary());
        command.arg("--config").arg(self.path("respool.toml"));
        command
    }

    #[track_caller]
    fn check(&self, config: &str) {
        run(self.respool(config).arg("--check")).exits(0);
    }
}

fn connect(address: &str, login: bool) -> Client {
    let mut client = eventually("it listens", || Client::try_connect(address).ok());
    if login {
        client.ok("AUTH 0123");
    }
    client
}

#[test]
fn the_config_takes_the_place_of_nutcracker_and_finds_its_keys() {
    let sockets = TempDir::new().unwrap();
    let socket = sockets.path().join("redis.sock").display().to_string();
    let servers = [
        Redis::start(),
        Redis::start(),
        Redis::start_with(Flavor::Redis, &["--unixsocket", &socket]),
    ];
    let [a, b] = [0, 1].map(|index| servers[index].address());
    let keys: Vec<_> = (0..100).flat_map(|n| [format!("é{n}"), format!("a<{n}>b")]).collect();
    for (settings, names, login) in [
        ("", ["", "", ""], false),
        ("hash: murmur\n  distribution: modula\n  hash_tag: '<>'", ["s10", "s9", "\"q"], false),
        ("hash: md5\n  redis_auth: 0123", ["", "two", ""], true),
    ] {
        for server in &servers {
            server.client().ok("FLUSHALL");
            server.client().call(&[
                "CONFIG",
                "SET",
                "requirepass",
                if login { "0123" } else { "" },
            ]);
        }
        let ((_port, listen), stats, [x, y, z]) = (nowhere(), Port::claim(), names);
        let folder = Folder::with(format!(
            "my.pool:\n  listen: {listen}\n  redis: true\n  timeout: 30000\n  {settings}\n  servers:\n   \
             - {a}:1 {x}\n   - {b}:3 {y}\n   - {socket}:2 {z}\n"
        ));
        let mut command = Command::new(program("nutcracker"));
        command.arg("-c").arg(folder.path("nutcracker.yml")).stderr(Stdio::null());
        let nutcracker =
            Process::spawn(command.args(["-a", "127.0.0.1", "-s", &stats.number.to_string()]));
        let mut old = connect(&listen, login);
        old.write(&keys.iter().flat_map(|key| encode(&["SET", key, key])).collect::<Vec<_>>());
        keys.iter().for_each(|_| assert_eq!(old.read(), "OK"));
        drop((old, nutcracker));
        assert!(servers.iter().all(|it| connect(&it.address(), login).run("DBSIZE").integer() > 0));

        let config = folder.import(&["--with-passwords"]).exits(0).out;
        let mut command = folder.respool(&config);
        command.arg("--state-dir").arg(folder.path("state")).args(["--workers", "1"]);
        let _proxy = Process::spawn(command.stderr(Stdio::null()));
        let mut new = connect(&listen, login);
        keys.iter().for_each(|key| assert_eq!(new.call(&["GET", key]), key.as_str(), "{config}"));
        assert_eq!(connect(&listen, false).run("GET k").is_error(), login);
    }
}

const SEVERAL: &str = "\
# Grown over the years.
sessions:
  listen: 0.0.0.0:22121
  redis: true
  auto_eject_hosts: true
  server_retry_timeout: 2000
  servers:
   - 127.0.0.1:6379:1
   - ::1:6380:1
queues:
  listen: /run/queues.sock 0666
  redis: true
  redis_auth: open-sesame
  redis_db: 3
  timeout: 400
  sentinel_heartbeat: 1
  servers: ['localhost:6381:1 one']
pages:
  listen: 127.0.0.1:22123
  servers:
   - 127.0.0.1:11211:1
anywhere:
  listen: 127.0.0.1:22124
  redis: true
  distribution: random
  servers: ['127.0.0.1:6382:1', '127.0.0.1:6383:1']
";

#[test]
fn all_that_is_not_carried_over_is_named() {
    let folder = Folder::with(SEVERAL);
    let all = folder
        .import(&[])
        .exits(5)
        .says(&["note: sessions: auto_eject_hosts"])
        .says(&["note: sessions: server_retry_timeout"])
        .says(&["note: sessions: timeout"])
        .says(&["protected_mode = false"])
        .says(&["to do: queues: redis_auth", "queues.password"])
        .says(&["to do: queues: redis_db", "SELECT 3"])
        .says(&["to do: queues: sentinel_heartbeat"])
        .says(&["to do: queues: listen", "--pool"])
        .says(&["to do: pages", "memcached"])
        .says(&["to do: anywhere", "random"]);
    fs::write(folder.path("queues.password"), PASSWORD).unwrap();
    folder.check(&all.out);

    let one = folder.import(&["--pool", "queues", "--json"]).exits(5).json();
    let config = one["config"].as_str().unwrap();
    assert!(config.contains("unix:/run/queues.sock") && config.contains("400ms"), "{config}");
    assert!(one["notes"].as_array().unwrap().iter().all(|note| note["pool"] == "queues"));
    folder.check(config);

    let plain = folder.import(&["--pool", "sessions"]).exits(0).out;
    let from_windows = format!("\u{feff}{}", SEVERAL.replace('\n', "\r\n"));
    let utf16: Vec<_> = from_windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_eq!(Folder::with(utf16).import(&["--pool", "sessions"]).out, plain);
    folder.import(&["--pool", "pages"]).exits(1).says(&["no pool can", "memcached"]);
    folder.import(&["--pool", "nope"]).exits(1).says(&["there is: sessions, queues"]);
}

#[test]
fn a_bad_file_is_refused_with_its_line() {
    let pool = |rest: &str| format!("a:\n  redis: true\n  listen: 127.0.0.1:1\n{rest}\n");
    for (yaml, cause) in [
        (String::new(), "it is empty"),
        ("just words".into(), "line 1: expected pools"),
        (pool(""), "line 1: the pool a has no servers"),
        (pool("  servers: []"), "line 4: servers must be a list"),
        (pool("  servers:\n  - h:6379"), "line 5: a server is HOST:PORT:WEIGHT"),
        (pool("  servers:\n  - h:1:1 x\n  - h:1:1 y"), "line 6: h:1 is listed twice"),
        (pool("  servers: [h:1:1]\n  hash: sha1"), "line 5: hash must be one of"),
        (pool("  servers: [h:1:1]\n  hash_tag: {}"), "line 5: hash_tag must be two characters"),
        (pool("  redis: false"), "line 4: redis is given twice"),
        (pool("  redis_auth: \"open-sesame"), "line 4"),
        (pool(&format!("  x: {}{}", "[".repeat(99), "]".repeat(99))), "nests too deeply"),
    ] {
        let refused = Folder::with(yaml).import(&[]).exits(1).says(&["nutcracker.yml", cause]);
        assert_eq!(refused.out, "");
    }
}
