//! What the way of running costs: how the logic was loaded, TLS, the shortcut, scheduling,
//! and a second worker.

use std::fs;
use std::process::{Command, Stdio};

use anyhow::{Result, ensure};
use respool_tests::process::{Port, Process};
use respool_tests::{Authority, Client, Cluster, Proxy, artifacts, eventually};
use tempfile::TempDir;

use crate::machine::OneCore;
use crate::measure::{CLIENTS, Contender, Load, PASSWORD, Rounds, compare, medians, shares};
use crate::peers::workload::{self, Workload};
use crate::report::{Table, figure};

pub fn run(rounds: Rounds) -> Result<()> {
    let long = rounds.fewer_and_longer();
    println!(
        "\n### Set-ups\n\n{CLIENTS} clients. Medians of {} runs of about {} s, \
         or with TLS {} of {} s. Everything is on one core, except in the last table.",
        rounds.rounds, rounds.seconds, long.rounds, long.seconds,
    );
    let core = OneCore::pin()?;
    let cluster = filled_cluster()?;
    loading(&cluster, rounds)?.print();
    tls(&cluster, long)?.print();
    general_way(&cluster, rounds)?.print();
    scheduling(&cluster, rounds)?.print();
    drop((cluster, core));
    workers(&filled_cluster()?, rounds)?.print();
    Ok(())
}

pub fn filled_cluster() -> Result<Cluster> {
    let cluster = Cluster::start();
    workload::fill(&mut Proxy::to(&cluster.addresses()).upgrades(false).start().client())?;
    Ok(cluster)
}

/// The CPU of each contender, and the last one's as a share of the first's.
fn cpu_table(contenders: &[Contender], workloads: &[Workload], rounds: Rounds) -> Result<Table> {
    let share = format!("{} ÷ {}", contenders[contenders.len() - 1].name, contenders[0].name);
    let names = contenders.iter().map(|it| it.name.to_owned());
    let mut table = Table::new("CPU µs per request", names.chain([share]));
    for &workload in workloads {
        let runs = compare(contenders, workload, rounds)?;
        let cpu = medians(&runs, |run| run.cpu_us);
        let share = shares(&runs, cpu.len() - 1, 0, |run| run.cpu_us).with_quartiles();
        table.row(workload.title(), cpu.into_iter().map(figure).chain([share]));
    }
    Ok(table)
}

fn loading(cluster: &Cluster, rounds: Rounds) -> Result<Table> {
    eprintln!("setups: built-in and upgraded");
    // With no library beside it, the binary runs its own copy.
    let (dir, port) = (TempDir::new()?, Port::claim());
    let (binary, address) = (dir.path().join("respool"), format!("127.0.0.1:{}", port.number));
    fs::copy(artifacts::binary(), &binary)?;
    let mut command = Command::new(binary);
    command.args([
        "--backend",
        &cluster.addresses().join(","),
        "--listen",
        &address,
        "--workers",
        "1",
    ]);
    let built_in = Process::spawn(
        command.arg("--state-dir").arg(dir.path().join("state")).stderr(Stdio::null()),
    );
    let info =
        eventually("the proxy listens", || Client::try_connect(&address).ok()).run("INFO proxy");
    ensure!(info.info_field("logic_sha256") == "built-in", "it has found a library");

    let upgraded = Proxy::to(&cluster.addresses()).workers(1).upgrades(false).start();
    let path = upgraded.install("next.so", &[fs::read(artifacts::logic())?, vec![0]].concat());
    ensure!(!upgraded.client().call(&["UPGRADE", &path]).is_error(), "the upgrade failed");
    let contenders = [
        Contender::at("built-in", port.number, built_in.id(), &cluster.nodes),
        Contender::of("after UPGRADE", &upgraded, &cluster.nodes)?,
    ];
    cpu_table(&contenders, &[Workload::GetPipelined, Workload::Mget], rounds)
}

fn tls(cluster: &Cluster, rounds: Rounds) -> Result<Table> {
    eprintln!("setups: TLS");
    let authority = Authority::create();
    let identity = authority.issue("localhost");
    let listener = "[[listener]]\naddress = '127.0.0.1:0'\n";
    let listeners = format!(
        "{listener}{listener}tls = {{ cert = '{}', key = '{}' }}",
        identity.cert, identity.key
    );
    let proxy =
        Proxy::to(&cluster.addresses()).listeners(&listeners).workers(1).upgrades(false).start();
    let port = proxy.addresses[1].parse::<std::net::SocketAddr>()?.port();
    let encrypted = Contender::at("TLS", port, proxy.process.id(), &cluster.nodes);
    let contenders = [
        Contender::of("plain", &proxy, &cluster.nodes)?,
        Contender { tls: Some(&authority), ..encrypted },
    ];
    cpu_table(&contenders, &[Workload::Get, Workload::GetPipelined, Workload::GetLarge], rounds)
}

/// A pool's rate limit closes the shortcut.
fn general_way(cluster: &Cluster, rounds: Rounds) -> Result<Table> {
    eprintln!("setups: with and without the shortcut");
    let proxies = ["", "rate_limit = 10000000"].map(|limit| {
        let pool = format!("[pools.main]\nnodes = {:?}\n{limit}", cluster.addresses());
        Proxy::builder().config(&pool).workers(1).upgrades(false).start()
    });
    let contenders = [
        Contender::of("shortcut", &proxies[0], &cluster.nodes)?,
        Contender::of("general way", &proxies[1], &cluster.nodes)?,
    ];
    cpu_table(&contenders, &[Workload::GetPipelined], rounds)
}

fn scheduling(cluster: &Cluster, rounds: Rounds) -> Result<Table> {
    eprintln!("setups: scheduling");
    let builder = || Proxy::to(&cluster.addresses()).workers(1).upgrades(false);
    let (usual, batch) = (builder().start(), builder().through(&["chrt", "--batch", "0"]).start());
    let contenders = [
        Contender::of("usual", &usual, &cluster.nodes)?,
        Contender::of("SCHED_BATCH", &batch, &cluster.nodes)?,
    ];
    cpu_table(&contenders, &[Workload::Get, Workload::GetLarge], rounds)
}

/// With a rate limit, which is the one thing that workers share on a request's way.
fn workers(cluster: &Cluster, rounds: Rounds) -> Result<Table> {
    eprintln!("setups: one worker and two");
    let tenant = format!("[tenants.limited]\npassword = '{PASSWORD}'\nrate_limit = 10000000");
    let proxies = [1, 2].map(|workers| {
        Proxy::to(&cluster.addresses()).config(&tenant).workers(workers).upgrades(false).start()
    });
    let contender = |(name, proxy)| -> Result<_> {
        Ok(Contender { tenant: Some("limited"), ..Contender::of(name, proxy, &cluster.nodes)? })
    };
    let contenders = ["one worker", "two workers"].into_iter().zip(&proxies).map(contender);
    let contenders = contenders.collect::<Result<Vec<_>>>()?;
    let mut table = Table::new("not pinned", contenders.iter().map(|it| it.name.into()));
    for workload in [Workload::Get, Workload::GetPipelined] {
        let (runs, title) = (compare(&contenders, workload, rounds)?, workload.title());
        table.row(
            &format!("{title}: CPU µs per request"),
            medians(&runs, |it| it.cpu_us).into_iter().map(figure),
        );
        table.row(
            &format!("{title}: requests a second"),
            medians(&runs, |it| it.requests_per_second).into_iter().map(figure),
        );
    }
    Ok(table)
}
