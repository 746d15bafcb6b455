//! One real server.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Port, Process, program};
use crate::{Client, Value, encode, eventually, wait_until};

const SENTINEL_CONFIG: &str = "sentinel.conf";

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flavor {
    Redis,
    Valkey,
}

pub struct Redis {
    pub process: Process,
    pub port: Port,
    flavor: Flavor,
    arguments: Vec<String>,
    dir: TempDir,
}

impl Redis {
    pub fn start() -> Self {
        Self::start_with(Flavor::Redis, &[])
    }

    /// `arguments` are as on the server's command line.
    pub fn start_with(flavor: Flavor, arguments: &[&str]) -> Self {
        Self::start_in(TempDir::new().unwrap(), Port::claim(), flavor, arguments)
    }

    pub fn start_sentinel(flavor: Flavor, config: &str) -> Self {
        let dir = TempDir::new().unwrap();
        std::fs::write(dir.path().join(SENTINEL_CONFIG), config).unwrap();
        Self::start_in(dir, Port::claim(), flavor, &["--sentinel"])
    }

    /// Returns once the replica is in step.
    pub fn start_replica(&self) -> Self {
        let replica = Self::start_with(
            self.flavor,
            &["--replicaof", "127.0.0.1", &self.port.number.to_string()],
        );
        replica.wait_until_in_step(self);
        replica
    }

    /// A server on the same port of another loopback address.
    pub fn start_beside(other: &Self, ip: &str) -> Self {
        Self::start_with(
            other.flavor,
            &["--bind", ip, "--port", &other.port.number.to_string(), "--protected-mode", "no"],
        )
    }

    /// Waits until this is the primary's replica, and has all that the primary has now.
    pub fn wait_until_in_step(&self, primary: &Self) {
        let offset: u64 = primary.info("master_repl_offset").parse().unwrap();
        wait_until("the replica is in step", || {
            let info = self.ask("INFO replication");
            info.text().contains("master_link_status:up")
                && info.info_field("master_port") == primary.port.number.to_string()
                && info.info_field("slave_repl_offset").parse::<u64>().unwrap() >= offset
        });
    }

    fn start_in(dir: TempDir, port: Port, flavor: Flavor, arguments: &[&str]) -> Self {
        let arguments: Vec<_> = arguments.iter().map(|&it| it.to_owned()).collect();
        let process = spawn(flavor, &arguments, port.number, dir.path());
        Self { process, port, flavor, arguments, dir }
    }

    /// Kills the server if it runs, and starts it again on `self.port` with the files that it has.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = spawn(self.flavor, &self.arguments, self.port.number, self.dir.path());
    }

    pub fn address(&self) -> String {
        format!("127.0.0.1:{}", self.port.number)
    }

    pub fn client(&self) -> Client {
        Client::connect(&self.address())
    }

    /// A manager closes a server's connections when it changes its role.
    fn ask(&self, line: &str) -> Value {
        eventually("the server answers", || {
            let mut client = self.client();
            client.try_write(&encode(&Vec::from_iter(line.split(' ')))).ok()?;
            client.try_read().ok()
        })
    }

    pub fn info(&self, field: &str) -> String {
        self.ask("INFO everything").info_field(field).into()
    }

    /// How often the server has run a command, such as `mget`.
    pub fn calls(&self, command: &str) -> u64 {
        let stats = self.ask("INFO commandstats");
        let prefix = format!("cmdstat_{command}:calls=");
        let calls =
            stats.text().lines().find_map(|line| line.strip_prefix(&prefix)?.split(',').next());
        calls.map_or(0, |calls| calls.parse().unwrap())
    }
}

fn spawn(flavor: Flavor, arguments: &[String], port: u16, dir: &Path) -> Process {
    let name = if flavor == Flavor::Redis { "redis-server" } else { "valkey-server" };
    let log = dir.join("log");
    let mut command = Command::new(program(name));
    command.args(Some(dir.join(SENTINEL_CONFIG)).filter(|file| file.exists()));
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
    command.args(["--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"]);
    let mut process = Process::spawn(
        command.args(arguments).current_dir(dir).stdout(File::create(&log).unwrap()),
    );
    wait_until("the server listens", || {
        let log = || std::fs::read_to_string(&log).unwrap();
        assert!(process.exit_status().is_none(), "{name} has exited:\n{}", log());
        log().contains("Ready to accept") || log().contains("+monitor")
    });
    process
}
