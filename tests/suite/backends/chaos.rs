//! Resharding, failover, kills, freezes, reloads and upgrades in a seeded order, under load.
//!
//! Each client appends rising numbers to lists of its own, so the lists show afterwards which
//! writes ran, how often and in which order. `scripts/chaos` runs it for longer.

use std::collections::{BTreeMap, BTreeSet};
use std::ops::Range;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Instant;

use respool_tests::process::Signal;
use respool_tests::{Cluster, Flavor, slot_of};

use super::*;

const TAGS: [&str; 3] = ["b", "c", "a"];
const CLIENTS: usize = 3;
const BATCH: u64 = 12;
/// Short lists keep MIGRATE quick.
const WRITES_PER_LIST: u64 = 30_000;

#[derive(PartialEq)]
enum Outcome {
    Acknowledged,
    Refused,
    Unknown,
}

struct Write {
    key: String,
    number: u64,
    outcome: Outcome,
    in_flight: Range<Instant>,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[test]
fn no_reply_is_wrong_and_no_write_is_repeated_reordered_or_lost() {
    let seed = setting("RESPOOL_CHAOS_SEED", 1);
    // Only the test starts failovers, so it knows when Redis itself may lose writes.
    let flavor = if seed % 2 == 1 { Flavor::Redis } else { Flavor::Valkey };
    let mut cluster = Cluster::start_with(
        flavor,
        &["--cluster-node-timeout", "120000", "--cluster-allow-replica-migration", "no"],
    );
    let replica = cluster.add_replica(0);
    let proxy = Proxy::to(&cluster.addresses()).config("timeout = '500ms'").start();
    let mut client = proxy.client();
    wait_until("it serves", || client.run("MSET {a} a {b} b {c} c") == "OK");

    let (stop, clean_batches) = (AtomicBool::new(false), AtomicU64::new(0));
    let mut chaos = Chaos {
        cluster,
        proxy: &proxy,
        primaries: [0, 1, 2],
        replica,
        shard_of: [0, 1, 2],
        may_lose: Vec::new(),
    };
    let writes: Vec<Vec<Write>> = std::thread::scope(|scope| {
        let (stop, clean_batches, proxy) = (&stop, &clean_batches, &proxy);
        let clients: Vec<_> = (0..CLIENTS)
            .map(|n| scope.spawn(move || work(proxy.client(), n, stop, clean_batches)))
            .collect();
        let _stop_even_on_panic = StopOnDrop(stop);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut deck = Vec::new();
        for _ in 0..setting("RESPOOL_CHAOS_EVENTS", 8) {
            if deck.is_empty() {
                deck = vec![0, 0, 0, 1, 2, 3, 4, 5];
                random.shuffle(&mut deck);
            }
            chaos.cause(deck.pop().unwrap(), &mut random);
            let before = clean_batches.load(Relaxed);
            wait_until("service has recovered", || {
                clients.iter().any(|it| it.is_finished())
                    || clean_batches.load(Relaxed) > before + 20
            });
        }
        stop.store(true, Relaxed);
        clients.into_iter().map(|client| client.join().unwrap()).collect()
    });
    writes.iter().for_each(|writes| check(writes, &mut client, &chaos.may_lose));
    proxy.assert_no_buffers();
}

struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

struct Chaos<'a> {
    cluster: Cluster,
    proxy: &'a Proxy,
    /// The node that is each shard's primary. The first shard has a replica.
    primaries: [usize; 3],
    replica: usize,
    /// For each of `TAGS`.
    shard_of: [usize; 3],
    /// From when the replica was last seen to be in step until its primary was killed.
    may_lose: Vec<Range<Instant>>,
}

