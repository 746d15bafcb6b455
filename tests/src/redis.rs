//! One real server.

use std::fs::File;
use std::path::Path;
use std::process::Command;

use tempfile::TempDir;

use crate::process::{Port, Process, program};
use crate::{Client, wait_until};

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
        let (dir, port) = (TempDir::new().unwrap(), Port::claim());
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

    pub fn info(&self, field: &str) -> String {
        self.client().run("INFO everything").info_field(field).into()
    }

    /// How often the server has run a command, such as `mget`.
    pub fn calls(&self, command: &str) -> u64 {
        let stats = self.client().run("INFO commandstats");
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
    command.args(["--bind", "127.0.0.1", "--port", &port.to_string(), "--save", ""]);
    command.args(["--repl-diskless-sync-delay", "0", "--enable-debug-command", "yes"]);
    let mut process = Process::spawn(
        command.args(arguments).current_dir(dir).stdout(File::create(&log).unwrap()),
    );
    wait_until("the server listens", || {
        let log = || std::fs::read_to_string(&log).unwrap();
        assert!(process.exit_status().is_none(), "{name} has exited:\n{}", log());
        log().contains("Ready to accept")
    });
    process
}
