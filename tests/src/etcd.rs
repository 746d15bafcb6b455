//! One real etcd.

use std::fs::{self, File};
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Port, Process, program};
use crate::wait_until;

pub struct Etcd {
    pub process: Process,
    pub port: Port,
    peer_port: Port,
    scheme: &'static str,
    arguments: Vec<String>,
    dir: TempDir,
}

impl Etcd {
    pub fn start() -> Self {
        Self::start_with(&[])
    }

    /// With `--cert-file` among the arguments, it speaks TLS.
    pub fn start_with(arguments: &[&str]) -> Self {
        let (port, peer_port, dir) = (Port::claim(), Port::claim(), TempDir::new().unwrap());
        let scheme = if arguments.contains(&"--cert-file") { "https" } else { "http" };
        let arguments: Vec<_> = arguments.iter().map(|&it| it.to_owned()).collect();
        let process =
            spawn(&format!("{scheme}://127.0.0.1:{}", port.number), &peer_port, &arguments, &dir);
        Self { process, port, peer_port, scheme, arguments, dir }
    }

    pub fn url(&self) -> String {
        format!("{}://127.0.0.1:{}", self.scheme, self.port.number)
    }

    /// Kills it if it runs, and starts it again with its data.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(&self.url(), &self.peer_port, &self.arguments, &self.dir);
    }

    /// Runs `etcdctl`, and returns what it printed.
    #[track_caller]
    pub fn ctl(&self, words: &[&str]) -> String {
        let mut command = Command::new(program("etcdctl"));
        command.env("ETCDCTL_API", "3").args(["--command-timeout=60s", "--dial-timeout=60s"]);
        let output = command.args(["--endpoints", &self.url()]).args(words).output().unwrap();
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }
}

fn spawn(url: &str, peer_port: &Port, arguments: &[String], dir: &TempDir) -> Process {
    let (peer, log) = (format!("http://127.0.0.1:{}", peer_port.number), dir.path().join("log"));
    let mut command = Command::new(program("etcd"));
    command.args([
        "--data-dir",
        "data",
        "--listen-client-urls",
        url,
        "--advertise-client-urls",
        url,
    ]);
    command.args(["--listen-peer-urls", &peer, "--initial-advertise-peer-urls", &peer]);
    command.args(["--initial-cluster", &format!("default={peer}")]);
    command.args(["--heartbeat-interval", "20", "--election-timeout", "200"]);
    command.env("ETCD_UNSUPPORTED_ARCH", "arm64").args(arguments).current_dir(dir);
    let mut process = Process::spawn(command.stderr(File::create(&log).unwrap()));
    wait_until("etcd serves", || {
        let log = fs::read_to_string(&log).unwrap();
        assert!(process.exit_status().is_none(), "etcd has exited:\n{log}");
        log.contains("ready to serve client requests")
    });
    process
}
