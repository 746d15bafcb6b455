//! How long writes stop when a primary dies, with the manager and without it.

use std::thread::{scope, sleep};
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow};
use respool_tests::process::{PATIENCE, Signal};
use respool_tests::{Cluster, Flavor, Fleet, Proxy, ProxyBuilder, Redis, Running, wait_until};

use crate::report::{Samples, Table, figure};

/// The key `b` is in the first third of the slots.
const WRITE: &str = "SET b value";
const GAP: Duration = Duration::from_millis(5);
/// How many rounds of the slow setups wait at the same time.
const SIDE_BY_SIDE: usize = 3;

/// Gives the seconds without a write, which are infinite if writes did not resume.
type Setup = fn() -> f64;

const MANAGED: [(&str, Setup); 3] = [
    ("manager, sharded group, SIGKILL", || managed_group(Signal::SIGKILL)),
    ("manager, sharded group, SIGSTOP", || managed_group(Signal::SIGSTOP)),
    ("manager, Redis Cluster, SIGKILL", managed_cluster),
];
const UNMANAGED: [(&str, Setup); 2] =
    [("Redis Cluster alone, SIGKILL", cluster_alone), ("Sentinel, SIGKILL", sentinel)];

pub fn run(rounds: usize) -> Result<()> {
    let columns = (1..=rounds).map(|number| format!("round {number}")).chain(["median".into()]);
    let mut table = Table::new("seconds from the signal to the first write", columns);
    let mut row = |label, seconds: Vec<f64>| {
        let median = Samples::from_iter(seconds.iter().copied()).median();
        let cell = |it: f64| match it.is_finite() {
            true => figure(it),
            false => format!("over {}", PATIENCE.as_secs()),
        };
        table.row(label, seconds.into_iter().chain([median]).map(cell));
    };
    for (label, setup) in MANAGED {
        eprintln!("failover: {label}");
        row(label, (0..rounds).map(|_| setup()).collect());
    }
    eprintln!("failover: Redis Cluster and Sentinel, side by side");
    let mut seconds = UNMANAGED.map(|_| Vec::new());
    for first in (0..rounds).step_by(SIDE_BY_SIDE) {
        let count = SIDE_BY_SIDE.min(rounds - first);
        scope(|scope| {
            let threads =
                UNMANAGED.map(|(_, setup)| Vec::from_iter((0..count).map(|_| scope.spawn(setup))));
            for (seconds, threads) in seconds.iter_mut().zip(threads) {
                for thread in threads {
                    seconds.push(thread.join().map_err(|_| anyhow!("a setup has failed"))?);
                }
            }
            anyhow::Ok(())
        })?;
    }
    UNMANAGED.into_iter().zip(seconds).for_each(|((label, _), seconds)| row(label, seconds));
    table.print();
    Ok(())
}

fn managed_group(signal: Signal) -> f64 {
    let primary = Redis::start();
    let replicas = [primary.start_replica(), primary.start_replica()];
    let nodes = [&primary, &replicas[0], &replicas[1]].map(Redis::address);
    let fleet = Fleet::start(&format!(
        "[pools.main]\ngroups = [{{ name = 'all', nodes = {nodes:?}, slots = '0-16383' }}]"
    ));
    let (proxies, _manager) = staff(&fleet, "the primary is");
    outage(&proxies[0], &primary, signal)
}

fn managed_cluster() -> f64 {
    let cluster = cluster();
    let seeds = cluster.addresses();
    let fleet = Fleet::start(&format!(
        "[pools.main]\nkind = 'cluster'\nnodes = {seeds:?}\nfailover = true"
    ));
    let (proxies, _manager) = staff(&fleet, "watching");
    outage(&proxies[0], &cluster.nodes[0], Signal::SIGKILL)
}

fn cluster_alone() -> f64 {
    let cluster = cluster();
    let proxy = plain(Proxy::to(&cluster.addresses()).config("timeout = '1s'")).start();
    outage(&proxy, &cluster.nodes[0], Signal::SIGKILL)
}

fn sentinel() -> f64 {
    let primary = Redis::start();
    let _replica = primary.start_replica();
    let config = format!("sentinel monitor main 127.0.0.1 {} 2\n", primary.port.number);
    let sentinels = [(); 3].map(|()| Redis::start_sentinel(Flavor::Redis, &config));
    for sentinel in &sentinels {
        wait_until("the sentinel knows the others and the replica", || {
            let known = sentinel.client().run("SENTINEL MASTER main");
            known["num-other-sentinels"] == "2" && known["num-slaves"] == "1"
        });
    }
    let proxy = Proxy::to(&sentinels.each_ref().map(Redis::address));
    let proxy = plain(proxy.config("primary_name = 'main'\ntimeout = '1s'")).start();
    outage(&proxy, &primary, Signal::SIGKILL)
}

fn cluster() -> Cluster {
    let mut cluster = Cluster::start();
    cluster.add_replica(0);
    cluster
}

fn plain(builder: ProxyBuilder) -> ProxyBuilder {
    builder.workers(1).upgrades(false)
}

/// Two proxies, and a manager that has logged these words.
fn staff(fleet: &Fleet, ready: &str) -> ([Proxy; 2], Running) {
    let proxies = [(); 2].map(|()| fleet.join(plain(fleet.proxy_builder())));
    let manager = fleet.manager(&[]);
    manager.wait_for(ready);
    (proxies, manager)
}

fn outage(proxy: &Proxy, primary: &Redis, signal: Signal) -> f64 {
    let mut client = proxy.client();
    wait_until("the proxy serves", || client.run(WRITE) == "OK");
    // So that the signal comes at any point between two health checks.
    let warm = Instant::now() + Duration::from_millis(fastrand::u64(500..1500));
    while Instant::now() < warm {
        client.run(WRITE);
        sleep(GAP);
    }
    let signalled = Instant::now();
    primary.process.signal(signal);
    loop {
        // The wait also lets the signal take effect before the first write.
        sleep(GAP);
        if client.run(WRITE) == "OK" {
            return signalled.elapsed().as_secs_f64();
        }
        if signalled.elapsed() > PATIENCE {
            return f64::INFINITY;
        }
    }
}
