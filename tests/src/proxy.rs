//! The real proxy, in a temporary folder.
//!
//! With `RESPOOL_TEST_UPGRADES=1`, every proxy is upgraded again and again for as long as it
//! runs, so each test also shows that what it checks survives a swap at any moment.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread::JoinHandle;
use std::time::Duration;

use serde_json::{Value as Json, json};
use tempfile::TempDir;

use crate::process::Process;
use crate::{Client, artifacts, eventually, wait_until};

pub struct ProxyBuilder {
    pub dir: TempDir,
    shell: String,
    listeners: Option<String>,
    rest: String,
    workers: usize,
    upgrades: bool,
    wrapper: Vec<String>,
    flags: Vec<String>,
}

impl ProxyBuilder {
    /// Adds to the config. Keys before any `[table]` belong to the pool of `Proxy::to`.
    pub fn config(mut self, toml: &str) -> Self {
        self.rest += &format!("{toml}\n");
        self
    }

    /// Adds to `[shell]`.
    pub fn shell(mut self, toml: &str) -> Self {
        self.shell += &format!("{toml}\n");
        self
    }

    /// Installs plugins of this workspace as `lib/NAME.so`, and names them in the config.
    pub fn plugins(self, names: &[&str]) -> Self {
        for name in names {
            install(
                self.dir.path(),
                &format!("{name}.so"),
                &fs::read(artifacts::plugin(name)).unwrap(),
            );
        }
        let paths: Vec<_> = names.iter().map(|name| format!("lib/{name}.so")).collect();
        self.shell(&format!("plugins = {paths:?}"))
    }

    /// Replaces the one `[[listener]]` on a free port.
    pub fn listeners(mut self, toml: &str) -> Self {
        self.listeners = Some(toml.into());
        self
    }

    pub fn workers(mut self, workers: usize) -> Self {
        self.workers = workers;
        self
    }

    /// Upgrades the proxy all the time, or never, whatever the environment says.
    pub fn upgrades(mut self, upgrades: bool) -> Self {
        self.upgrades = upgrades;
        self
    }

    /// Starts the proxy through a program that ends by executing it, such as `prlimit`.
    pub fn through(mut self, wrapper: &[&str]) -> Self {
        self.wrapper = wrapper.iter().map(|&word| word.into()).collect();
        self
    }

    /// Adds to the command line.
    pub fn flags(mut self, flags: &[&str]) -> Self {
        self.flags.extend(flags.iter().map(|&word| word.into()));
        self
    }

    pub fn start(self) -> Proxy {
        let Self { dir, shell, listeners, mut rest, workers, upgrades, wrapper, flags } = self;
        install(dir.path(), "logic.so", &fs::read(artifacts::logic()).unwrap());
        // Far above the default, so that a busy test machine causes no timeouts.
        if !rest.contains("\ntimeout") && rest.starts_with("[pools.main]") {
            rest = rest.replacen("\n", "\ntimeout = '30s'\n", 1);
        }
        let listeners = listeners.unwrap_or_else(|| "[[listener]]\naddress = '127.0.0.1:0'".into());
        let swap_timeout = if shell.contains("swap_timeout") { "" } else { "swap_timeout = '30s'" };
        let config = format!(
            "[shell]\nworkers = {workers}\nlogic = 'lib/logic.so'\nstate_dir = 'state'\n\
             log_format = 'json'\n{swap_timeout}\n{shell}\n{listeners}\n\n{rest}"
        );
        let config_path = dir.path().join("respool.toml");
        fs::write(&config_path, config).unwrap();

        let mut words = wrapper.into_iter().map(PathBuf::from).chain([artifacts::binary()]);
        let mut command = Command::new(words.next().unwrap());
        command.args(words).arg("--config").arg(config_path).args(flags);
        let (process, addresses) = spawn(&mut command, dir.path());
        let upgrader = upgrades.then(|| keep_upgrading(dir.path().join("state")));
        Proxy { upgrader, process, addresses, dir, expects_errors: false, command }
    }
}

/// Returns where it listens.
fn spawn(command: &mut Command, dir: &Path) -> (Process, Vec<String>) {
    let log = dir.join("log");
    let file = File::options().create(true).append(true).open(&log).unwrap();
    let mut process = Process::spawn(command.stderr(file));
    let status = eventually("the proxy answers", || {
        assert!(
            process.exit_status().is_none(),
            "the proxy has exited:\n{}",
            fs::read_to_string(&log).unwrap()
        );
        control(&dir.join("state"), json!({ "service": "status" }))
    });
    (process, serde_json::from_value(status["ok"]["listeners"].clone()).unwrap())
}

/// Dropping it fails the test if the proxy has crashed or logged an error.
pub struct Proxy {
    upgrader: Option<(mpsc::Sender<()>, JoinHandle<()>)>,
    pub process: Process,
    pub addresses: Vec<String>,
    pub dir: TempDir,
    pub expects_errors: bool,
    command: Command,
}

