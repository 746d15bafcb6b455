//! The cost of a request, beside other proxies.

mod measure;
mod peer;
mod workload;

use anyhow::{Context, Result};
use clap::{ValueEnum, value_parser};
use respool_tests::{Cluster, Proxy, Redis};

use self::measure::{CLIENTS, Contender, Measurement};
use self::peer::Peer;
use self::workload::Workload;
use crate::machine::{self, OneCore};
use crate::report::{Samples, Table, figure};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Runs of each proxy on each workload
    #[arg(long, value_name = "N", default_value_t = 5, value_parser = value_parser!(u16).range(1..=100))]
    rounds: u16,
    /// The rough length of one run
    #[arg(long, default_value_t = 1.5, value_parser = parse_seconds)]
    seconds: f64,
    /// Only these workloads
    #[arg(long, value_name = "NAME[,...]", value_delimiter = ',')]
    workload: Vec<Workload>,
}

fn parse_seconds(text: &str) -> Result<f64, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=60.0).contains(seconds));
    seconds.ok_or("it must be a number from 0.1 to 60")
}

/// A workload's runs, for each contender. respool is the last.
type Runs = Vec<Vec<Measurement>>;

struct Metric {
    title: &'static str,
    value: fn(&Measurement) -> f64,
    best: fn(f64, f64) -> f64,
}

const METRICS: [Metric; 3] = [
    Metric { title: "CPU µs per request", value: |run| run.cpu_us, best: f64::min },
    Metric { title: "requests a second", value: |run| run.requests_per_second, best: f64::max },
    Metric { title: "p99 in ms", value: |run| run.p99_ms, best: f64::min },
];

pub fn run(options: &Options) -> Result<()> {
    let _core = OneCore::pin()?;
    eprintln!("peers: starting the servers and writing the data");
    let cluster = Cluster::start();
    let plain = [Redis::start(), Redis::start(), Redis::start()];
    let (mut contenders, mut running) = (Vec::new(), Vec::new());
    let (mut versions, mut missing) = (Vec::new(), Vec::new());
    for peer in Peer::ALL {
        let Some(program) = peer.find() else {
            missing.push(format!("{} (no `{}` on PATH)", peer.name(), peer.program_name()));
            continue;
        };
        versions.push(format!("{} {}", peer.name(), machine::version(&program)?));
        let backends = if peer.speaks_cluster() { &cluster.nodes[..] } else { &plain };
        let proxy = peer.start(&program, backends)?;
        let (port, process) = (proxy.port.number, proxy.process.id());
        let contender = Contender { name: peer.name(), port, process, backends };
        if !peer.speaks_cluster() {
            workload::fill(&mut contender.client()).context(peer.name())?;
        }
        contenders.push(contender);
        running.push(proxy);
    }
    let respool = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
    workload::fill(&mut respool.client()).context("respool")?;
    contenders.push(Contender {
        name: "respool",
        port: respool.address().parse::<std::net::SocketAddr>()?.port(),
        process: respool.process.id(),
        backends: &cluster.nodes,
    });

    let mut results = Vec::new();
    for &workload in Workload::value_variants() {
        if options.workload.is_empty() || options.workload.contains(&workload) {
            eprintln!("peers: {}", workload.title());
            results.push((workload, compare(&contenders, workload, options)?));
        }
    }

    let list = |names: &[String]| if names.is_empty() { "none".into() } else { names.join(", ") };
    println!(
        "\n### Beside other proxies\n\nEverything on one core, one worker, {CLIENTS} clients. \
         Medians of {} runs of about {} s. Peers: {}. Missing: {}.",
        options.rounds,
        options.seconds,
        list(&versions),
        list(&missing),
    );
    METRICS.iter().for_each(|metric| table(metric, &contenders, &results).print());
    Ok(())
}

fn compare(contenders: &[Contender], workload: Workload, options: &Options) -> Result<Runs> {
    let failed =
        |contender: &Contender| format!("{} failed at {}", contender.name, workload.title());
    let warm_up = |it: &Contender| it.warm_up(workload).with_context(|| failed(it));
    let mut rates = contenders.iter().map(warm_up).collect::<Result<Vec<_>>>()?;
    let mut runs: Runs = contenders.iter().map(|_| Vec::new()).collect();
    for round in 0..usize::from(options.rounds) {
        // Each round starts with another proxy, so that drift favours none.
        for index in (0..contenders.len()).map(|turn| (round + turn) % contenders.len()) {
            let contender = &contenders[index];
            let run = contender.measure(workload, options.seconds, rates[index]);
            let run = run.with_context(|| failed(contender))?;
            rates[index] = run.requests_per_second;
            runs[index].push(run);
        }
    }
    Ok(runs)
}

fn table(metric: &Metric, contenders: &[Contender], results: &[(Workload, Runs)]) -> Table {
    let names = contenders.iter().map(|contender| contender.name);
    let mut table =
        Table::new(metric.title, names.chain(["respool ÷ best peer"]).map(String::from));
    for (workload, runs) in results {
        let median = |runs: &Vec<_>| Samples::from_iter(runs.iter().map(metric.value)).median();
        let medians = Vec::from_iter(runs.iter().map(median));
        let (respool, peers) = medians.split_last().expect("respool always runs");
        let best = peers.iter().copied().reduce(metric.best);
        let share = best.map_or("no peer".into(), |best| format!("{:.2}", respool / best));
        table.row(workload.title(), medians.iter().copied().map(figure).chain([share]));
    }
    table
}
