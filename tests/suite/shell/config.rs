//! The config file: checking it, reading it as people save it, and reloading it.

use std::fs;
use std::process::Command;

use respool_tests::process::Signal;
use respool_tests::{CountingLoad, Proxy, Redis, artifacts, wait_until};

const POOL: &str = "[pools.main]\nnodes = ['127.0.0.1:1']\n";

/// Runs `respool --check`. Returns its complaint, if any.
fn check(config: impl AsRef<[u8]>) -> Result<(), String> {
    let dir = tempfile::tempdir().unwrap();
    fs::write(dir.path().join("a.toml"), config).unwrap();
    let mut command = Command::new(artifacts::binary());
    let output =
        command.args(["--config", "a.toml", "--check"]).current_dir(dir.path()).output().unwrap();
    if output.status.success() { Ok(()) } else { Err(String::from_utf8(output.stderr).unwrap()) }
}

#[test]
fn a_mistake_is_named_with_its_file_and_line() {
    assert_eq!(check(POOL), Ok(()));
    for (line, complaint) in [
        ("timeot = '1s'", "a.toml:3: unknown key `timeot`; did you mean `timeout`?"),
        ("kind = 'clutser'", "a.toml:3: unknown value `clutser`; did you mean `cluster`?"),
        ("timeout = 5", "a.toml:3: expected a time with its unit"),
        ("username = 'app'", "a.toml:3: a username needs a password"),
        ("[shell]\nworker = 2", "a.toml:4: unknown key `worker`; did you mean `workers`?"),
        ("[shell]\nworkers = 0", "a.toml:4: workers must be 1 to 256"),
        ("[limit]", "a.toml:3: unknown key `limit`; did you mean `limits`?"),
        ("[limits]\nclient_output = '10 bananas'", "a.toml:4: bad size"),
        ("[limits]\nmemory = 1", "a.toml:4: the size must be at least"),
        ("[limits]\nclients = -1", "a.toml:4: the number must be 1 to"),
        ("[[listener]]\naddress = '7379'", "a.toml:4: write the address as HOST:PORT"),
        (
            "[[listener]]\naddress = '[::1]:1'\nprotocol = 'gopher'",
            "a.toml:5: unknown value `gopher`",
        ),
        (
            "password = { env = 'RESPOOL_UNSET' }",
            "a.toml:3: the environment variable RESPOOL_UNSET is not set",
        ),
        ("password = { file = '/etc/passwd' }", "a.toml:3: /etc/passwd is outside secret_dirs"),
        ("[shell]\nlogic = 'missing.so'", "missing.so: No such file"),
    ] {
        let error = check(format!("{POOL}{line}\n")).unwrap_err();
        assert!(error.contains(complaint), "{line}: {error}");
    }
    assert!(check("").unwrap_err().contains("there is no pool"));
}

#[test]
fn no_complaint_repeats_a_secret() {
    for config in [
        format!("{POOL}password = 271828"),
        format!("{POOL}password = x271828"),
        format!("{POOL}password = \"271828"),
        format!("{POOL}password = {{ value = '271828' }}"),
        format!("admin = '271828'\n{POOL}"),
        "[pools.main]\nnodes = ['redis://app:271828@host:port']".into(),
    ] {
        let error = check(&config).unwrap_err();
        assert!(!error.contains("271828"), "{error}");
    }
}

#[test]
fn secrets_come_from_files_and_the_environment() {
    let redis = Redis::start_with(respool_tests::Flavor::Redis, &["--requirepass", "from-file"]);
    let builder = Proxy::to(&[redis.address()]).through(&["env", "ADMIN_SECRET=from-env"]);
    fs::write(builder.dir.path().join("secret"), "from-file\r\n").unwrap();
    let proxy = builder
        .config("password = { file = 'secret' }\n[admin]\npassword = { env = 'ADMIN_SECRET' }")
        .start();
    let mut client = proxy.client();
    client.ok("SET k v");
    client.ok("AUTH admin from-env");
    assert!(!proxy.log().contains("from-"));
}

