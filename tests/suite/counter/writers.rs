//! Two proxies that count in the same records at once, while slots move and columns change.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread;

use respool_tests::{slot_of, wait_until};

use super::*;

/// In two segments.
const HOT_IDS: [u64; 2] = [0, 4096];
/// Neighbours of the first, so that its page splits meanwhile.
const NEIGHBOURS: u64 = 200;

#[derive(Default)]
struct Progress {
    rounds: AtomicU64,
    over: AtomicBool,
}

/// Ends the writers even if the test fails.
struct Running<'a>(&'a Progress);

impl Drop for Running<'_> {
    fn drop(&mut self) {
        self.0.over.store(true, Relaxed);
    }
}

/// Returns the counts that it was given for each hot id.
fn write(mut client: Client, progress: &Progress) -> Vec<[i64; 2]> {
    let mut given = Vec::new();
    while !progress.over.load(Relaxed) {
        let round = progress.rounds.fetch_add(1, Relaxed);
        let replies = client.pipeline(&[
            format!("CTR.INCRBY t {} likes 1", HOT_IDS[0]),
            format!("CTR.INCRBY t {} likes 1", HOT_IDS[1]),
            format!("CTR.INCRBY t {} likes 1", 1 + round % NEIGHBOURS),
            format!("CTR.GET t {}", HOT_IDS[0]),
        ]);
        let counts = [0, 1, 2].map(|at| replies[at].integer());
        assert!(integers(&replies[3])[0] >= counts[0], "a read overtook a write");
        given.push([counts[0], counts[1]]);
    }
    given
}

#[test]
fn two_proxies_count_exactly_while_slots_move_and_columns_change() {
    let cluster = Cluster::start();
    let proxies = [(); 2].map(|()| proxy_to(&cluster.addresses()).start());
    let (mut client, progress) = (proxies[0].client(), &Progress::default());
    client.ok("CTR.CREATE t likes:2");
    let wait_for_writes = || {
        let before = progress.rounds.load(Relaxed);
        wait_until("the writers go on", || progress.rounds.load(Relaxed) > before + 12);
    };
    let given = thread::scope(|scope| {
        let running = Running(progress);
        let writers = [0, 1, 0, 1].map(|proxy| {
            let client = proxies[proxy].client();
            scope.spawn(move || write(client, progress))
        });
        for key in ["t#0", "t", "t#4096", "t#0", "t"] {
            wait_for_writes();
            let has_key = |node: &Redis| node.client().run(&format!("KEYS {key}")) != "[]";
            let from = cluster.nodes.iter().position(has_key).unwrap();
            let to = (from + 1) % 3;
            cluster.begin_move(slot_of(key), from, to);
            client.ok("CTR.ADDCOL t spare:7");
            assert_eq!(client.run("CTR.INCRBY t 0 spare 1000"), "1000");
            cluster.move_key(key, from, to);
            wait_for_writes();
            client.ok("CTR.DROPCOL t spare");
            cluster.finish_move(slot_of(key), from, to);
        }
        drop(running);
        writers.map(|writer| writer.join().unwrap()).concat()
    });

    let rounds = given.len() as i64;
    for hot in [0, 1] {
        let mut counts = Vec::from_iter(given.iter().map(|counts| counts[hot]));
        counts.sort_unstable();
        assert_eq!(counts, Vec::from_iter(1..=rounds), "each count is given out once");
    }
    assert_eq!(read(&mut client, "t", HOT_IDS), [[rounds]; 2]);
    let shares =
        (0..NEIGHBOURS as i64).map(|n| [(n..rounds).step_by(NEIGHBOURS as usize).count() as i64]);
    assert_eq!(read(&mut client, "t", 1..=NEIGHBOURS), Vec::from_iter(shares));
    proxies.iter().for_each(Proxy::assert_no_buffers);
}

#[test]
fn columns_added_at_once_through_two_proxies_all_arrive() {
    let redis = Redis::start();
    let proxies = [(); 2].map(|()| proxy_to(&[redis.address()]).start());
    proxies[0].client().ok("CTR.CREATE t first:1");
    thread::scope(|scope| {
        for (name, proxy) in ["a", "b"].into_iter().zip(&proxies) {
            let mut client = proxy.client();
            scope.spawn(move || {
                (0..50).for_each(|n| client.ok(&format!("CTR.ADDCOL t {name}{n}:8")))
            });
        }
    });
    assert_eq!(proxies[1].client().run("CTR.SCHEMA t").items().len(), 101);
}
