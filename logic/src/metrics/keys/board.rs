//! A fixed number of places for keys, in cells that one worker writes and any worker reads.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

/// A key can be in any place of one set.
const SETS: usize = 128;
const WAYS: usize = 4;
const PLACES: usize = SETS * WAYS;
const HEAD_CELLS: usize = 3;
/// A checksum with the length, then the bytes.
const TEXT_CELLS: usize = 37;
pub const MAX_TEXT_BYTES: usize = (TEXT_CELLS - 1) * 8;
/// The heads, one more for the total, and the texts.
pub const CELLS: usize = (PLACES + 1) * HEAD_CELLS + PLACES * TEXT_CELLS;

#[derive(Clone, Copy)]
pub struct Board<'a> {
    heads: &'a [[AtomicU64; HEAD_CELLS]],
    texts: &'a [[AtomicU64; TEXT_CELLS]],
}

/// A key's hash, its score, and when that was set.
#[derive(Clone, Copy)]
pub struct Head<'a>(&'a [AtomicU64; HEAD_CELLS]);

#[derive(Clone, Copy)]
pub struct Place<'a> {
    pub head: Head<'a>,
    text: &'a [AtomicU64; TEXT_CELLS],
}

impl<'a> Board<'a> {
    pub fn new(cells: &'a [AtomicU64]) -> Option<Self> {
        let (heads, texts) = cells.get(..CELLS)?.split_at((PLACES + 1) * HEAD_CELLS);
        Some(Self { heads: heads.as_chunks().0, texts: texts.as_chunks().0 })
    }

    pub fn total(self) -> Head<'a> {
        Head(&self.heads[PLACES])
    }

    pub fn places(self) -> impl Iterator<Item = Place<'a>> {
        (0..PLACES).map(move |index| self.place(index))
    }

    /// The key's place, or else, as the error, the one with the lowest score that it could have.
    pub fn find(self, hash: u64, score: impl Fn(Head) -> f64) -> Result<Place<'a>, Place<'a>> {
        let first = hash as usize % SETS * WAYS;
        let set: [_; WAYS] = std::array::from_fn(|way| self.place(first + way));
        set.into_iter().find(|place| place.head.hash() == hash).ok_or_else(|| {
            let scored = set.into_iter().map(|place| (score(place.head), place));
            scored.min_by(|a, b| a.0.total_cmp(&b.0)).map_or(set[0], |(_, place)| place)
        })
    }

    fn place(self, index: usize) -> Place<'a> {
        Place { head: Head(&self.heads[index]), text: &self.texts[index] }
    }
}

impl Head<'_> {
    pub fn hash(self) -> u64 {
        self.0[0].load(Relaxed)
    }

    pub fn score(self) -> f64 {
        f64::from_bits(self.0[1].load(Relaxed))
    }

    /// Another worker's clock may be ahead.
    pub fn age_us(self, now_us: u64) -> u64 {
        now_us.saturating_sub(self.0[2].load(Relaxed))
    }

    pub fn set(self, score: f64, now_us: u64) {
        self.0[1].store(score.to_bits(), Relaxed);
        self.0[2].store(now_us, Relaxed);
    }
}

fn seal(hash: u64, text: &[u8]) -> u64 {
    u64::from(crc32fast::hash(text) ^ hash as u32) << 32 | text.len() as u64
}

impl Place<'_> {
    /// Gives the place to a key. The text is cut to [`MAX_TEXT_BYTES`].
    pub fn take(self, hash: u64, parts: &[&[u8]]) {
        let (mut text, mut length) = ([0; MAX_TEXT_BYTES], 0);
        for part in parts {
            let part = &part[..part.len().min(MAX_TEXT_BYTES - length)];
            text[length..][..part.len()].copy_from_slice(part);
            length += part.len();
        }
        for (cell, bytes) in self.text[1..].iter().zip(text.as_chunks().0).take(length.div_ceil(8))
        {
            cell.store(u64::from_le_bytes(*bytes), Relaxed);
        }
        self.text[0].store(seal(hash, &text[..length]), Relaxed);
        self.head.0[0].store(hash, Relaxed);
    }

    /// `None` if the place is not that key's, or its worker is just rewriting it.
    pub fn text(self, hash: u64) -> Option<Vec<u8>> {
        let sealed = self.text[0].load(Relaxed);
        let bytes = self.text[1..].iter().flat_map(|cell| cell.load(Relaxed).to_le_bytes());
        let text: Vec<_> = bytes.take(sealed as u32 as usize).collect();
        (seal(hash, &text) == sealed).then_some(text)
    }
}
