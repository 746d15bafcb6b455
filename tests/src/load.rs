//! Checked traffic in the background.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::thread::JoinHandle;

use crate::{Client, encode, wait_until};

/// Requests that each client keeps in flight, in rounds of one per key.
const ROUNDS_IN_FLIGHT: u64 = 8;

/// Clients that never reconnect, each sending INCR to its own keys without waiting for replies.
/// Any error, and any reply that is lost, repeated or out of order, fails the test.
pub struct CountingLoad {
    stop: Arc<AtomicBool>,
    clients: Vec<(Arc<AtomicU64>, JoinHandle<()>)>,
}

impl CountingLoad {
    /// Client `n` counts in the keys `PREFIXn`, for each prefix.
    pub fn start(clients: Vec<Client>, prefixes: &[&str]) -> Self {
        let stop = Arc::new(AtomicBool::new(false));
        let spawn = |(number, client): (usize, Client)| {
            let keys: Vec<_> = prefixes.iter().map(|prefix| format!("{prefix}{number}")).collect();
            let (stop, rounds) = (stop.clone(), Arc::new(AtomicU64::new(0)));
            (rounds.clone(), std::thread::spawn(move || count(client, &keys, &stop, &rounds)))
        };
        let load = Self { clients: clients.into_iter().enumerate().map(spawn).collect(), stop };
        load.assert_progress();
        load
    }

    /// Waits until every client has had replies to requests sent after this call.
    #[track_caller]
    pub fn assert_progress(&self) {
        let before: Vec<_> = self.clients.iter().map(|(rounds, _)| rounds.load(Relaxed)).collect();
        for ((rounds, thread), before) in self.clients.iter().zip(before) {
            wait_until("the load makes progress", || {
                assert!(!thread.is_finished(), "a client of the load has failed");
                rounds.load(Relaxed) > before + ROUNDS_IN_FLIGHT
            });
        }
    }

    /// Returns the number of replies that were checked, per key.
    #[track_caller]
    pub fn finish(mut self) -> u64 {
        self.assert_progress();
        self.stop.store(true, Relaxed);
        let join = |(rounds, thread): (Arc<AtomicU64>, JoinHandle<()>)| {
            thread.join().expect("a client of the load has failed");
            rounds.load(Relaxed)
        };
        self.clients.drain(..).map(join).sum()
    }
}

impl Drop for CountingLoad {
    fn drop(&mut self) {
        self.stop.store(true, Relaxed);
    }
}

fn count(mut client: Client, keys: &[String], stop: &AtomicBool, rounds: &AtomicU64) {
    #[allow(unsafe_code, reason = "a system call")]
    // SAFETY: it takes no pointer. It lowers this thread's priority, so that the load takes only
    // the time that the rest of the test leaves.
    unsafe {
        libc::nice(10);
    }
    let round: Vec<u8> = keys.iter().flat_map(|key| encode(&["INCR", key])).collect();
    let (mut sent, mut answered) = (0, 0);
    loop {
        while sent < answered + ROUNDS_IN_FLIGHT && !stop.load(Relaxed) {
            client.write(&round);
            sent += 1;
        }
        if answered == sent {
            break;
        }
        answered += 1;
        for key in keys {
            assert_eq!(client.read(), answered.to_string().as_str(), "INCR {key}");
        }
        rounds.store(answered, Relaxed);
    }
    for key in keys {
        assert_eq!(client.call(&["GET", key]), sent.to_string().as_str(), "GET {key}");
    }
}
