//! The packages, made from the debug build, and used outside the checkout by an ordinary user.

mod deb;
mod tarball;

use std::fs::{self, File};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use respool_tests::process::Process;
use respool_tests::{Client, CountingLoad, Redis, artifacts, eventually};
use serde_json::Value as Json;
use tempfile::TempDir;

const NOBODY: u32 = 65_534;
const BUILDER: &str = "respool-longset-builder";
const LOGIC: &str = "librespool_logic.so";
const LONGSET: &str = "librespool_longset.so";
const COUNTER: &str = "librespool_counter.so";

fn is_root() -> bool {
    nix::unistd::geteuid().is_root()
}

/// A folder that belongs to the ordinary user.
struct Home(TempDir);

impl Home {
    fn create() -> Self {
        let dir = TempDir::new().unwrap();
        if is_root() {
            chown(&dir, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        Self(dir)
    }

    fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().into()
    }

    fn write(&self, name: &str, text: &str) {
        fs::write(self.path(name), text).unwrap();
        fs::set_permissions(self.path(name), PermissionsExt::from_mode(0o644)).unwrap();
    }

    fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).current_dir(&self.0).stdin(Stdio::null()).env_clear();
        command.env("HOME", self.0.path()).env("PATH", "/usr/sbin:/usr/bin:/sbin:/bin");
        if is_root() {
            command.uid(NOBODY).gid(NOBODY);
        }
        command
    }

    /// Returns all that it printed.
    #[track_caller]
    fn run(&self, words: &[&str]) -> String {
        let output = self.command(words).output().unwrap();
        let text = String::from_utf8([output.stdout, output.stderr].concat()).unwrap();
        assert!(output.status.success(), "{words:?} failed:\n{text}");
        text
    }

    /// Runs `scripts/package` on the debug build, in which `edit` may replace libraries.
    fn package(&self, arguments: &[&str], edit: impl Fn(&str) -> Option<Vec<u8>>) -> String {
        let build = TempDir::new().unwrap();
        for name in ["respool", "respoolctl", BUILDER, LOGIC, LONGSET, COUNTER] {
            match edit(name) {
                Some(bytes) => fs::write(build.path().join(name), bytes).unwrap(),
                None => symlink(artifacts::built(name), build.path().join(name)).unwrap(),
            }
        }
        let mut script = Command::new(artifacts::workspace().join("scripts/package"));
        script.args(["--fast", "--out", &self.path("packages"), "--from"]).arg(build.path());
        let output = script.args(arguments).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().trim().into()
    }
}

/// A library that works the same and has another hash.
fn rebuilt(name: &str) -> Option<Vec<u8>> {
    name.ends_with(".so").then(|| [fs::read(artifacts::built(name)).unwrap(), vec![0]].concat())
}

/// The shipped config, after the edits that its user would make.
fn edited(config: &str, redis: &Redis) -> String {
    let mut text = fs::read_to_string(config).unwrap();
    for (from, to) in [
        ("127.0.0.1:6379", redis.address().as_str()),
        ("127.0.0.1:7379", "127.0.0.1:0"),
        ("# workers = 4", "workers = 2\nswap_timeout = '30s'\nprobe_timeout = '30s'"),
        ("# timeout = \"1s\"", "timeout = '30s'"),
    ] {
        assert!(text.contains(from), "the config has no {from}");
        text = text.replace(from, to);
    }
    text
}

/// A proxy that runs from an installed package.
struct Installed<'a> {
    home: &'a Home,
    prefix: String,
    process: Process,
    address: String,
}

