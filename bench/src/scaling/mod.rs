//! Whether cost grows in proportion to the work, at ten times the usual of each kind.

mod large;

use anyhow::Result;
use respool_tests::{Client, Cluster, Proxy, Redis};

use crate::machine::OneCore;
use crate::measure::{CLIENTS, Contender, Load, PASSWORD, RANDOM, Rounds, compare, medians};
use crate::peers::lineup::modula_pool;
use crate::peers::workload::{self, Workload};
use crate::report::{Table, figure};
use crate::setups::filled_cluster;

/// Reads of the usual keys.
#[derive(Clone, Copy)]
struct Reads {
    clients: u64,
    pipeline: u64,
    keys_per_request: u64,
}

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
    let _core = OneCore::pin()?;
    // There are many rows, and they need less precision than a comparison with peers.
    let rounds = Rounds { seconds: rounds.seconds / 2.0, ..rounds };
    let mut table = Table::new("CPU µs", ["usual", "ten times", "ratio"].map(String::from));
    let mut row = |label: &str, [usual, more]: [f64; 2]| {
        eprintln!("scaling: {label}");
        table.row(label, [figure(usual), figure(more), format!("{:.2}", more / usual)]);
    };
    let cluster = filled_cluster()?;
    let proxy = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
    let respool = [Contender::of("respool", &proxy, &cluster.nodes)?];
    let per_key = |reads: Reads| -> Result<f64> {
        Ok(medians(&compare(&respool, reads, rounds)?, |run| run.cpu_us)[0]
            / reads.keys_per_request as f64)
    };
    let (single, mget) =
        (Reads { pipeline: 1, ..USUAL }, Reads { pipeline: 1, keys_per_request: 50, ..USUAL });
    row(
        "per GET, 50 and 500 clients",
        [per_key(single)?, per_key(Reads { clients: 500, ..single })?],
    );
    row(
        "per GET, pipeline 16 and 160",
        [per_key(USUAL)?, per_key(Reads { pipeline: 160, ..USUAL })?],
    );
    row(
        "per key, MGET of 50 and 500",
        [per_key(mget)?, per_key(Reads { keys_per_request: 500, ..mget })?],
    );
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

fn cpu_of_both(contenders: &[Contender; 2], rounds: Rounds) -> Result<[f64; 2]> {
    let cpu = medians(&compare(contenders, USUAL, rounds)?, |run| run.cpu_us);
    Ok([cpu[0], cpu[1]])
}

/// Each tenant has logged in and been counted, and one of them makes the load.
fn tenants(cluster: &Cluster, rounds: Rounds) -> Result<[f64; 2]> {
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
    cpu_of_both(&[contender(&proxies[0])?, contender(&proxies[1])?], rounds)
}

fn backends(rounds: Rounds) -> Result<[f64; 2]> {
    let pools = [3, 30].map(|count| Vec::from_iter((0..count).map(|_| Redis::start())));
    let proxies = pools
        .each_ref()
        .map(|pool| Proxy::builder().config(&modula_pool(pool)).workers(1).upgrades(false).start());
    proxies.iter().try_for_each(|proxy| workload::fill(&mut proxy.client()))?;
    let contender = |index: usize| Contender::of("respool", &proxies[index], &pools[index]);
    cpu_of_both(&[contender(0)?, contender(1)?], rounds)
}
