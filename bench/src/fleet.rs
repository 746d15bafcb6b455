//! What clients see while a fleet moves half its slots, and how well it holds a shared limit.

use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use respool_tests::{Client, Fleet, Proxy, Redis, wait_until};

use crate::background::Background;
use crate::report::{Samples, Table, figure, milliseconds};

const KEYS: usize = 400_000;
const VALUE_BYTES: usize = 430;
const COUNTERS: usize = 1000;
const CLIENTS_PER_PROXY: usize = 2;
/// Leaves CPU for the servers and the manager.
const GAP: Duration = Duration::from_micros(500);
const QUIET: Duration = Duration::from_secs(3);
const THROTTLE: &str = "20000";
const LIMIT: f64 = 20_000.0;
const LIMITED: Duration = Duration::from_secs(5);

#[derive(Default)]
struct Seen {
    latencies_ms: Vec<f64>,
    increments: u64,
}

pub fn run() -> Result<()> {
    eprintln!("fleet: starting the servers");
    let (a, b) = (Redis::start(), Redis::start());
    let config = format!(
        "[pools.main]\ngroups = [\n{{ name = 'a', nodes = ['{}'], slots = '0-16383' }},\n\
         {{ name = 'b', nodes = ['{}'], slots = '' }}]\n",
        a.address(),
        b.address()
    );
    let fleet = Fleet::start(&config);
    let _manager = fleet.manager(&[]);
    let proxies = [(); 2].map(|()| fleet.join(fleet.proxy_builder().workers(1).upgrades(false)));
    let (mut client, value) = (proxies[0].client(), "x".repeat(VALUE_BYTES));
    for first in (0..KEYS).step_by(1000) {
        client.pipeline(&Vec::from_iter(
            (first..first + 1000).map(|n| format!("SET key:{n} {value} EX 3600")),
        ));
    }

    let columns = ["keys moved a second", "median, ms", "p99, ms", "slowest, ms"];
    let (mut table, mut increments) =
        (Table::new("one request at a time", columns.map(String::from)), 0);
    let throttled = format!("half the slots, with `--rate {THROTTLE}`");
    for (title, step) in [
        ("no move", None),
        ("half the slots", Some(("b", "0"))),
        (&throttled, Some(("a", THROTTLE))),
    ] {
        eprintln!("fleet: {title}");
        let clients = Vec::from_iter(
            proxies.iter().flat_map(|proxy| [(); CLIENTS_PER_PROXY].map(|()| work(proxy.client()))),
        );
        let (start, before) = (Instant::now(), size(&b)?);
        match step {
            Some((to, rate)) => {
                _ = fleet.ctl(&[
                    "slots", "move", "--pool", "main", "--range", "0-8191", "--to", to, "--rate",
                    rate,
                ])
            }
            None => sleep(QUIET),
        }
        let rate = size(&b)?.abs_diff(before) as f64 / start.elapsed().as_secs_f64();
        let seen = clients.into_iter().map(Background::finish).collect::<Result<Vec<_>>>()?;
        increments += seen.iter().map(|it| it.increments).sum::<u64>();
        let latencies = Samples::from_iter(seen.into_iter().flat_map(|it| it.latencies_ms));
        let rate = step.map(|_| figure(rate)).unwrap_or_default();
        table.row(
            title,
            [rate]
                .into_iter()
                .chain([latencies.median(), latencies.p99(), latencies.max()].map(figure)),
        );
    }
    let counted =
        client.pipeline(&Vec::from_iter((0..COUNTERS).map(|n| format!("INCRBY counter:{n} 0"))));
    let counted = counted.iter().map(|it| it.to_string().parse::<u64>()).sum::<Result<u64, _>>()?;
    ensure!(counted == increments, "the counters add up to {counted}, not {increments}");
    ensure!(
        size(&a)? == (KEYS + COUNTERS) as u64 && size(&b)? == 0,
        "keys are missing or misplaced"
    );

    println!(
        "\n### Fleets\n\nTwo proxies, {KEYS} keys of {VALUE_BYTES} bytes, not pinned. No client saw an error, and every counter was exact."
    );
    table.print();
    fleet.apply(&format!(
        "{config}rate_limit = {LIMIT}\nrate_scope = 'fleet'\n[fleet_limits]\npool = 'main'"
    ));
    wait_until("both proxies have the limit", || {
        proxies.iter().all(|it| fleet.report_of(it)["revision"] == 2)
    });
    let shares = admitted(&proxies)?.map(|rate| figure(rate / LIMIT * 100.0));
    println!(
        "\nFlooded together, the proxies admitted {}% and {}% of a fleet-wide limit of {LIMIT} a second.",
        shares[0], shares[1]
    );
    Ok(())
}

fn size(server: &Redis) -> Result<u64> {
    Ok(server.client().run("DBSIZE").to_string().parse()?)
}

/// Three reads of any key for each increment of a counter.
fn work(mut client: Client) -> Background<Seen> {
    Background::repeat(move |seen: &mut Seen| {
        let (start, writes) = (Instant::now(), fastrand::u8(..4) == 0);
        let reply = match writes {
            true => client.run(&format!("INCR counter:{}", fastrand::usize(..COUNTERS))),
            false => client.run(&format!("GET key:{}", fastrand::usize(..KEYS))),
        };
        seen.latencies_ms.push(milliseconds(start.elapsed()));
        ensure!(!reply.is_error() && reply != "nil", "a client was answered {reply}");
        seen.increments += u64::from(writes);
        sleep(GAP);
        Ok(())
    })
}

/// Commands a second through each, after the burst.
fn admitted(proxies: &[Proxy; 2]) -> Result<[f64; 2]> {
    let flood = |time| {
        let clients = proxies.each_ref().map(|proxy| {
            let mut client = proxy.client();
            Background::repeat(move |admitted: &mut usize| {
                *admitted +=
                    client.pipeline(&["EXISTS k"; 100]).iter().filter(|it| !it.is_error()).count();
                sleep(GAP);
                Ok(())
            })
        });
        sleep(time);
        let [first, second] = clients.map(Background::finish);
        anyhow::Ok([first?, second?].map(|count| count as f64 / time.as_secs_f64()))
    };
    flood(Duration::from_secs(2))?;
    flood(LIMITED)
}
