//! The cost of a request, beside other proxies.

mod peer;
mod workload;

use anyhow::{Context, Result};
use clap::ValueEnum;
use respool_tests::{Cluster, Proxy, Redis};

use self::peer::Peer;
use self::workload::Workload;
use crate::machine::{self, OneCore};
use crate::measure::{CLIENTS, Contender, Load, Measurement, Rounds, Runs, compare};
use crate::report::{Samples, Table, figure};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Only these workloads
    #[arg(long, value_name = "NAME[,...]", value_delimiter = ',')]
    workload: Vec<Workload>,
}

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

pub fn run(options: &Options, rounds: Rounds) -> Result<()> {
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
        let contender = Contender { name: peer.name(), port, process, backends, tenant: None };
        if !peer.speaks_cluster() {
            workload::fill(&mut contender.client()).context(peer.name())?;
        }
        contenders.push(contender);
        running.push(proxy);
    }
    let respool = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
    workload::fill(&mut respool.client()).context("respool")?;
    contenders.push(Contender::of("respool", &respool, &cluster.nodes)?);

    let mut results = Vec::new();
    for &workload in Workload::value_variants() {
        if options.workload.is_empty() || options.workload.contains(&workload) {
            eprintln!("peers: {}", workload.title());
            results.push((workload, compare(&contenders, workload, rounds)?));
        }
    }

    let list = |names: &[String]| if names.is_empty() { "none".into() } else { names.join(", ") };
    println!(
        "\n### Beside other proxies\n\nEverything on one core, one worker, {CLIENTS} clients. \
         Medians of {} runs of about {} s. Peers: {}. Missing: {}.",
        rounds.rounds,
        rounds.seconds,
        list(&versions),
        list(&missing),
    );
    METRICS.iter().for_each(|metric| table(metric, &contenders, &results).print());
    Ok(())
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
