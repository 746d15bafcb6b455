//! The cost of a request, beside other proxies.

mod chart;
pub mod lineup;
mod peer;
pub mod workload;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::ValueEnum;

use self::lineup::Lineup;
use self::workload::Workload;
use crate::machine::OneCore;
use crate::measure::{
    CLIENTS, Contender, Load, Measurement, Rounds, Runs, compare, medians, shares,
};
use crate::report::{Table, figure};

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Only these workloads
    #[arg(long, value_name = "NAME[,...]", value_delimiter = ',')]
    workload: Vec<Workload>,
    /// Where the chart goes, after a run of every workload with every peer
    #[arg(long, value_name = "FILE", default_value = "docs/images/peers.svg")]
    chart: PathBuf,
}

struct Metric {
    title: &'static str,
    value: fn(&Measurement) -> f64,
    more_is_better: bool,
    /// The backends' own work is in the figure, so only proxies on the same ones compare.
    needs_same_backends: bool,
}

const METRICS: [Metric; 3] = [
    Metric {
        title: "CPU µs per request",
        value: |run| run.cpu_us,
        more_is_better: false,
        needs_same_backends: false,
    },
    Metric {
        title: "requests a second",
        value: |run| run.requests_per_second,
        more_is_better: true,
        needs_same_backends: true,
    },
    Metric {
        title: "p99 in ms",
        value: |run| run.p99_ms,
        more_is_better: false,
        needs_same_backends: true,
    },
];

pub fn run(options: &Options, rounds: Rounds) -> Result<()> {
    let _core = OneCore::pin()?;
    let lineup = Lineup::start()?;
    let (contenders, mut results) = (lineup.contenders()?, Vec::new());
    for &workload in Workload::value_variants() {
        if options.workload.is_empty() || options.workload.contains(&workload) {
            eprintln!("peers: {}", workload.title());
            results.push((workload, compare(&contenders, workload, rounds)?));
        }
    }
    println!(
        "\n### Beside other proxies\n\nEverything on one core, one worker, {CLIENTS} clients. \
         Medians of {} runs of about {} s. {}",
        rounds.rounds, rounds.seconds, lineup.description,
    );
    METRICS.iter().for_each(|metric| table(metric, &contenders, &results).print());

    if !lineup.is_complete() {
        eprintln!("peers: a peer is missing, so no chart is drawn");
    } else if options.workload.is_empty() {
        let names = Vec::from_iter(contenders[..contenders.len() - 1].iter().map(|it| it.name));
        let cpu = |(workload, runs): &(Workload, Runs)| {
            (workload.title(), medians(runs, |run| run.cpu_us))
        };
        let svg = chart::draw(&names, &Vec::from_iter(results.iter().map(cpu)));
        std::fs::write(&options.chart, svg)
            .with_context(|| format!("cannot write {}", options.chart.display()))?;
        eprintln!("peers: the chart is in {}", options.chart.display());
    }
    Ok(())
}

fn table(metric: &Metric, contenders: &[Contender], results: &[(Workload, Runs)]) -> Table {
    let peers = contenders.len() - 2;
    let titles = match metric.needs_same_backends {
        true => ["÷ best on the cluster", "÷ twemproxy, plain servers"],
        false => ["÷ best peer", "÷ twemproxy, plain servers"],
    };
    let names = contenders.iter().map(|contender| contender.name);
    let mut table = Table::new(metric.title, names.chain(titles).map(String::from));
    for (workload, runs) in results {
        let medians = medians(runs, metric.value);
        let share = |ours: usize, any_backends: bool| {
            let same =
                |peer: &usize| std::ptr::eq(contenders[*peer].backends, contenders[ours].backends);
            let rivals = (0..peers).filter(|peer| any_backends || same(peer));
            let badness =
                |peer: &usize| if metric.more_is_better { -medians[*peer] } else { medians[*peer] };
            let best = rivals.min_by(|a, b| badness(a).total_cmp(&badness(b)));
            best.map_or("no peer".into(), |best| {
                shares(runs, ours, best, metric.value).with_quartiles()
            })
        };
        let shares = [share(peers, !metric.needs_same_backends), share(peers + 1, false)];
        table.row(workload.title(), medians.iter().copied().map(figure).chain(shares));
    }
    table
}
