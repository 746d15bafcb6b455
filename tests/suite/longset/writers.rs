//! Two proxies that change one set at once, while its slot moves.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use respool_tests::{Cluster, slot_of};

use super::*;

const ROUNDS_AT_LEAST: i64 = 40;

/// In each round it offers an id that all writers offer, adds three of its own and removes one.
/// Returns its rounds, and how many of the shared ids it was the first to add.
fn write(mut client: Client, writer: i64, moving: &AtomicBool) -> (i64, i64) {
    let (mut round, mut firsts) = (0, 0);
    while round < ROUNDS_AT_LEAST || moving.load(Relaxed) {
        let [x, y, z] = own_ids(writer, round);
        let replies = client.pipeline(&[
            format!("LSADD a {round}"),
            format!("LSADD a {x} {y} {z}"),
            format!("LSREM a {x}"),
            format!("LSISMEMBER a {x}"),
            format!("LSISMEMBER a {y}"),
        ]);
        assert_eq!(replies[1..], ["3", "1", "0", "1"]);
        firsts += replies[0].integer();
        round += 1;
    }
    (round, firsts)
}

fn own_ids(writer: i64, round: i64) -> [i64; 3] {
    [0, 1, 2].map(|n| (writer + 1) << 60 | round << 2 | n)
}

/// Ends the writers even if the test fails.
struct Moving<'a>(&'a AtomicBool);

impl Drop for Moving<'_> {
    fn drop(&mut self) {
        self.0.store(false, Relaxed);
    }
}

#[test]
fn two_proxies_grow_one_set_exactly_while_its_slot_moves() {
    let cluster = Cluster::start();
    let proxies = [(); 2].map(|()| proxy_to(&cluster.addresses()).config(GROW).start());
    let (mut client, moving) = (proxies[0].client(), &AtomicBool::new(true));
    let results = thread::scope(|scope| {
        let moves = Moving(moving);
        let writers = [0, 1, 2, 3].map(|writer| {
            let client = proxies[writer as usize % 2].client();
            scope.spawn(move || write(client, writer, moving))
        });
        let mut wait_for_writes = || {
            let before = client.run("LSCARD a").integer();
            respool_tests::wait_until("the set grows", || {
                client.run("LSCARD a").integer() > before + 10
            });
        };
        for (from, to) in [(2, 0), (0, 1), (1, 2), (2, 0)] {
            cluster.begin_move(slot_of("a"), from, to);
            wait_for_writes();
            cluster.move_key("a", from, to);
            wait_for_writes();
            cluster.finish_move(slot_of("a"), from, to);
        }
        drop(moves);
        writers.map(|writer| writer.join().unwrap())
    });

    let shared = results.iter().map(|&(rounds, _)| rounds).max().unwrap();
    assert_eq!(results.iter().map(|&(_, firsts)| firsts).sum::<i64>(), shared);
    let mut expected = BTreeSet::from_iter(0..shared);
    for (writer, (rounds, _)) in (0..).zip(results) {
        expected.extend((0..rounds).flat_map(|round| own_ids(writer, round).into_iter().skip(1)));
    }
    assert_eq!(members(&mut client, "a"), expected);
    checked_capacity(&mut client, "a");
    proxies.iter().for_each(Proxy::assert_no_buffers);
}

#[test]
fn many_writers_that_find_a_set_full_rebuild_it_once() {
    let redis = respool_tests::Redis::start();
    let proxy = proxy_to(&[redis.address()]).config(GROW).start();
    let ids = |from: usize, count: usize| {
        String::from_iter((from..from + count).map(|id| format!(" {id}")))
    };
    proxy.client().ok(&format!("LSCREATE a{}", ids(0, 1000)));
    let (mut writers, mut backend) =
        (Vec::from_iter((0..4).map(|_| proxy.client())), redis.client());
    backend.ok("CLIENT PAUSE 60000 WRITE");
    for (number, writer) in writers.iter_mut().enumerate() {
        writer.send(&format!("LSADD a{}", ids(1000 + number * 250, 250)));
    }
    respool_tests::wait_until("all are taken in", || {
        proxy.status()["held_buffers"].as_u64() >= Some(12)
    });
    backend.ok("CLIENT UNPAUSE");
    assert!(writers.iter_mut().all(|writer| writer.read() == "250"));
    assert_eq!(proxy.client().run("LSCARD a"), "2000");
    assert_eq!(redis.calls("get"), 2, "one fetch, and one look before the replacement");
}

#[test]
fn a_wrong_count_is_not_made_worse() {
    let redis = respool_tests::Redis::start();
    let proxy = proxy_to(&[redis.address()]).start();
    let mut client = proxy.client();
    client.ok("LSCREATE a 1 2");
    for count in ["\0\0\0\0", "zzzz"] {
        client.call(&["SETRANGE", "a", "12", count]);
        let before = client.run("GET a");
        client.run("LSREM a 1").assert_error(&["WRONGTYPE"]);
        assert!(client.run("GET a") == before);
    }
    client.run("LSADD b +1").assert_error(&["not an integer"]);
}
