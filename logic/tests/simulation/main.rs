//! The invariant: an instance can be parked, dropped and resumed between any two events, with no
//! change in any byte that a client sees or any command that a backend runs.
//!
//! Each seed makes a world: clients, a small model of a cluster, a virtual clock, and a network
//! that cuts every stream at random points. It runs once with one instance, and again with swaps
//! at random steps. The two runs must be the same byte for byte, and each must be correct.
//!
//! `RESPOOL_SEEDS=FIRST..LAST` runs other seeds.

mod checker;
mod cluster;
mod host;
mod world;

use respool_abi::Event;

use self::host::Driver;
use self::world::{Faults, Summary, World};

fn seeds(default: std::ops::Range<u64>) -> std::ops::Range<u64> {
    let Ok(range) = std::env::var("RESPOOL_SEEDS") else { return default };
    let (first, last) = range.split_once("..").expect("RESPOOL_SEEDS is FIRST..LAST");
    first.parse().unwrap()..last.parse().unwrap()
}

fn run_with_and_without_swaps(seed: u64, faults: Faults) -> Summary {
    println!("seed {seed}");
    let plain = World::new(seed, faults, 0).run();
    let swapped = World::new(seed, faults, [100, 30, 5][seed as usize % 3]).run();
    assert!(plain.swaps == 0 && swapped.swaps > 20);
    for (client, (a, b)) in plain.received.iter().zip(&swapped.received).enumerate() {
        assert!(a == b, "client {client} saw a swap:\n{}\n{}", a.escape_ascii(), b.escape_ascii());
    }
    assert!(plain.executed == swapped.executed, "a backend saw a swap");
    plain
}

#[test]
fn swaps_are_invisible_while_slots_move() {
    let runs: Vec<_> =
        seeds(0..20).map(|seed| run_with_and_without_swaps(seed, Faults::MovesOnly)).collect();
    let (redirects, errors) =
        runs.iter().fold((0, 0), |sum, run| (sum.0 + run.redirects, sum.1 + run.errors));
    // A slot that leaves a node and returns between two commands of a pipeline can cost an error.
    assert!(redirects > 100 && errors * 50 < redirects, "{redirects} redirects, {errors} errors");
}

#[test]
fn swaps_are_invisible_while_backends_fail() {
    let runs = seeds(1000..1020).map(|seed| run_with_and_without_swaps(seed, Faults::All));
    assert!(runs.map(|run| run.errors).sum::<usize>() > 20, "the faults have to bite");
}

/// It needs peers beyond loopback, which the black-box tests do not have.
#[test]
fn protected_mode_and_the_admin_rule_go_by_the_peers_address() {
    let answer = |config: &str, peer: &str| {
        let mut driver =
            Driver::new(&format!("[pools.main]\nnodes = ['10.0.0.1:1']\n{config}"), 0, 0);
        let conn = driver.host.accept(peer);
        driver.event(Event::Accepted { conn, open: 1 });
        driver.deliver(conn, b"PROXY NODES\r\n");
        driver.end_turn();
        String::from_utf8(driver.host.take_output(conn)).unwrap()
    };
    for peer in ["127.0.0.1:5", "127.9.9.9:5", "[::1]:5", "unix:/run/s"] {
        assert!(answer("", peer).starts_with('*'), "{peer}");
        assert!(answer("[admin]\npassword = 'x'", peer).starts_with("-NOPERM"), "{peer}");
    }
    for peer in ["192.0.2.7:5", "[2001:db8::1]:5"] {
        assert!(answer("", peer).starts_with("-DENIED"), "{peer}");
        assert!(answer("[admin]\npassword = 'x'", peer).starts_with("-DENIED"), "{peer}");
        assert!(answer("[server]\nprotected_mode = false", peer).starts_with("-NOPERM"), "{peer}");
    }
}
