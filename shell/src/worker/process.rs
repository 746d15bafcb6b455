//! What the threads of the process share, and the mail that they send to a worker.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU64, AtomicUsize};
use std::sync::{Mutex, mpsc};
use std::time::Instant;

use mio::{Poll, Token, Waker};
use respool_abi::{ConnId, Placement};
use socket2::{SockAddr, Socket};

use super::swap::SwapOrder;
use crate::audit::Audit;
use crate::control::Request;
use crate::shared::{Cells, Records, lock};

/// No connection has id zero.
pub const MAIL_TOKEN: Token = Token(0);
/// The limit on the logic's unread messages to one worker. Other mail is bounded by its source.
const MAX_POSTED_BYTES: usize = 64 << 20;
const POST_OVERHEAD: usize = 64;
pub const FULL: &str = "out of file descriptors; raise the limit with ulimit -n or LimitNOFILE";

pub enum Mail {
    Accepted(Accepted),
    Resolved { conn: ConnId, addresses: std::io::Result<Vec<SockAddr>> },
    Posted { from: u32, bytes: Vec<u8> },
    Answer { token: u64, result: Result<Vec<u8>, String> },
    Swap(SwapOrder),
    Stop,
}

pub struct Accepted {
    pub socket: Socket,
    pub serial: u64,
    pub open: u64,
    pub listener: u32,
    pub peer: String,
    pub local: String,
}

/// A worker, as other threads see it.
#[repr(align(128))]
pub struct WorkerHandle {
    mail: mpsc::Sender<Mail>,
    waker: Waker,
    posted_bytes: AtomicUsize,
    /// Accepted connections that are open or on their way to the worker.
    pub accepted: AtomicU64,
    pub dialed: AtomicU64,
    /// Buffers held by the logic, and the memory in buffers of any kind, as of the last turn.
    pub held_buffers: AtomicUsize,
    pub buffered_bytes: AtomicUsize,
    /// How many connection records there are of each state version.
    pub record_versions: Mutex<BTreeMap<u32, usize>>,
}

impl WorkerHandle {
    pub fn send(&self, mail: Mail) {
        // This fails only after the worker has stopped, when its mail no longer matters.
        if self.mail.send(mail).is_ok() {
            let _ = self.waker.wake();
        }
    }

    pub fn post(&self, from: u32, bytes: &[u8]) -> bool {
        if self.posted_bytes.load(Relaxed) > MAX_POSTED_BYTES {
            return false;
        }
        self.posted_bytes.fetch_add(bytes.len() + POST_OVERHEAD, Relaxed);
        self.send(Mail::Posted { from, bytes: bytes.to_vec() });
        true
    }

    pub fn post_received(&self, bytes: &[u8]) {
        self.posted_bytes.fetch_sub(bytes.len() + POST_OVERHEAD, Relaxed);
    }
}

/// The worker's own end of its handle.
pub struct EventLoop {
    pub poll: Poll,
    pub mail: mpsc::Receiver<Mail>,
}

pub struct Process {
    pub workers: Vec<WorkerHandle>,
    pub records: Mutex<Records>,
    pub cells: Mutex<Cells>,
    pub audit: Audit,
    pub started: Instant,
    pub max_connections: u64,
    pub panics: AtomicU64,
    requests: tokio::sync::mpsc::UnboundedSender<Request>,
}

impl Process {
    pub fn new(
        workers: usize,
        max_connections: u64,
        audit: Audit,
        requests: tokio::sync::mpsc::UnboundedSender<Request>,
    ) -> std::io::Result<(Self, Vec<EventLoop>)> {
        let (mut handles, mut loops) = (Vec::new(), Vec::new());
        for _ in 0..workers {
            let poll = Poll::new()?;
            let (sender, receiver) = mpsc::channel();
            handles.push(WorkerHandle {
                mail: sender,
                waker: Waker::new(poll.registry(), MAIL_TOKEN)?,
                posted_bytes: AtomicUsize::new(0),
                accepted: AtomicU64::new(0),
                dialed: AtomicU64::new(0),
                held_buffers: AtomicUsize::new(0),
                buffered_bytes: AtomicUsize::new(0),
                record_versions: Mutex::default(),
            });
            loops.push(EventLoop { poll, mail: receiver });
        }
        let process = Self {
            workers: handles,
            records: Mutex::default(),
            cells: Mutex::default(),
            audit,
            started: Instant::now(),
            max_connections,
            panics: AtomicU64::new(0),
            requests,
        };
        Ok((process, loops))
    }

    pub fn tell_control(&self, request: Request) {
        // This fails only while the process is exiting.
        let _ = self.requests.send(request);
    }

    pub fn now_us(&self) -> u64 {
        self.started.elapsed().as_micros() as u64 + 1
    }

    pub fn accepted(&self) -> u64 {
        self.workers.iter().map(|worker| worker.accepted.load(Relaxed)).sum()
    }

    /// Connections stop short of the file limit, so that an upgrade and the control socket still
    /// find descriptors.
    pub fn is_full(&self) -> bool {
        let dialed: u64 = self.workers.iter().map(|worker| worker.dialed.load(Relaxed)).sum();
        self.accepted() + dialed >= self.max_connections
    }

    pub fn buffered_bytes(&self) -> usize {
        self.workers.iter().map(|worker| worker.buffered_bytes.load(Relaxed)).sum()
    }

    pub fn placement(&self, worker: usize) -> Placement {
        Placement {
            worker: worker as u32,
            workers: self.workers.len() as u32,
            max_connections: self.max_connections,
            random_seed: fastrand::u64(..),
        }
    }

    /// The state version of every live record.
    pub fn state_versions(&self) -> BTreeSet<u32> {
        let mut versions = lock(&self.records).state_versions();
        for worker in &self.workers {
            let counts = lock(&worker.record_versions);
            versions.extend(counts.iter().filter(|(_, count)| **count > 0).map(|(v, _)| *v));
        }
        versions
    }
}
