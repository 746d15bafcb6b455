//! What an upgrade costs with many open connections and load.

mod crowd;
mod upgrader;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::value_parser;
use respool_tests::{Cluster, CountingLoad, Proxy};

use self::crowd::{Idle, Waiting};
use self::upgrader::Upgrader;
use crate::background::Background;
use crate::report::{Samples, Table, figure, milliseconds};

const WORKERS: [usize; 2] = [1, 2];
const LOAD_CLIENTS: usize = 2;
/// Lets traffic return to normal between two upgrades.
const GAP: Duration = Duration::from_millis(25);
/// Left out of the figures, because the first upgrades also grow the allocator's pools.
const WARM_UP_UPGRADES: usize = 5;
const SPARE_FILES: u64 = 200;

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Idle connections
    #[arg(long, value_name = "N", default_value_t = 15_000, value_parser = value_parser!(u16).range(1..=25_000))]
    connections: u16,
    /// Upgrades, for each number of workers
    #[arg(long, value_name = "N", default_value_t = 300, value_parser = value_parser!(u16).range(1..=4000))]
    upgrades: u16,
    /// Further clients, half of them blocked and half subscribed
    #[arg(long, value_name = "N", default_value_t = 1000, value_parser = value_parser!(u16).range(0..=2000))]
    waiting: u16,
}

impl Options {
    fn waiting_clients(&self) -> usize {
        self.waiting.into()
    }

    /// A waiting client can take a link of its own.
    pub fn files_needed(&self) -> u64 {
        u64::from(self.connections) + 2 * self.waiting_clients() as u64 + SPARE_FILES
    }
}

struct Outcome {
    pause_us: Samples,
    whole_ms: Samples,
    latency_ms: Samples,
    calm_latency_ms: Samples,
    load_per_second: f64,
    bytes_per_library: f64,
    bytes_per_connection: f64,
}

pub fn run(options: &Options) -> Result<()> {
    let outcomes = WORKERS.into_iter().map(|workers| measure(workers, options));
    let outcomes = outcomes.collect::<Result<Vec<_>>>()?;
    println!(
        "\n### Upgrades\n\n{} upgrades, each to a new library, under pipelined load with {} idle \
         connections and {} blocked or subscribed. No connection was dropped. Three figures are \
         the median, p99 and maximum.",
        options.upgrades,
        options.connections,
        options.waiting_clients(),
    );
    let mut table = Table::new("workers", WORKERS.map(|workers| workers.to_string()));
    let mut row = |label, cell: fn(&Outcome) -> String| table.row(label, outcomes.iter().map(cell));
    row("pause, µs", |it| it.pause_us.spread());
    row("whole UPGRADE, ms", |it| it.whole_ms.spread());
    row("one GET at a time, during upgrades, ms", |it| it.latency_ms.spread());
    row("one GET at a time, no upgrades, ms", |it| it.calm_latency_ms.spread());
    row("pipelined load, requests a second", |it| figure(it.load_per_second));
    row("heap growth per distinct library, KiB", |it| figure(it.bytes_per_library / 1024.0));
    row("memory per idle connection, bytes", |it| figure(it.bytes_per_connection));
    table.print();
    Ok(())
}

fn measure(workers: usize, options: &Options) -> Result<Outcome> {
    eprintln!("upgrade: workers = {workers}");
    let cluster = Cluster::start();
    let proxy = Proxy::to(&cluster.addresses()).workers(workers).upgrades(false).start();
    let memory_bytes = || proxy.process.memory_bytes() as f64;

    // These make each worker open its links, which are no cost of a connection.
    let first = Idle::open(&proxy, 32)?;
    let empty_bytes = memory_bytes();
    let idle = Idle::open(&proxy, options.connections.into())?;
    // The buffers that the values passed through are kept for reuse for a second.
    sleep(Duration::from_secs(2));
    let bytes_per_connection = (memory_bytes() - empty_bytes) / f64::from(options.connections);
    let waiting = Waiting::open(&proxy, &cluster, options.waiting_clients())?;

    // The tags put one key on each node.
    let prefixes = ["{a}", "{b}", "{c}"];
    let load_start = Instant::now();
    let load = CountingLoad::start((0..LOAD_CLIENTS).map(|_| proxy.client()).collect(), &prefixes);
    let mut upgrader = Upgrader::new(&proxy)?;
    for _ in 0..WARM_UP_UPGRADES {
        upgrader.upgrade()?;
    }

    let (start, warm_bytes) = (Instant::now(), memory_bytes());
    let watcher = watch_latency(&proxy);
    let mut timings = Vec::new();
    for _ in 0..options.upgrades {
        sleep(GAP);
        timings.push(upgrader.upgrade()?);
    }
    let (latency_ms, length) = (watcher.finish()?, start.elapsed());
    let bytes_per_library = (memory_bytes() - warm_bytes) / f64::from(options.upgrades);

    // For just as long, since a maximum grows with the time watched.
    let watcher = watch_latency(&proxy);
    sleep(length);
    let calm_latency_ms = watcher.finish()?;

    let requests = load.finish() as f64 * prefixes.len() as f64;
    let load_per_second = requests / load_start.elapsed().as_secs_f64();
    waiting.check(&proxy)?;
    first.check()?;
    idle.check()?;
    Ok(Outcome {
        pause_us: timings.iter().map(|timing| timing.pause_us).collect(),
        whole_ms: timings.iter().map(|timing| timing.whole_ms).collect(),
        latency_ms: Samples::from_iter(latency_ms),
        calm_latency_ms: Samples::from_iter(calm_latency_ms),
        load_per_second,
        bytes_per_library,
        bytes_per_connection,
    })
}

/// A client that sends each GET as soon as the last is answered, so that it meets every pause.
fn watch_latency(proxy: &Proxy) -> Background<Vec<f64>> {
    let mut client = proxy.client();
    Background::repeat(move |latencies_ms: &mut Vec<f64>| {
        let start = Instant::now();
        let reply = client.run("GET absent");
        latencies_ms.push(milliseconds(start.elapsed()));
        ensure!(reply.is_nil(), "GET gave {reply}");
        Ok(())
    })
}