impl Chaos<'_> {
    fn cause(&mut self, event: u8, random: &mut fastrand::Rng) {
        let (primary, replica) = (self.primaries[0], self.replica);
        match event {
            0 => {
                let tag = random.usize(..TAGS.len());
                let (from, to) =
                    (self.shard_of[tag], (self.shard_of[tag] + random.usize(1..3)) % 3);
                println!("moving {{{}}} from shard {from} to {to}", TAGS[tag]);
                self.cluster.move_slot(
                    slot_of(TAGS[tag]),
                    self.primaries[from],
                    self.primaries[to],
                );
                self.shard_of[tag] = to;
            }
            1 => {
                println!("planned failover");
                self.cluster.fail_over(replica, "");
            }
            2 => {
                println!("kill and forced failover");
                let since = Instant::now();
                self.cluster.nodes[replica].wait_until_in_step(&self.cluster.nodes[primary]);
                self.cluster.nodes[primary].process.kill();
                self.may_lose.push(since..Instant::now());
                self.cluster.fail_over(replica, "TAKEOVER");
                self.cluster.nodes[primary].restart();
            }
            3 => {
                let node = &self.cluster.nodes[self.primaries[self.shard_of[random.usize(..3)]]];
                println!("freezing {}", node.address());
                let seen = self.proxy.log().len();
                node.process.signal(Signal::SIGSTOP);
                wait_until("it times out", || {
                    self.proxy.log()[seen..].contains(&format!("{} is down", node.address()))
                });
                node.process.signal(Signal::SIGCONT);
            }
            4 => _ = self.proxy.reload().unwrap(),
            _ => self.proxy.upgrade(),
        }
        if matches!(event, 1 | 2) {
            (self.primaries[0], self.replica) = (replica, primary);
            self.cluster.nodes[primary].wait_until_in_step(&self.cluster.nodes[replica]);
        }
        self.cluster.wait_until_agreed();
    }
}

fn work(
    mut client: Client,
    name: usize,
    stop: &AtomicBool,
    clean_batches: &AtomicU64,
) -> Vec<Write> {
    let mut writes = Vec::new();
    while !stop.load(Relaxed) {
        let numbers = writes.len() as u64..writes.len() as u64 + BATCH;
        let tag = |number: u64| TAGS[(number / 2 % 3) as usize];
        let key = |number| format!("{{{}}}{name}.{}", tag(number), number / WRITES_PER_LIST);
        let pair = |number| {
            [format!("RPUSH {} {number}", key(number)), format!("GET {{{}}}", tag(number))]
        };
        let sent = Instant::now();
        let replies = client.pipeline(&numbers.clone().flat_map(pair).collect::<Vec<_>>());
        clean_batches.fetch_add(replies.iter().all(|reply| !reply.is_error()).into(), Relaxed);
        for (number, pair) in numbers.zip(replies.chunks(2)) {
            let [written, read] = [0, 1].map(|index| pair[index].to_string());
            assert!(read == tag(number) || read.starts_with("-UNAVAILABLE"), "a read got {read}");
            let outcome = match written.split(' ').next() {
                Some("-UNAVAILABLE") => Outcome::Refused,
                Some("-UNCERTAIN") => Outcome::Unknown,
                _ if written.parse::<u64>().is_ok() => Outcome::Acknowledged,
                _ => panic!("a write got {written}"),
            };
            writes.push(Write {
                key: key(number),
                number,
                outcome,
                in_flight: sent..Instant::now(),
            });
        }
    }
    writes
}

fn check(writes: &[Write], client: &mut Client, may_lose: &[Range<Instant>]) {
    let mut lists = BTreeMap::new();
    for write in writes {
        let ran = lists.entry(&write.key).or_insert_with(|| {
            let list = respool_tests::eventually("the list is read", || {
                Some(client.run(&format!("LRANGE {} 0 -1", write.key))).filter(|it| !it.is_error())
            });
            let numbers: Vec<usize> =
                list.items().iter().map(|item| item.text().parse().unwrap()).collect();
            assert!(
                numbers.is_sorted_by(|a, b| a < b),
                "writes to {} ran twice or out of order",
                write.key
            );
            numbers.into_iter().collect::<BTreeSet<_>>()
        });
        let ran = ran.contains(&(write.number as usize));
        let excused = may_lose
            .iter()
            .any(|gap| write.in_flight.start <= gap.end && gap.start <= write.in_flight.end);
        assert!(
            ran || write.outcome != Outcome::Acknowledged || excused,
            "write {} to {} is lost",
            write.number,
            write.key
        );
        assert!(
            !ran || write.outcome != Outcome::Refused,
            "write {} to {} ran, though refused",
            write.number,
            write.key
        );
    }
    let count = |outcome| writes.iter().filter(|write| write.outcome == outcome).count();
    let counts = [Outcome::Acknowledged, Outcome::Refused, Outcome::Unknown].map(count);
    println!("acknowledged, refused and unknown writes: {counts:?}");
    assert!(counts[0] > 0);
}
