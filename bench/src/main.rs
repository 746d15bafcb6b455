//! The benchmarks. Tables go to standard output as Markdown, and progress to standard error.
//!
//! | module | holds |
//! |---|---|
//! | `peers` | the cost of a request, beside other proxies |
//! | `fairness` | one client's latency beside a flood |
//! | `scaling` | cost at ten times the usual work |
//! | `setups` | built-in against upgraded logic, TLS, and a second worker |
//! | `rest` | HTTP, beside webdis |
//! | `tenants` | the cost of a tenant's checks, and of each codec |
//! | `plugins` | longset and counter, beside Redis's sets and hashes |
//! | `upgrade` | what an upgrade costs with many open connections |
//! | `failover` | what clients see when a primary changes |
//! | `fleet` | slot moves, and a shared rate limit |
//! | `measure` | runs of redis-benchmark, and the CPU time that they take |
//! | `machine` | the hardware, versions, CPU time and limits |
//! | `background` | a thread that works until it is told to stop |
//! | `report` | percentiles and tables |

mod background;
mod failover;
mod fairness;
mod fleet;
mod machine;
mod measure;
mod peers;
mod plugins;
mod report;
mod rest;
mod scaling;
mod setups;
mod tenants;
mod upgrade;

use anyhow::Result;
use clap::{Parser, ValueEnum};

/// Measures respool on loopback, against servers that it starts and stops itself.
#[derive(Parser)]
#[command(name = "scripts/bench", bin_name = "scripts/bench")]
struct Cli {
    /// What to measure [default: everything]
    what: Vec<Benchmark>,
    #[command(flatten, next_help_heading = "Options of all but upgrade, failover and fleet")]
    rounds: measure::Rounds,
    #[command(flatten, next_help_heading = "Options of peers")]
    peers: peers::Options,
    #[command(flatten, next_help_heading = "Options of plugins")]
    plugins: plugins::Options,
    #[command(flatten, next_help_heading = "Options of upgrade")]
    upgrade: upgrade::Options,
    #[command(flatten, next_help_heading = "Options of failover")]
    failover: failover::Options,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Benchmark {
    /// The cost of a request, beside twemproxy, Envoy and Predixy
    Peers,
    /// One client's latency beside a flood, through each of those
    Fairness,
    /// Cost at ten times the usual clients, depth, keys, size, tenants and backends
    Scaling,
    /// Built-in against upgraded logic, TLS, the shortcut, scheduling, and one worker against two
    Setups,
    /// The cost of a request over HTTP, beside webdis
    Rest,
    /// The cost of a tenant's checks, and what each codec saves and costs
    Tenants,
    /// The memory and speed of longset and counter, beside Redis's sets and hashes
    Plugins,
    /// The pause and the memory that an upgrade costs
    Upgrade,
    /// Errors and delay when a primary changes
    Failover,
    /// Keys moved a second and latency while slots move, and a fleet-wide rate limit
    Fleet,
}

fn main() -> Result<()> {
    let cli = Cli::parse();
    let wanted = |benchmark| cli.what.is_empty() || cli.what.contains(&benchmark);
    // Checked first, so that a long run does not fail halfway.
    if wanted(Benchmark::Upgrade) {
        machine::raise_file_limit(cli.upgrade.files_needed())?;
    }
    println!("{}", machine::describe()?);
    if wanted(Benchmark::Peers) {
        peers::run(&cli.peers, cli.rounds)?;
    }
    if wanted(Benchmark::Fairness) {
        fairness::run(cli.rounds)?;
    }
    if wanted(Benchmark::Scaling) {
        scaling::run(cli.rounds)?;
    }
    if wanted(Benchmark::Setups) {
        setups::run(cli.rounds)?;
    }
    if wanted(Benchmark::Rest) {
        rest::run(cli.rounds.fewer_and_longer())?;
    }
    if wanted(Benchmark::Tenants) {
        tenants::run(cli.rounds)?;
    }
    if wanted(Benchmark::Plugins) {
        plugins::run(&cli.plugins, cli.rounds.fewer())?;
    }
    if wanted(Benchmark::Upgrade) {
        upgrade::run(&cli.upgrade)?;
    }
    if wanted(Benchmark::Failover) {
        failover::run(&cli.failover)?;
    }
    if wanted(Benchmark::Fleet) {
        fleet::run()?;
    }
    Ok(())
}
