//! The stored form of a compressed value. `docs/compression.md` specifies it byte by byte, and
//! every later release must be able to read it.

use std::io::Read;

use serde::Deserialize;

use crate::glob;

/// Not valid UTF-8, so no text starts with it.
pub const MAGIC: &[u8; 6] = b"\xf5RSPL\x00";
const VERSION: u8 = 1;
const HEADER_BYTES: usize = 16;
const CHECKED_BYTES: usize = 12;
/// Neither snappy nor lz4 can expand by more, so a header that claims to is wrong.
const MOST_EXPANSION: usize = 256;
const ZSTD_LEVEL: i32 = 1;
/// The decoder allocates whatever window a frame asks for. Ours ask for far less than this.
const ZSTD_WINDOW_LOG: u32 = 23;
/// A HyperLogLog is a string too, and PFADD has to be able to read it.
const HYPERLOGLOG: &[u8] = b"HYLL";

#[derive(Clone, Copy, Debug, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Codec {
    None = 0,
    Snappy = 1,
    Lz4 = 2,
    Zstd = 3,
}

pub struct Compression {
    pub codec: Codec,
    pub min_size: usize,
    /// `None` means every key.
    pub keys: Option<Vec<Vec<u8>>>,
}

/// What to store in place of `value`, if anything else. A value that looks like one of ours is
/// always wrapped, or reading it would unwrap it.
#[inline]
pub fn pack(settings: Option<&Compression>, key: &[u8], value: &[u8]) -> Option<Vec<u8>> {
    let wanted = settings.filter(|it| {
        it.codec != Codec::None
            && value.len() >= it.min_size
            && !value.starts_with(HYPERLOGLOG)
            && it
                .keys
                .as_ref()
                .is_none_or(|patterns| patterns.iter().any(|it| glob::matches(it, key)))
    });
    let smaller =
        wanted.and_then(|it| wrap(it.codec, value)).filter(|packed| packed.len() < value.len());
    smaller.or_else(|| value.starts_with(MAGIC).then(|| wrap(Codec::None, value))?)
}

fn wrap(codec: Codec, value: &[u8]) -> Option<Vec<u8>> {
    let payload = match codec {
        Codec::None => value.to_vec(),
        Codec::Snappy => snap::raw::Encoder::new().compress_vec(value).ok()?,
        Codec::Lz4 => lz4_flex::block::compress(value),
        Codec::Zstd => zstd::bulk::compress(value, ZSTD_LEVEL).ok()?,
    };
    let header = [
        MAGIC.as_slice(),
        &[VERSION, codec as u8],
        &u32::try_from(value.len()).ok()?.to_le_bytes(),
    ]
    .concat();
    Some([&header[..], &checksum(&header, &payload), &payload].concat())
}

fn checksum(header: &[u8], payload: &[u8]) -> [u8; 4] {
    let mut hasher = crc32fast::Hasher::new();
    hasher.update(&header[..CHECKED_BYTES]);
    hasher.update(payload);
    hasher.finalize().to_le_bytes()
}

/// A stored value whose header and checksum are in order.
pub struct Packed<'a> {
    codec: u8,
    pub length: usize,
    payload: &'a [u8],
}

const DAMAGED: &str = "ERR the stored value has the header of a compressed one, but is damaged";

impl<'a> Packed<'a> {
    /// `None` for a plain value.
    #[inline]
    pub fn read(stored: &'a [u8]) -> Option<Result<Self, &'static str>> {
        stored.starts_with(MAGIC).then(|| {
            let (header, payload) = stored.split_first_chunk::<HEADER_BYTES>().ok_or(DAMAGED)?;
            let [.., version, codec, a, b, c, d, _, _, _, _] = *header;
            if version != VERSION || codec > Codec::Zstd as u8 {
                return Err("ERR the stored value is compressed in a format that this release does not know");
            }
            let length = u32::from_le_bytes([a, b, c, d]) as usize;
            (header[CHECKED_BYTES..] == checksum(header, payload)).then_some(Self { codec, length, payload }).ok_or(DAMAGED)
        })
    }

    /// Memory is taken only as far as the payload could really fill it.
    pub fn unpack(&self) -> Result<Vec<u8>, &'static str> {
        let Self { codec, length, payload } = *self;
        let plausible = length <= payload.len() * MOST_EXPANSION;
        let plain = match codec {
            0 => Some(payload.to_vec()),
            1 if plausible && snap::raw::decompress_len(payload).is_ok_and(|it| it == length) => {
                snap::raw::Decoder::new().decompress_vec(payload).ok()
            }
            2 if plausible => lz4_flex::block::decompress(payload, length).ok(),
            3 if plausible => zstd::bulk::decompress(payload, length).ok(),
            3 => zstd::Decoder::with_buffer(payload).ok().and_then(|mut decoder| {
                decoder.window_log_max(ZSTD_WINDOW_LOG).ok()?;
                let mut plain = Vec::new();
                decoder.take(length as u64 + 1).read_to_end(&mut plain).ok().map(|_| plain)
            }),
            _ => None,
        };
        plain.filter(|plain| plain.len() == length).ok_or(DAMAGED)
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;
    use proptest::prelude::*;

    use super::*;

    const CODECS: [Codec; 4] = [Codec::None, Codec::Snappy, Codec::Lz4, Codec::Zstd];

    fn read_back(stored: &[u8]) -> Result<Vec<u8>, &'static str> {
        Packed::read(stored).map_or(Ok(stored.to_vec()), |packed| packed?.unpack())
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7379),
            failure_persistence: None,
            ..ProptestConfig::default()
        })]

        #[test]
        fn any_bytes_come_back_unchanged(
            magic in 0..=MAGIC.len(), runs in vec((vec(any::<u8>(), 0..20), 1..300usize), 0..4), codec in 0..4usize,
        ) {
            let mut value = MAGIC[..magic].to_vec();
            runs.iter().for_each(|(bytes, times)| value.extend(bytes.repeat(*times)));
            let settings = Compression { codec: CODECS[codec], min_size: 1, keys: None };
            let stored = pack(Some(&settings), b"k", &value).unwrap_or(value.clone());
            prop_assert!(stored.len() <= value.len() || value.starts_with(MAGIC));
            prop_assert_eq!(read_back(&stored), Ok(value));
        }

        #[test]
        fn any_damage_after_the_magic_is_an_error(codec in 0..4usize, at in 0..1000usize, flip in 1..=255u8, cut: bool) {
            let mut stored = wrap(CODECS[codec], &b"some text, ".repeat(30)).unwrap();
            let at = MAGIC.len() + at % (stored.len() - MAGIC.len());
            if cut { stored.truncate(at) } else { stored[at] ^= flip }
            prop_assert!(read_back(&stored).is_err());
        }
    }

    #[test]
    fn a_false_length_with_a_true_checksum_is_an_error() {
        for codec in CODECS {
            assert_eq!(read_back(&wrap(codec, &vec![0; 3 << 20]).unwrap()).unwrap().len(), 3 << 20);
            let mut stored = wrap(codec, b"tiny").unwrap();
            stored[8..12].copy_from_slice(&u32::MAX.to_le_bytes());
            let sum = checksum(&stored, &stored[HEADER_BYTES..]);
            stored[CHECKED_BYTES..HEADER_BYTES].copy_from_slice(&sum);
            assert_eq!(read_back(&stored), Err(DAMAGED));
        }
    }
}
