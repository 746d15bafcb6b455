//! The scripts that clients have loaded, so that EVALSHA works on a shard that never saw them.
//!
//! Bodies are shared records. Before a link first carries a hash, the script is loaded over it.
//! Repairing a NOSCRIPT afterwards would be too late for the rest of the pipeline.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use foldhash::HashSet;
use respool_abi::{Host, Shell};
use sha1::{Digest, Sha1};

use crate::backends::link::{Errand, Link, LoadedScripts};

pub type Hash = [u8; 40];

/// How many scripts, and how many bytes of them, the proxy remembers.
#[derive(Clone, Copy)]
pub struct Quota(u64, u64);

pub const LOADED: Quota = Quota(20_000, 128 << 20);
/// Less, so that a client that makes a new script for every EVAL leaves room for SCRIPT LOAD.
pub const EVALUATED: Quota = Quota(2_000, 16 << 20);
const MAX_CACHED_HASHES: usize = 4096;

const FLUSHES: usize = 0;
const COUNT: usize = 1;
const BYTES: usize = 2;

/// A cache in front of the shared records.
#[derive(Default)]
pub struct Scripts {
    cells: &'static [AtomicU64],
    flushes: u64,
    seen: HashSet<(u16, Hash)>,
}

impl Scripts {
    pub fn attach(&mut self, shell: &mut Shell) {
        self.cells = shell.cells("scripts", 3);
    }

    fn read(&self, cell: usize) -> u64 {
        self.cells.get(cell).map_or(0, |cell| cell.load(Relaxed))
    }

    fn add(&self, cell: usize, amount: i64) {
        self.cells.get(cell).map(|cell| cell.fetch_add(amount as u64, Relaxed));
    }

    pub fn remember(&mut self, shell: &mut Shell, pool: (u16, &str), body: &[u8], quota: Quota) {
        if self.flushes != self.read(FLUSHES) || self.seen.len() > MAX_CACHED_HASHES {
            (self.flushes, self.seen) = (self.read(FLUSHES), HashSet::default());
        }
        let hash = hash_of(body);
        let fits = self.read(COUNT) < quota.0 && self.read(BYTES) + body.len() as u64 <= quota.1;
        if fits
            && self.seen.insert((pool.0, hash))
            && shell.put_shared(&record(pool.1, &hash), body, Some(0))
        {
            self.add(COUNT, 1);
            self.add(BYTES, body.len() as i64);
        }
    }

    pub fn forget_all(&mut self, shell: &mut Shell, pool: &str) {
        for name in shell.list_shared(&record(pool, &[])) {
            let old = shell.get_shared(&name);
            if old.revision != 0 && shell.put_shared(&name, &[], Some(old.revision)) {
                self.add(COUNT, -1);
                self.add(BYTES, -(old.bytes.len() as i64));
            }
        }
        self.add(FLUSHES, 1);
    }

    /// Loads the script over the link, if the proxy knows it and has not done so already.
    pub fn preload(&self, shell: &mut Shell, pool: &str, link: &mut Link, hash: &[u8]) {
        let Ok(mut hash) = Hash::try_from(hash) else { return };
        hash.make_ascii_lowercase();
        let flushes = self.read(FLUSHES);
        if link.scripts.flushes != flushes {
            link.scripts = LoadedScripts { flushes, ..LoadedScripts::default() };
        }
        if !link.scripts.hashes.contains(&hash) {
            let body = shell.get_shared(&record(pool, &hash)).bytes;
            if !body.is_empty() {
                link.run_errand(shell, Errand::Ignore, &[b"SCRIPT".as_slice(), b"LOAD", &body]);
                link.scripts.hashes.insert(hash);
            }
        }
    }
}

fn hash_of(body: &[u8]) -> Hash {
    let mut hash = [0; 40];
    for (pair, byte) in hash.chunks_mut(2).zip(Sha1::digest(body)) {
        pair.copy_from_slice(
            &[byte >> 4, byte & 15].map(|digit| b"0123456789abcdef"[usize::from(digit)]),
        );
    }
    hash
}

fn record(pool: &str, hash: &[u8]) -> String {
    format!("scripts/{pool:?}/{}", hash.escape_ascii())
}
