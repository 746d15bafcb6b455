//! Pipelined load that counts errors instead of failing at them.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use anyhow::Result;
use respool_tests::Proxy;

use crate::background::Background;

const CLIENTS: usize = 4;
/// Leaves CPU for the servers' election and for the clients that take the times.
const GAP: Duration = Duration::from_millis(1);

#[derive(Default)]
pub struct Tally {
    pub requests: u64,
    /// By their first word, such as `UNAVAILABLE`.
    errors: BTreeMap<String, u64>,
    pub slowest: Duration,
}

impl Tally {
    pub fn errors(&self) -> String {
        let counts = Vec::from_iter(self.errors.iter().map(|(code, n)| format!("{n} {code}")));
        if counts.is_empty() { "0".into() } else { counts.join(", ") }
    }
}

pub struct Load(Vec<Background<Tally>>);

impl Load {
    /// Each client writes and reads on every node.
    pub fn start(proxy: &Proxy) -> Self {
        let start = |number| {
            let mut client = proxy.client();
            let keys = ["a", "b", "c"].map(|tag| format!("{{{tag}}}{number}"));
            let lines = keys.map(|key| [format!("INCR {key}"), format!("GET {key}")]).concat();
            Background::repeat(move |tally: &mut Tally| {
                let start = Instant::now();
                let replies = client.pipeline(&lines);
                tally.slowest = tally.slowest.max(start.elapsed());
                tally.requests += replies.len() as u64;
                for error in replies.iter().filter(|reply| reply.is_error()) {
                    let code =
                        error.to_string().chars().skip(1).take_while(|&c| c != ' ').collect();
                    *tally.errors.entry(code).or_default() += 1;
                }
                std::thread::sleep(GAP);
                Ok(())
            })
        };
        Self((0..CLIENTS).map(start).collect())
    }

    pub fn finish(self) -> Result<Tally> {
        let mut total = Tally::default();
        for client in self.0 {
            let tally = client.finish()?;
            total.requests += tally.requests;
            total.slowest = total.slowest.max(tally.slowest);
            for (code, count) in tally.errors {
                *total.errors.entry(code).or_default() += count;
            }
        }
        Ok(total)
    }
}