impl Proxy {
    /// A proxy with no pool yet.
    pub fn builder() -> ProxyBuilder {
        ProxyBuilder {
            dir: TempDir::new().unwrap(),
            shell: String::new(),
            listeners: None,
            rest: String::new(),
            workers: 2,
            upgrades: std::env::var_os("RESPOOL_TEST_UPGRADES").is_some_and(|it| it == "1"),
            wrapper: Vec::new(),
            flags: Vec::new(),
        }
    }

    /// A proxy whose pool `main` has these nodes.
    pub fn to(nodes: &[String]) -> ProxyBuilder {
        Self::builder().config(&format!("[pools.main]\nnodes = {nodes:?}"))
    }

    /// Kills it, and starts it again with the files that it has. It may get another port.
    pub fn restart(&mut self) {
        self.process.kill();
        (self.process, self.addresses) = spawn(&mut self.command, self.dir.path());
    }

    pub fn address(&self) -> &str {
        &self.addresses[0]
    }

    pub fn client(&self) -> Client {
        Client::connect(self.address())
    }

    pub fn resp3_client(&self) -> Client {
        let mut client = self.client();
        assert_eq!(client.run("HELLO 3")["proto"], "3");
        client
    }

    /// Asks over the control socket.
    pub fn control(&self, request: Json) -> Result<Json, String> {
        let mut answer =
            control(&self.dir.path().join("state"), request).expect("the proxy does not answer");
        match answer["error"].as_str() {
            Some(cause) => Err(cause.into()),
            None => Ok(answer["ok"].take()),
        }
    }

    pub fn status(&self) -> Json {
        self.control(json!({ "service": "status" })).unwrap()
    }

    /// Swaps in a new instance of the configured library.
    pub fn upgrade(&self) {
        self.control(json!({ "service": "upgrade" })).unwrap();
    }

    pub fn config_path(&self) -> PathBuf {
        self.dir.path().join("respool.toml")
    }

    /// Changes the config file, without reloading it.
    #[track_caller]
    pub fn edit_config(&self, from: &str, to: &str) {
        let old = fs::read_to_string(self.config_path()).unwrap();
        assert!(old.contains(from), "no {from:?} in:\n{old}");
        fs::write(self.config_path(), old.replace(from, to)).unwrap();
    }

    pub fn reload(&self) -> Result<Json, String> {
        self.control(json!({ "service": "reload" }))
    }

    /// Runs `respool WORDS --config FILE`.
    pub fn command_line(&self, words: &[&str]) -> Output {
        Command::new(artifacts::binary())
            .args(words)
            .arg("--config")
            .arg(self.config_path())
            .output()
            .unwrap()
    }

    /// Puts a file into the proxy's library folder. Returns its path.
    pub fn install(&self, name: &str, bytes: &[u8]) -> String {
        install(self.dir.path(), name, bytes)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.dir.path().join("log")).unwrap()
    }

    #[track_caller]
    pub fn wait_for_log(&self, text: &str) {
        wait_until(&format!("the log has {text:?}"), || self.log().contains(text));
    }

    /// Waits until the logic holds no buffer, which shows that none has leaked.
    #[track_caller]
    pub fn assert_no_buffers(&self) {
        wait_until("all buffers are released", || self.status()["held_buffers"] == 0);
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        if let Some((stop, thread)) = self.upgrader.take() {
            drop(stop);
            let _ = thread.join();
        }
        let log = self.log();
        let worth_showing: Vec<_> =
            log.lines().filter(|line| !line.contains("\"upgraded\"")).collect();
        let shown = worth_showing[worth_showing.len().saturating_sub(40)..].join("\n");
        if std::thread::panicking() {
            return eprintln!("the proxy's log ends with:\n{shown}");
        }
        let exit = self.process.exit_status();
        assert!(
            exit.is_none_or(|status| status.success()),
            "the proxy ended with {exit:?}:\n{shown}"
        );
        let has_errors = log.contains("\"level\":\"ERROR\"") || log.contains("upgrade refused");
        assert!(self.expects_errors || !has_errors, "the proxy logged errors:\n{shown}");
    }
}

fn install(dir: &Path, name: &str, bytes: &[u8]) -> String {
    fs::create_dir_all(dir.join("lib")).unwrap();
    let path = dir.join("lib").join(name);
    fs::write(&path, bytes).unwrap();
    path.to_str().unwrap().into()
}

fn control(state_dir: &Path, request: Json) -> Option<Json> {
    let mut stream = UnixStream::connect(state_dir.join("control.sock")).ok()?;
    stream.write_all(format!("{request}\n").as_bytes()).ok()?;
    let mut answer = String::new();
    stream.read_to_string(&mut answer).ok()?;
    serde_json::from_str(&answer).ok()
}

/// Stops when the sender is dropped. A refusal shows in the proxy's log.
fn keep_upgrading(state_dir: PathBuf) -> (mpsc::Sender<()>, JoinHandle<()>) {
    let (stop, stopped) = mpsc::channel();
    let thread = std::thread::spawn(move || {
        while stopped.recv_timeout(Duration::from_millis(fastrand::u64(..30)))
            == Err(RecvTimeoutError::Timeout)
        {
            control(&state_dir, json!({ "service": "upgrade" }));
        }
    });
    (stop, thread)
}