#[test]
fn a_file_saved_on_windows_gives_the_same_result() {
    let redis = Redis::start();
    let mut proxy = Proxy::to(&[redis.address()]).config("[limits]\nclients = 100").start();
    proxy.expects_errors = true;
    let mut client = proxy.client();
    let clean = fs::read_to_string(proxy.config_path()).unwrap();
    let saved = |clients: &str| {
        let url = format!(" redis://{}/ ", redis.address());
        let text = clean.replace("clients = 100", clients).replace(&redis.address(), &url);
        format!("\u{feff}{}client_output = '10 mb'", text.replace('\n', " \r\n"))
    };
    let utf16: Vec<u8> = saved("clients = 102").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for (bytes, clients) in [(saved("clients = 101").into_bytes(), "101"), (utf16, "102")] {
        fs::write(proxy.config_path(), bytes).unwrap();
        client.ok("PROXY RELOAD");
        assert_eq!(client.run("INFO clients").info_field("maxclients"), clients);
        client.ok("SET k v");
    }
}

#[test]
fn a_reload_is_all_or_nothing_and_keeps_connections_and_links() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).config("[limits]\nclients = 100").start();
    let mut client = proxy.client();
    let load = CountingLoad::start(vec![proxy.client(), proxy.client()], &["n"]);
    let mut direct = redis.client();
    let mut connections =
        || direct.run("INFO stats").info_field("total_connections_received").to_owned();
    let before = connections();

    proxy.edit_config("clients = 100", "clients = 200\nclient_output = 'lots'");
    client.run("PROXY RELOAD").assert_error(&["respool.toml:", "bad size"]);
    assert_eq!(client.run("INFO clients").info_field("maxclients"), "100");

    proxy.edit_config("'lots'", "'1GiB'");
    proxy.process.signal(Signal::SIGHUP);
    wait_until("SIGHUP has reloaded", || {
        client.run("INFO clients").info_field("maxclients") == "200"
    });

    proxy.edit_config("workers = 2", "workers = 3");
    assert_eq!(client.run("PROXY RELOAD"), "OK, but these changes need a restart: shell.workers");
    load.finish();
    assert_eq!(connections(), before);
}

#[test]
fn a_reload_can_move_the_pool_to_other_servers() {
    let (old, new) = (Redis::start(), Redis::start());
    new.client().ok("SET where new");
    let proxy = Proxy::to(&[old.address()]).start();
    let [mut client, mut subscriber, mut watching] = [(); 3].map(|()| proxy.client());
    client.ok("SET where old");
    subscriber.run("SUBSCRIBE news");
    watching.ok("WATCH where");

    proxy.edit_config(&old.address(), &new.address());
    client.ok("PROXY RELOAD");
    assert_eq!(client.run("GET where"), "new");
    wait_until("the subscription has moved", || new.client().run("PUBLISH news hello") == "1");
    assert_eq!(subscriber.read(), "[message, news, hello]");
    assert_eq!(watching.pipeline(&["MULTI", "SET where stale", "EXEC"]), ["OK", "QUEUED", "nil"]);
}

#[test]
fn logs_are_json_when_asked_and_a_second_proxy_cannot_share_the_state() {
    let redis = Redis::start();
    let proxy = Proxy::to(&[redis.address()]).upgrades(false).start();
    proxy.wait_for_log("is the server");
    for line in proxy.log().split_inclusive('\n').filter(|line| line.ends_with('\n')) {
        let entry: serde_json::Value = serde_json::from_str(line).unwrap();
        assert!(entry["message"].is_string() && entry["level"].is_string(), "{line}");
    }
    let second = proxy.command_line(&[]);
    assert!(String::from_utf8_lossy(&second.stderr).contains("another respool is using it"));
    proxy.upgrade();
}
