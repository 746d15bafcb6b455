//! The other proxies: how each is found, configured and started.

use std::fs::{self, File};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use respool_tests::process::{Port, Process, find_program};
use respool_tests::{Client, Redis, encode};
use tempfile::TempDir;

const START_TIMEOUT: Duration = Duration::from_secs(30);

#[derive(Clone, Copy, PartialEq)]
pub enum Peer {
    Twemproxy,
    Envoy,
    Predixy,
}

pub struct RunningPeer {
    pub process: Process,
    pub port: Port,
    _stats_port: Port,
    _dir: TempDir,
}

impl Peer {
    pub const ALL: [Self; 3] = [Self::Twemproxy, Self::Envoy, Self::Predixy];

    pub fn name(self) -> &'static str {
        match self {
            Self::Twemproxy => "twemproxy",
            Self::Envoy => "Envoy",
            Self::Predixy => "Predixy",
        }
    }

    pub fn program_name(self) -> &'static str {
        match self {
            Self::Twemproxy => "nutcracker",
            Self::Envoy => "envoy",
            Self::Predixy => "predixy",
        }
    }

    pub fn find(self) -> Option<PathBuf> {
        find_program(self.program_name())
    }

    pub fn speaks_cluster(self) -> bool {
        self != Self::Twemproxy
    }

    /// Returns once the proxy reaches its backends.
    pub fn start(self, program: &Path, backends: &[Redis]) -> Result<RunningPeer> {
        let (dir, port, stats_port) = (TempDir::new()?, Port::claim(), Port::claim());
        let (file, template) = match self {
            Self::Twemproxy => ("twemproxy.yaml", include_str!("../../peers/twemproxy.yaml")),
            Self::Envoy => ("envoy.yaml", include_str!("../../peers/envoy.yaml")),
            Self::Predixy => ("predixy.conf", include_str!("../../peers/predixy.conf")),
        };
        let mut config = template.replace("$LISTEN", &port.number.to_string());
        for (index, backend) in backends.iter().enumerate() {
            config = config.replace(&format!("$BACKEND{index}"), &backend.port.number.to_string());
        }
        fs::write(dir.path().join(file), config)?;

        let log_path = dir.path().join("log");
        let log = File::create(&log_path)?;
        let mut command = Command::new(program);
        match self {
            Self::Twemproxy => command
                .args(["--conf-file", file, "--output", "/dev/stderr", "--pid-file", "pid"])
                .args([
                    "--stats-addr",
                    "127.0.0.1",
                    "--stats-port",
                    &stats_port.number.to_string(),
                ]),
            Self::Envoy => command.args(["--config-path", file, "--concurrency", "1"]).args([
                "--disable-hot-restart",
                "--log-level",
                "error",
            ]),
            Self::Predixy => command.arg(file),
        };
        command.current_dir(dir.path()).stdout(log.try_clone()?).stderr(log);
        let mut process = Process::spawn(&mut command);

        let deadline = Instant::now() + START_TIMEOUT;
        while !serves(port.number) {
            let starting = process.exit_status().is_none() && Instant::now() < deadline;
            ensure!(starting, "{} did not start:\n{}", self.name(), fs::read_to_string(&log_path)?);
            std::thread::sleep(Duration::from_millis(50));
        }
        Ok(RunningPeer { process, port, _stats_port: stats_port, _dir: dir })
    }
}

fn serves(port: u16) -> bool {
    let Ok(mut client) = Client::try_connect(&format!("127.0.0.1:{port}")) else { return false };
    // In a cluster, each of these keys is on another node.
    ["a", "b", "c"].into_iter().all(|key| {
        client.try_write(&encode(&["GET", key])).is_ok()
            && client.try_read().is_ok_and(|reply| reply.is_nil())
    })
}
