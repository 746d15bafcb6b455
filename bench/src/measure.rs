//! Runs of redis-benchmark through proxies that take turns.

use std::fs::{self, File};
use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::value_parser;
use respool_tests::process::{PATIENCE, Process, program};
use respool_tests::{Authority, Client, Proxy, Redis};
use tempfile::TempDir;

use crate::machine::cpu_time_ns;
use crate::report::Samples;

pub const CLIENTS: u64 = 50;
const WARM_UP_BATCHES: u64 = 40;

/// The password of every tenant in a benchmark.
pub const PASSWORD: &str = "benchmark";
/// redis-benchmark puts a random number of twelve digits in its place.
pub const RANDOM: &str = "__rand_int__";

#[derive(Clone, Copy, clap::Args)]
pub struct Rounds {
    /// Runs of each proxy on each workload
    #[arg(long, value_name = "N", default_value_t = 15, value_parser = value_parser!(u16).range(1..=100))]
    pub rounds: u16,
    /// The rough length of one run
    #[arg(long, default_value_t = 0.5, value_parser = parse_seconds)]
    pub seconds: f64,
}

impl Rounds {
    pub fn fewer(self) -> Self {
        Self { rounds: self.rounds.div_ceil(3), ..self }
    }

    /// As long in all, for runs whose start is costly.
    pub fn fewer_and_longer(self) -> Self {
        Self { seconds: self.seconds * 3.0, ..self.fewer() }
    }
}

fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=60.0).contains(seconds));
    seconds.ok_or("it must be a number from 0.1 to 60")
}

/// One kind of request.
pub trait Load: Copy {
    fn title(self) -> &'static str;
    fn clients(self) -> u64 {
        CLIENTS
    }
    fn pipeline(self) -> u64;
    /// How many keys `RANDOM` picks from.
    fn keys(self) -> usize;
    fn keys_per_request(self) -> u64;
    fn command(self) -> Vec<String>;
    /// How many keys the server has found, or written, for this kind of request.
    fn keys_served(self, server: &Redis) -> Result<u64>;
    fn check_reply(self, client: &mut Client) -> Result<()>;
}

/// A workload's runs, for each contender.
pub type Runs = Vec<Vec<Measurement>>;

/// Each contender's median.
pub fn medians(runs: &Runs, value: fn(&Measurement) -> f64) -> Vec<f64> {
    runs.iter().map(|runs| Samples::from_iter(runs.iter().map(value)).median()).collect()
}

/// One contender's figure over another's, round by round. The machine's speed drifts, but little
/// within a round.
pub fn shares(runs: &Runs, of: usize, by: usize, value: fn(&Measurement) -> f64) -> Samples {
    runs[of].iter().zip(&runs[by]).map(|(of, by)| value(of) / value(by)).collect()
}

pub fn compare(contenders: &[Contender], workload: impl Load, options: Rounds) -> Result<Runs> {
    compare_pairs(&Vec::from_iter(contenders.iter().map(|it| (it, workload))), options)
}

/// Like `compare`, with a workload for each contender.
pub fn compare_pairs<L: Load>(pairs: &[(&Contender, L)], options: Rounds) -> Result<Runs> {
    let failed =
        |(it, workload): (&Contender, L)| format!("{} failed at {}", it.name, workload.title());
    let warm_up = |&pair: &(&Contender, L)| pair.0.warm_up(pair.1).with_context(|| failed(pair));
    let mut rates = pairs.iter().map(warm_up).collect::<Result<Vec<_>>>()?;
    let mut runs: Runs = pairs.iter().map(|_| Vec::new()).collect();
    for round in 0..usize::from(options.rounds) {
        // Each round starts with another proxy, so that drift favours none.
        for index in (0..pairs.len()).map(|turn| (round + turn) % pairs.len()) {
            let (contender, workload) = pairs[index];
            let run = contender.measure(workload, options.seconds, rates[index]);
            let run = run.with_context(|| failed(pairs[index]))?;
            rates[index] = run.requests_per_second;
            runs[index].push(run);
        }
    }
    Ok(runs)
}

