//! One run of redis-benchmark through one proxy.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use respool_tests::process::{PATIENCE, Process, program};
use respool_tests::{Client, Redis};
use tempfile::TempDir;

use super::workload::Workload;
use crate::machine::cpu_time_ns;

pub const CLIENTS: u64 = 50;
const WARM_UP_BATCHES: u64 = 40;

/// A running proxy.
pub struct Contender<'a> {
    pub name: &'static str,
    pub port: u16,
    pub process: u32,
    pub backends: &'a [Redis],
}

pub struct Measurement {
    pub cpu_us: f64,
    pub requests_per_second: f64,
    pub p99_ms: f64,
}

impl Contender<'_> {
    pub fn client(&self) -> Client {
        Client::connect(&format!("127.0.0.1:{}", self.port))
    }

    /// Returns the requests a second, by which the first real run is sized.
    pub fn warm_up(&self, workload: Workload) -> Result<f64> {
        workload.check_reply(&mut self.client())?;
        Ok(self.measure_batches(workload, WARM_UP_BATCHES, PATIENCE)?.requests_per_second)
    }

    /// redis-benchmark takes a count and not a time, so the count comes from an expected rate.
    pub fn measure(&self, workload: Workload, seconds: f64, rate: f64) -> Result<Measurement> {
        let batches = (rate * seconds) as u64 / (CLIENTS * workload.pipeline());
        let limit = PATIENCE + Duration::from_secs_f64(seconds * 3.0);
        self.measure_batches(workload, batches.max(WARM_UP_BATCHES), limit)
    }

    /// A batch is one pipeline from each client.
    fn measure_batches(
        &self,
        workload: Workload,
        batches: u64,
        limit: Duration,
    ) -> Result<Measurement> {
        let requests = batches * CLIENTS * workload.pipeline();
        let served_before = self.keys_served(workload)?;
        let cpu_before_ns = cpu_time_ns(self.process)?;
        let csv = self.run_generator(workload, requests, limit)?;
        let cpu_ns = cpu_time_ns(self.process)? - cpu_before_ns;

        // redis-benchmark stops at an error reply, but not at a miss or an error inside an array.
        let served = self.keys_served(workload)? - served_before;
        let asked = requests * workload.keys_per_request();
        ensure!(served >= asked, "the backends served only {served} of {asked} keys");

        Ok(Measurement {
            cpu_us: cpu_ns as f64 / 1e3 / requests as f64,
            requests_per_second: column(&csv, "rps")?,
            p99_ms: column(&csv, "p99_latency_ms")?,
        })
    }

    fn keys_served(&self, workload: Workload) -> Result<u64> {
        self.backends.iter().map(|server| workload.keys_served(server)).sum()
    }

    fn run_generator(&self, workload: Workload, requests: u64, limit: Duration) -> Result<String> {
        let dir = TempDir::new()?;
        let (csv, errors) = (dir.path().join("csv"), dir.path().join("errors"));
        let mut command = Command::new(program("redis-benchmark"));
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "--csv"]);
        command.args(["-c", &CLIENTS.to_string(), "-P", &workload.pipeline().to_string()]);
        command.args(["-n", &requests.to_string(), "-r", &workload.keys().to_string()]);
        command.args(workload.command()).stdout(File::create(&csv)?).stderr(File::create(&errors)?);

        let (mut generator, deadline) = (Process::spawn(&mut command), Instant::now() + limit);
        while generator.exit_status().is_none() {
            ensure!(Instant::now() < deadline, "redis-benchmark did not end within {limit:.0?}");
            // Rarely, because this shares the measured core.
            std::thread::sleep(Duration::from_millis(50));
        }
        let errors = fs::read_to_string(errors)?;
        let failed = !generator.wait().success() || errors.contains("Error from server");
        ensure!(!failed, "redis-benchmark failed:\n{errors}");
        Ok(fs::read_to_string(csv)?)
    }
}

fn column(csv: &str, name: &str) -> Result<f64> {
    let mut rows = csv.lines().rev().map(|row| row.split(',').map(|cell| cell.trim_matches('"')));
    let cell = rows.next().zip(rows.next()).and_then(|(values, names)| {
        names.zip(values).find(|(found, _)| *found == name)?.1.parse::<f64>().ok()
    });
    cell.filter(|value| value.is_finite())
        .with_context(|| format!("redis-benchmark (6.2 or later) gave no {name}:\n{csv}"))
}
