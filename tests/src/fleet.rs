//! A fleet: an etcd, and the real `respoolctl` and proxies on it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::path::PathBuf;
use std::process::{Command, Output, Stdio};

use serde_json::Value as Json;
use tempfile::{NamedTempFile, TempDir};

use crate::process::Process;
use crate::{Etcd, Proxy, ProxyBuilder, artifacts, wait_until};

pub struct Fleet {
    pub etcd: Etcd,
    pub dir: TempDir,
}

/// A `respoolctl` that goes on running, such as a manager. Its output is shown if the test fails.
pub struct Running {
    pub process: Process,
    log: NamedTempFile,
}

impl Fleet {
    pub const NAME: &str = "test";

    /// With this config published, and no proxy yet. Give pools a long `timeout`, or a busy machine
    /// will cause errors.
    pub fn start(config: &str) -> Self {
        let fleet = Self::on(Etcd::start());
        fleet.apply(config);
        fleet
    }

    pub fn on(etcd: Etcd) -> Self {
        Self { etcd, dir: TempDir::new().unwrap() }
    }

    /// `respoolctl` with the flags for this fleet, and these words.
    pub fn command(&self, words: &[&str]) -> Command {
        let mut command = Command::new(artifacts::built("respoolctl"));
        command.args(["--etcd", &self.etcd.url(), "--fleet", Self::NAME, "--timeout", "30s"]);
        command.args(words).current_dir(&self.dir).stdin(Stdio::null());
        command
    }

    pub fn try_ctl(&self, words: &[&str]) -> Output {
        self.command(words).output().unwrap()
    }

    /// It must succeed. Returns its standard output.
    #[track_caller]
    pub fn ctl(&self, words: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.try_ctl(words);
        let [stdout, stderr] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert!(status.success(), "respoolctl {words:?} ended with {status}:\n{stdout}{stderr}");
        stdout
    }

    /// It must fail. Returns all that it printed.
    #[track_caller]
    pub fn ctl_fails(&self, words: &[&str]) -> String {
        let Output { status, stdout, stderr } = self.try_ctl(words);
        let printed = String::from_utf8([stdout, stderr].concat()).unwrap();
        assert!(!status.success(), "respoolctl {words:?} succeeded:\n{printed}");
        printed
    }

    pub fn spawn(&self, words: &[&str]) -> Running {
        let log = NamedTempFile::new().unwrap();
        let file = || File::options().append(true).open(&log).unwrap();
        Running { process: Process::spawn(self.command(words).stdout(file()).stderr(file())), log }
    }

    /// Returns once it stands. It leads if it is the only one.
    pub fn manager(&self, flags: &[&str]) -> Running {
        let manager = self.spawn(&[&["manager"], flags].concat());
        manager.wait_for("standing");
        manager
    }

    pub fn write(&self, name: &str, text: &str) -> PathBuf {
        let path = self.dir.path().join(name);
        fs::write(&path, text).unwrap();
        path
    }

    /// Publishes a config with no watch of a canary.
    #[track_caller]
    pub fn apply(&self, config: &str) {
        self.write("fleet.toml", config);
        self.ctl(&["config", "apply", "fleet.toml", "--watch", "0s", "--force"]);
    }

    pub fn proxy_builder(&self) -> ProxyBuilder {
        Proxy::builder().flags(&["--etcd", &self.etcd.url(), "--fleet", Self::NAME])
    }

    /// Returns once it has reported that it runs a config.
    pub fn proxy(&self) -> Proxy {
        self.join(self.proxy_builder())
    }

    pub fn join(&self, builder: ProxyBuilder) -> Proxy {
        let proxy = builder.start();
        wait_until("the proxy runs a config", || {
            self.report_of(&proxy)["revision"].as_u64() > Some(0)
        });
        proxy
    }

    /// What is stored under a prefix of the fleet's state, by the rest of each key.
    pub fn stored(&self, prefix: &str) -> BTreeMap<String, Json> {
        let prefix = format!("/respool/{}/state/{prefix}", Self::NAME);
        let printed = self.etcd.ctl(&["get", "--prefix", &prefix]);
        let lines: Vec<_> = printed.lines().collect();
        let entry = |pair: &[&str]| {
            (pair[0][prefix.len()..].into(), serde_json::from_str(pair[1]).unwrap())
        };
        lines.chunks(2).map(entry).collect()
    }

    /// Null while it has no lease.
    pub fn report_of(&self, proxy: &Proxy) -> Json {
        let own = format!("/{}", proxy.process.id());
        let mut reports = self.stored("proxies/").into_iter();
        reports.find(|(id, _)| id.ends_with(&own)).map(|(_, report)| report).unwrap_or_default()
    }
}

impl Running {
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    #[track_caller]
    pub fn wait_for(&self, text: &str) {
        wait_until(&format!("respoolctl prints {text:?}"), || self.log().contains(text));
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("respoolctl has printed:\n{}", self.log());
        }
    }
}
