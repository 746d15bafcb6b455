//! Whether cost grows in proportion to the work, at ten times the usual of each kind.

mod large;

use anyhow::Result;
use respool_tests::{Client, Cluster, Proxy, Redis};

use crate::machine::OneCore;
use crate::measure::{CLIENTS, Contender, Load, PASSWORD, RANDOM, Rounds, compare_pairs};
use crate::peers::lineup::modula_pool;
use crate::peers::workload::{self, Workload};
use crate::report::{Samples, Table, figure};
use crate::setups::filled_cluster;

/// Reads of the usual keys.
#[derive(Clone, Copy)]
struct Reads {
    clients: u64,
    pipeline: u64,
    keys_per_request: u64,
}

/// For each round, the CPU per unit of work: as usual, and at ten times that.
type Costs = Vec<[f64; 2]>;

const USUAL: Reads = Reads { clients: CLIENTS, pipeline: 16, keys_per_request: 1 };

impl Load for Reads {
    fn title(self) -> &'static str {
        "reads"
    }

    fn clients(self) -> u64 {
        self.clients
    }

    fn pipeline(self) -> u64 {
        self.pipeline
    }

    fn keys(self) -> usize {
        Workload::Get.keys()
    }

    fn keys_per_request(self) -> u64 {
        self.keys_per_request
    }

    fn command(self) -> Vec<String> {
        let name = if self.keys_per_request == 1 { "GET" } else { "MGET" };
        let keys = (0..self.keys_per_request).map(|_| format!("key:{RANDOM}"));
        [name.into()].into_iter().chain(keys).collect()
    }

    fn keys_served(self, server: &Redis) -> Result<u64> {
        Workload::Get.keys_served(server)
    }

    fn check_reply(self, client: &mut Client) -> Result<()> {
        Workload::Mget.check_reply(client)
    }
}

pub fn run(rounds: Rounds) -> Result<()> {
    // Opening 500 connections must be a small part of a run.
    let rounds = rounds.fewer_and_longer();
    let _core = OneCore::pin()?;
    let mut table = Table::new("CPU µs", ["usual", "ten times", "ratio"].map(String::from));
    let mut row = |label: &str, costs: Costs| {
        eprintln!("scaling: {label}");
        let median = |at: usize| figure(Samples::from_iter(costs.iter().map(|it| it[at])).median());
        let ratios = Samples::from_iter(costs.iter().map(|[usual, more]| more / usual));
        table.row(label, [median(0), median(1), ratios.with_quartiles()]);
    };
    let cluster = filled_cluster()?;
    let proxy = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
    let respool = Contender::of("respool", &proxy, &cluster.nodes)?;
    let per_key = |usual, more| costs([(&respool, usual), (&respool, more)], rounds);
    let (single, mget) =
        (Reads { pipeline: 1, ..USUAL }, Reads { pipeline: 1, keys_per_request: 50, ..USUAL });
    row("per GET, 50 and 500 clients", per_key(single, Reads { clients: 500, ..single })?);
    row("per GET, pipeline 16 and 160", per_key(USUAL, Reads { pipeline: 160, ..USUAL })?);
    row("per key, MGET of 50 and 500", per_key(mget, Reads { keys_per_request: 500, ..mget })?);
    row("per pipelined GET, 100 and 1,000 tenants", tenants(&cluster, rounds)?);
    row("per pipelined GET, 3 and 30 backends", backends(rounds)?);
    for (shape, cpu_us) in large::measure(rounds)? {
        row(&format!("per MB, {shape} of 10 and 100 MB in pieces of 4 KiB"), cpu_us);
    }
    println!(
        "\n### Ten times the usual\n\nEverything on one core, one worker. Medians of {} runs. A ratio \
         of 1 means that cost grows in proportion.",
        rounds.rounds
    );
    table.print();
    Ok(())
}

fn costs(pairs: [(&Contender, Reads); 2], rounds: Rounds) -> Result<Costs> {
    let runs = compare_pairs(&pairs, rounds)?;
    let per_key =
        |at: usize, round: usize| runs[at][round].cpu_us / pairs[at].1.keys_per_request as f64;
    Ok((0..runs[0].len()).map(|round| [per_key(0, round), per_key(1, round)]).collect())
}

/// Each tenant has logged in and been counted, and one of them makes the load.
fn tenants(cluster: &Cluster, rounds: Rounds) -> Result<Costs> {
    let proxies = [100, 1000].map(|count| {
        let tenant = |number| {
            format!("[tenants.t{number}]\npassword = '{PASSWORD}'\nrate_limit = 10000000\n")
        };
        let config = String::from_iter((0..count).map(tenant));
        let proxy =
            Proxy::to(&cluster.addresses()).config(&config).workers(1).upgrades(false).start();
        let visit = |number| [format!("AUTH t{number} {PASSWORD}"), "GET absent".into()];
        proxy.client().pipeline(&Vec::from_iter((0..count).flat_map(visit)));
        proxy
    });
    let contender = |proxy| -> Result<_> {
        Ok(Contender { tenant: Some("t77"), ..Contender::of("respool", proxy, &cluster.nodes)? })
    };
    costs([(&contender(&proxies[0])?, USUAL), (&contender(&proxies[1])?, USUAL)], rounds)
}

fn backends(rounds: Rounds) -> Result<Costs> {
    let pools = [3, 30].map(|count| Vec::from_iter((0..count).map(|_| Redis::start())));
    let proxies = pools
        .each_ref()
        .map(|pool| Proxy::builder().config(&modula_pool(pool)).workers(1).upgrades(false).start());
    proxies.iter().try_for_each(|proxy| workload::fill(&mut proxy.client()))?;
    let contender = |index: usize| Contender::of("respool", &proxies[index], &pools[index]);
    costs([(&contender(0)?, USUAL), (&contender(1)?, USUAL)], rounds)
}
