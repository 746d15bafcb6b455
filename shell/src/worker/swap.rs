//! The barrier at which all workers commit to a new instance, or none does.

use std::sync::{Arc, Condvar, Mutex, PoisonError, mpsc};
use std::time::{Duration, Instant};

use respool_abi::Instance;

use crate::shared::lock;
use crate::upgrade::Plan;

/// One worker's part in a swap.
pub struct SwapOrder {
    pub plan: Plan,
    /// Started, and not yet resumed.
    pub instance: Instance,
    /// Go on even if the work in flight cannot be handed over.
    pub force: bool,
    pub barrier: Arc<Barrier>,
    pub reports: mpsc::Sender<SwapReport>,
}

pub struct SwapReport {
    pub pause: Duration,
    /// The instance that lost. Dropping it takes time, so the worker leaves that to the sender.
    pub _retired: Option<Instance>,
}

pub struct Barrier {
    state: Mutex<Votes>,
    decided: Condvar,
    deadline: Instant,
}

struct Votes {
    missing: usize,
    verdict: Option<Result<(), String>>,
}

impl Barrier {
    pub fn new(workers: usize, timeout: Duration) -> Self {
        Self {
            state: Mutex::new(Votes { missing: workers, verdict: None }),
            decided: Condvar::new(),
            deadline: Instant::now() + timeout,
        }
    }

    pub fn is_decided(&self) -> bool {
        lock(&self.state).verdict.is_some()
    }

    pub fn vote(&self, vote: Result<(), String>) {
        let mut votes = lock(&self.state);
        votes.missing -= 1;
        if votes.verdict.is_none() && (vote.is_err() || votes.missing == 0) {
            votes.verdict = Some(vote);
            drop(votes);
            self.decided.notify_all();
        }
    }

    /// Waits until every worker is ready, one has failed, or time is up. All callers get the
    /// same verdict.
    pub fn verdict(&self) -> Result<(), String> {
        let left = self.deadline.saturating_duration_since(Instant::now());
        let waited =
            self.decided.wait_timeout_while(lock(&self.state), left, |v| v.verdict.is_none());
        let (mut votes, _) = waited.unwrap_or_else(PoisonError::into_inner);
        let missing = votes.missing;
        let late = || Err(format!("{missing} worker(s) were not ready within swap_timeout"));
        votes.verdict.get_or_insert_with(late).clone()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_vote_after_the_timeout_does_not_change_the_verdict() {
        let barrier = Barrier::new(2, Duration::ZERO);
        barrier.vote(Ok(()));
        assert!(barrier.verdict().unwrap_err().contains("1 worker(s) were not ready"));
        barrier.vote(Ok(()));
        assert!(barrier.verdict().is_err());
    }
}
