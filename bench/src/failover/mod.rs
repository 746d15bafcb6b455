//! What clients see when a primary hands over to its replica, or dies.

mod load;
mod outage;

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use clap::value_parser;
use respool_tests::process::PATIENCE;
use respool_tests::{Cluster, Flavor, Proxy, Redis};

use self::load::{Load, Tally};
use crate::report::{Samples, Table, figure, milliseconds};

/// It sets how long Redis takes to promote a replica, which comes before the measured time.
const NODE_TIMEOUT_MS: &str = "1500";
const POLL: Duration = Duration::from_micros(500);
/// The load runs for this long before and after each failover.
const MARGIN: Duration = Duration::from_millis(500);

#[derive(clap::Args)]
#[group(skip)]
pub struct Options {
    /// Rounds of each kind of failover
    #[arg(long, value_name = "N", default_value_t = 3, value_parser = value_parser!(u16).range(1..=100))]
    failovers: u16,
}

struct Round {
    planned: Tally,
    kill_to_promotion_ms: f64,
    promotion_to_write_ms: f64,
}

pub fn run(options: &Options) -> Result<()> {
    let rounds = (1..=options.failovers).map(round).collect::<Result<Vec<_>>>()?;
    let recovery = Samples::from_iter(rounds.iter().map(|round| round.promotion_to_write_ms));
    println!(
        "\n### Failover\n\nAfter a primary was killed, the first write succeeded {} ms (median) \
         and at most {} ms after its replica's promotion.",
        figure(recovery.median()),
        figure(recovery.max()),
    );
    let mut table = Table::new("round", (1..=rounds.len()).map(|number| number.to_string()));
    let mut row = |label, cell: fn(&Round) -> String| table.row(label, rounds.iter().map(cell));
    row("killed: SIGKILL to promotion, ms", |it| figure(it.kill_to_promotion_ms));
    row("killed: promotion to first write, ms", |it| figure(it.promotion_to_write_ms));
    row("planned: requests", |it| it.planned.requests.to_string());
    row("planned: errors", |it| it.planned.errors());
    row("planned: slowest pipeline, ms", |it| figure(milliseconds(it.planned.slowest)));
    table.print();
    outage::run(options.failovers.into())
}

/// Each round has a new cluster, because Redis delays an election that follows another.
fn round(number: u16) -> Result<Round> {
    eprintln!("failover: round {number}");
    let mut cluster =
        Cluster::start_with(Flavor::Redis, &["--cluster-node-timeout", NODE_TIMEOUT_MS]);
    let seeds = cluster.addresses();
    let (heir_of_killed, heir_of_planned) = (cluster.add_replica(0), cluster.add_replica(1));
    // The product's default, in place of the harness's long one.
    let mut proxy = Proxy::to(&seeds).config("timeout = '1s'").workers(1).upgrades(false).start();

    let load = Load::start(&proxy);
    sleep(MARGIN);
    cluster.nodes[heir_of_planned].client().ok("CLUSTER FAILOVER");
    await_promotion(&cluster.nodes[heir_of_planned])?;
    sleep(MARGIN);
    let planned = load.finish()?;

    proxy.expects_errors = true;
    let (load, mut writer) = (Load::start(&proxy), proxy.client());
    sleep(MARGIN);
    cluster.nodes[0].process.kill();
    let killed = Instant::now();
    let (written, promoted) = std::thread::scope(|scope| {
        let promoted = scope.spawn(|| await_promotion(&cluster.nodes[heir_of_killed]));
        // The key `b` is in a slot of the killed node.
        (poll("a write succeeded", || writer.run("SET b value") == "OK"), promoted.join())
    });
    let promoted = promoted.map_err(|_| anyhow!("the replica stopped answering"))??;
    load.finish()?;
    Ok(Round {
        planned,
        kill_to_promotion_ms: milliseconds(promoted - killed),
        promotion_to_write_ms: milliseconds(written?.saturating_duration_since(promoted)),
    })
}

fn await_promotion(replica: &Redis) -> Result<Instant> {
    let mut client = replica.client();
    poll("the replica was promoted", || client.run("ROLE").items()[0] == "master")
}

/// Returns when the condition was first seen to hold.
fn poll(what: &str, mut condition: impl FnMut() -> bool) -> Result<Instant> {
    let deadline = Instant::now() + PATIENCE;
    while !condition() {
        ensure!(Instant::now() < deadline, "{PATIENCE:?} passed before {what}");
        sleep(POLL);
    }
    Ok(Instant::now())
}