/// A running proxy.
pub struct Contender<'a> {
    pub name: &'static str,
    pub port: u16,
    pub process: u32,
    pub backends: &'a [Redis],
    pub tenant: Option<&'static str>,
    pub tls: Option<&'a Authority>,
}

pub struct Measurement {
    pub cpu_us: f64,
    pub requests_per_second: f64,
    pub p99_ms: f64,
}

impl<'a> Contender<'a> {
    pub fn of(name: &'static str, respool: &Proxy, backends: &'a [Redis]) -> Result<Self> {
        let port = respool.address().parse::<std::net::SocketAddr>()?.port();
        Ok(Self::at(name, port, respool.process.id(), backends))
    }

    pub fn at(name: &'static str, port: u16, process: u32, backends: &'a [Redis]) -> Self {
        Self { name, port, process, backends, tenant: None, tls: None }
    }

    pub fn client(&self) -> Client {
        let address = format!("127.0.0.1:{}", self.port);
        let mut client = match self.tls {
            Some(authority) => authority.connect(&address, None).expect("cannot connect"),
            None => Client::connect(&address),
        };
        self.tenant.inspect(|tenant| client.ok(&format!("AUTH {tenant} {PASSWORD}")));
        client
    }

    /// Returns the requests a second, by which the first real run is sized.
    fn warm_up(&self, workload: impl Load) -> Result<f64> {
        workload.check_reply(&mut self.client())?;
        Ok(self.measure_batches(workload, WARM_UP_BATCHES, PATIENCE)?.requests_per_second)
    }

    /// redis-benchmark takes a count and not a time, so the count comes from an expected rate.
    fn measure(&self, workload: impl Load, seconds: f64, rate: f64) -> Result<Measurement> {
        let batches = (rate * seconds) as u64 / (workload.clients() * workload.pipeline());
        let limit = PATIENCE + Duration::from_secs_f64(seconds * 3.0);
        self.measure_batches(workload, batches.max(WARM_UP_BATCHES), limit)
    }

    /// A batch is one pipeline from each client.
    fn measure_batches(
        &self,
        workload: impl Load,
        batches: u64,
        limit: Duration,
    ) -> Result<Measurement> {
        let requests = batches * workload.clients() * workload.pipeline();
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

    fn keys_served(&self, workload: impl Load) -> Result<u64> {
        self.backends.iter().map(|server| workload.keys_served(server)).sum()
    }

    fn run_generator(&self, workload: impl Load, requests: u64, limit: Duration) -> Result<String> {
        let dir = TempDir::new()?;
        let (csv, errors) = (dir.path().join("csv"), dir.path().join("errors"));
        let mut command = Command::new(program("redis-benchmark"));
        command.args(["-h", "127.0.0.1", "-p", &self.port.to_string(), "--csv"]);
        command.args(self.tenant.iter().flat_map(|&tenant| ["--user", tenant, "-a", PASSWORD]));
        command.args(self.tls.iter().flat_map(|it| ["--tls".into(), "--cacert".into(), it.ca()]));
        command.args([
            "-c",
            &workload.clients().to_string(),
            "-P",
            &workload.pipeline().to_string(),
        ]);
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
    // From the right, since the first cell is the command, with its commas unescaped.
    let mut rows = csv.lines().rev().map(|row| row.rsplit(',').map(|cell| cell.trim_matches('"')));
    let cell = rows.next().zip(rows.next()).and_then(|(values, names)| {
        names.zip(values).find(|(found, _)| *found == name)?.1.parse::<f64>().ok()
    });
    cell.filter(|value| value.is_finite())
        .with_context(|| format!("redis-benchmark (6.2 or later) gave no {name}:\n{csv}"))
}
