//! twemproxy's key hashes, with the ways in which they differ from the published algorithms.

use md5::{Digest, Md5};
use serde::{Deserialize, Serialize};

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
#[allow(non_camel_case_types, reason = "twemproxy's names")]
pub enum Hash {
    OneAtATime,
    Md5,
    Crc16,
    Crc32,
    Crc32a,
    Fnv1_64,
    #[default]
    Fnv1a_64,
    Fnv1_32,
    Fnv1a_32,
    Hsieh,
    Murmur,
    Jenkins,
}

/// FNV's offset and prime. Only the low half of the 64-bit result is used, and that depends
/// only on the low halves of these.
const FNV_64: (u32, u32) = (0x8422_2325, 0x1b3);
const FNV_32: (u32, u32) = (0x811c_9dc5, 0x0100_0193);

impl Hash {
    /// Several of them read bytes as C's `char`, which is signed on x86 and unsigned on ARM.
    pub fn of(self, key: &[u8], signed_chars: bool) -> u32 {
        let widen = |byte: u8| if signed_chars { byte as i8 as u32 } else { byte.into() };
        let chars = key.iter().map(|&byte| widen(byte));
        let fnv1 = |(offset, prime): (u32, u32)| {
            chars.clone().fold(offset, |hash, c| hash.wrapping_mul(prime) ^ c)
        };
        let fnv1a = |(offset, prime): (u32, u32)| {
            chars.clone().fold(offset, |hash, c| (hash ^ c).wrapping_mul(prime))
        };
        match self {
            Self::OneAtATime => {
                let hash =
                    chars.fold(0, |hash: u32, c| xor_right(add_left(hash.wrapping_add(c), 10), 6));
                add_left(xor_right(add_left(hash, 3), 11), 15)
            }
            Self::Md5 => md5_words(key)[0],
            Self::Crc16 => key.iter().fold(0, |crc: u32, &byte| {
                // It is not cut to 16 bits, so earlier bytes linger in the upper half.
                crc << 8
                    ^ u32::from(crc16::State::<crc16::XMODEM>::calculate(
                        &[(crc >> 8) as u8 ^ byte],
                    ))
            }),
            Self::Crc32 => crc32fast::hash(key) >> 16 & 0x7fff,
            Self::Crc32a => crc32fast::hash(key),
            Self::Fnv1_64 => fnv1(FNV_64),
            Self::Fnv1a_64 => fnv1a(FNV_64),
            Self::Fnv1_32 => fnv1(FNV_32),
            Self::Fnv1a_32 => fnv1a(FNV_32),
            Self::Hsieh => hsieh(key, widen),
            Self::Murmur => murmur2(key),
            Self::Jenkins => lookup3(key),
        }
    }
}

pub fn md5_words(bytes: &[u8]) -> [u32; 4] {
    let digest = Md5::digest(bytes);
    std::array::from_fn(|index| word(&digest[index * 4..]))
}

/// Up to four bytes, least significant first.
fn word(bytes: &[u8]) -> u32 {
    bytes.iter().take(4).rev().fold(0, |word, &byte| word << 8 | u32::from(byte))
}

fn add_left(hash: u32, shift: u32) -> u32 {
    hash.wrapping_add(hash << shift)
}

fn xor_right(hash: u32, shift: u32) -> u32 {
    hash ^ hash >> shift
}

/// SuperFastHash, starting from zero and not from the length.
fn hsieh(key: &[u8], widen: impl Fn(u8) -> u32) -> u32 {
    let stir = |hash: u32, left: u32, extra: u32, right: u32| {
        let hash = hash ^ hash << left ^ extra;
        hash.wrapping_add(hash >> right)
    };
    let (blocks, tail) = key.as_chunks::<4>();
    let hash = blocks.iter().fold(0, |hash: u32, block| {
        stir(hash.wrapping_add(word(&block[..2])), 16, word(&block[2..]) << 11, 11)
    });
    let with_tail = hash.wrapping_add(word(&tail[..tail.len().min(2)]));
    let hash = match tail {
        [] => hash,
        [_] => stir(with_tail, 10, 0, 1),
        [_, _] => stir(with_tail, 11, 0, 17),
        [.., last] => stir(with_tail, 16, widen(*last) << 18, 11),
    };
    [(3, 5), (4, 17), (25, 6)]
        .into_iter()
        .fold(hash, |hash, (left, right)| stir(hash, left, 0, right))
}

fn murmur2(key: &[u8]) -> u32 {
    let scale = |value: u32| value.wrapping_mul(0x5bd1_e995);
    let (length, (blocks, tail)) = (key.len() as u32, key.as_chunks::<4>());
    let start = length.wrapping_mul(0xdead_beef) ^ length;
    let hash = blocks
        .iter()
        .fold(start, |hash, block| scale(hash) ^ scale(xor_right(scale(word(block)), 24)));
    let hash = if tail.is_empty() { hash } else { scale(hash ^ word(tail)) };
    xor_right(scale(xor_right(hash, 13)), 15)
}

/// Bob Jenkins's `hashlittle`, with 13 as its seed. The key is not empty.
fn lookup3(key: &[u8]) -> u32 {
    let mut state = [(key.len() as u32).wrapping_add(0xdead_beef + 13); 3];
    for (index, block) in key.chunks(12).enumerate() {
        for (step, rotation) in [4, 6, 8, 16, 19, 4].into_iter().enumerate().filter(|_| index > 0) {
            let [x, y, z] = [step % 3, (step + 1) % 3, (step + 2) % 3];
            state[x] = state[x].wrapping_sub(state[z]) ^ state[z].rotate_left(rotation);
            state[z] = state[z].wrapping_add(state[y]);
        }
        state
            .iter_mut()
            .zip(block.chunks(4))
            .for_each(|(part, bytes)| *part = part.wrapping_add(word(bytes)));
    }
    for (step, rotation) in [14, 11, 25, 16, 4, 14, 24].into_iter().enumerate() {
        let [x, y] = [(step + 2) % 3, (step + 1) % 3];
        state[x] = (state[x] ^ state[y]).wrapping_sub(state[y].rotate_left(rotation));
    }
    state[2]
}