impl<'a> Installed<'a> {
    fn start(home: &'a Home, prefix: &str, config: &str) -> Self {
        let (binary, log) = (format!("{prefix}/bin/respool"), format!("{config}.log"));
        let mut command = home.command(&[&binary, "--config", config]);
        let mut process = Process::spawn(command.stderr(File::create(&log).unwrap()));
        let status: Json = eventually("the proxy answers", || {
            assert!(process.exit_status().is_none(), "{}", fs::read_to_string(&log).unwrap());
            let status = home.command(&[&binary, "status", "--json", "--config", config]).output();
            serde_json::from_slice(&status.unwrap().stdout).ok()
        });
        assert_ne!(fs::metadata(format!("/proc/{}", process.id())).unwrap().uid(), 0);
        assert_eq!(status["logic_path"], format!("{prefix}/lib/respool/{LOGIC}"));
        let address = status["listeners"][0].as_str().unwrap().into();
        Self { home, prefix: prefix.into(), process, address }
    }

    fn client(&self) -> Client {
        Client::connect(&self.address)
    }

    fn load(&self) -> CountingLoad {
        CountingLoad::start(vec![self.client()], &[&self.address])
    }

    /// What the packaged `respoolctl` answers.
    #[track_caller]
    fn ctl(&self, words: &[&str]) -> Json {
        let program = format!("{}/bin/respoolctl", self.prefix);
        let flags = [program.as_str(), "--json", "--timeout", "60s", "--proxy", &self.address];
        let text = self.home.run(&[&flags, words].concat());
        serde_json::from_str::<Json>(text.lines().next().unwrap()).unwrap()[0]["result"].take()
    }

    fn library(&self, name: &str) -> String {
        format!("{}/lib/respool/{name}", self.prefix)
    }

    fn hash_of(&self, name: &str) -> String {
        self.home.run(&["sha256sum", &self.library(name)])[..64].into()
    }

    fn generation(&self) -> u64 {
        self.ctl(&["status"])["logic_generation"].as_u64().unwrap()
    }

    fn serves_upgrades_and_loads_a_plugin(&self) {
        let mut client = self.client();
        client.ok("SET greeting hello");
        assert_eq!(self.ctl(&["upgrade"])["sha256"], self.hash_of(LOGIC));
        assert_eq!(self.generation(), 2);
        client.run("LSADD ids 7").assert_error(&["unknown command"]);
        self.ctl(&["plugin", "load", &self.library(LONGSET)]);
        assert_eq!(client.run("LSADD ids 7 8").integer(), 2);
        assert_eq!(client.run("GET greeting"), "hello");
    }

    /// It is the same process, and runs the logic and the one plugin that are on disk now.
    fn assert_up_to_date(&self) {
        let (status, plugins) = (self.ctl(&["status"]), self.ctl(&["plugin", "list"]));
        assert_eq!(status["process_id"], self.process.id());
        assert_eq!(status["logic_sha256"], self.hash_of(LOGIC));
        assert_eq!(plugins.as_array().unwrap().len(), 1, "{plugins}");
        assert_eq!(plugins[0]["sha256"], self.hash_of(LONGSET));
        assert_eq!(self.client().run("LSADD ids 7 9").integer(), 1);
    }
}

fn assert_complete(prefix: &str) {
    let read = |file: &str| {
        let path: PathBuf = Path::new(prefix).join(file);
        fs::read_to_string(&path).unwrap_or_else(|error| panic!("{}: {error}", path.display()))
    };
    assert!(read("share/bash-completion/completions/respoolctl").contains("rollback"));
    assert!(read("share/doc/respool/LICENSE-MIT").contains("Permission is hereby granted"));
    assert!(read("share/doc/respool/copyright").contains("==== rustls "));
    assert!(read("share/doc/respool/docs/operations.md").starts_with("# Operations"));
    assert!(read("lib/systemd/system/respool.service").contains("--state-dir /var/lib/respool\n"));
    assert!(read("lib/systemd/system/respool@.service").contains("/etc/respool/%i.toml"));
    assert!(Path::new(prefix).join("bin").join(BUILDER).is_file());
    assert!(Path::new(prefix).join("lib/respool").join(COUNTER).is_file());
    assert!(read("share/respool/prometheus/respool.rules.yml").contains("alert:"));
}
