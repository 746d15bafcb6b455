//! Hot keys and big keys, by sampling into a fixed board for each worker.

mod big;
mod board;
mod hot;
mod pace;

use std::hash::BuildHasher;

use respool_abi::{Host, Placement};

pub use self::big::{LEAST_BIG_BYTES, biggest, note_reply, note_values};
use self::board::{Board, Place};
pub use self::hot::hottest;
use self::pace::Pace;
use super::requests::User;
use crate::clients::Client;
use crate::commands::keys::Keys;
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::protocol::request::Request;

const SHOWN_KEY_BYTES: usize = 128;
const SHOWN_COMMAND_BYTES: usize = 24;
/// Longer keys are told apart by this much, and their length.
const HASHED_KEY_BYTES: usize = 4096;

pub struct Sampler {
    random: fastrand::Rng,
    uses: Pace,
    /// By the size's power of two, so that a flood of large values cannot hide a rare huge one.
    sizes: [Pace; usize::BITS as usize],
    hot: Option<Board<'static>>,
    big: Option<Board<'static>>,
}

impl Sampler {
    pub fn new(placement: Placement) -> Self {
        Self {
            random: fastrand::Rng::with_seed(placement.random_seed),
            uses: Pace::default(),
            sizes: [Pace::default(); _],
            hot: None,
            big: None,
        }
    }

    /// Whether a reply of this size is not to be sampled. If it is, `note_reply` must follow.
    #[inline]
    pub fn passes_over(&mut self, bytes: usize) -> bool {
        bytes < LEAST_BIG_BYTES || self.sizes[bytes.ilog2() as usize].passes_over()
    }
}

/// For a request that was let through, as the client sent it.
#[inline]
pub fn note_request(cx: &mut Context, client: &Client, command: &Command, request: &Request) {
    if command.keys == Keys::None || command.has(flags::PUBSUB) {
        return;
    }
    if cx.metrics.keys.uses.is_due() {
        hot::sample(cx, User::of(cx, client), command, request);
    }
    if request.bytes.len() >= LEAST_BIG_BYTES {
        big::note_request(cx, User::of(cx, client), command, request);
    }
}

fn board_of(cx: &mut Context, kind: &str, worker: u32) -> Option<Board<'static>> {
    Board::new(cx.shell.cells(&format!("metrics/{kind}/{worker}"), board::CELLS))
}

fn all_boards(cx: &mut Context, kind: &str) -> Vec<Board<'static>> {
    (0..cx.placement.workers).filter_map(|worker| board_of(cx, kind, worker)).collect()
}

/// A key that is being sampled.
struct Sighting<'a> {
    tenant: &'a str,
    command: &'a [u8],
    key: &'a [u8],
}

/// A key that was read from a board.
pub struct Named {
    pub tenant: String,
    pub command: String,
    pub key: Vec<u8>,
}

impl Sighting<'_> {
    fn hash(&self) -> u64 {
        let start = &self.key[..self.key.len().min(HASHED_KEY_BYTES)];
        foldhash::quality::FixedState::default().hash_one((self.tenant, self.key.len(), start))
    }

    fn write(&self, place: Place, hash: u64) {
        let command = &self.command[..self.command.len().min(SHOWN_COMMAND_BYTES)];
        let key = &self.key[..self.key.len().min(SHOWN_KEY_BYTES)];
        place.take(hash, &[self.tenant.as_bytes(), b" ", command, b" ", key]);
    }
}

impl Named {
    fn read(place: Place, hash: u64) -> Option<Self> {
        let text = place.text(hash)?;
        let mut parts = text.splitn(3, |&byte| byte == b' ');
        Some(Self {
            tenant: String::from_utf8_lossy(parts.next()?).into(),
            command: String::from_utf8_lossy(parts.next()?).to_lowercase(),
            key: parts.next()?.into(),
        })
    }
}
