//! The constants of the format, and the probe sequence.

pub const MAGIC: &[u8; 4] = b"LSET";
pub const VERSION: u32 = 1;
pub const HEADER_BYTES: usize = 16;

/// A control byte, then a member.
pub type Slot = [u8; SLOT_BYTES];
pub const SLOT_BYTES: usize = 9;
/// The lowest bit of a control byte.
pub const OCCUPIED: u8 = 1;
/// The other bits count the members whose probes pass over the slot.
pub const ONE_PASS: u8 = 2;

/// Bounds the work of a lookup, and of checking a blob, whatever the members are.
pub const MAX_PROBES: usize = 128;
/// The largest prime below 2^23.
pub const MAX_LENGTH: u32 = 8_388_593;
/// The most members that a set can have.
pub const MAX_MEMBERS: usize = capacity(MAX_LENGTH);

/// The fill limit.
pub const fn capacity(length: u32) -> usize {
    length as usize * 3 / 4
}

pub fn is_prime(number: u32) -> bool {
    number >= 2 && (2..=number.isqrt()).all(|divisor| !number.is_multiple_of(divisor))
}

/// The finalizer of SplitMix64. Its low half gives `h1`, and its high half `h2`.
pub fn mix(id: i64) -> u64 {
    let x = id.cast_unsigned();
    let x = (x ^ (x >> 30)).wrapping_mul(0xBF58_476D_1CE4_E5B9);
    let x = (x ^ (x >> 27)).wrapping_mul(0x94D0_49BB_1331_11EB);
    x ^ (x >> 31)
}

/// The slots that may hold an id, in order: `(h1 + n * h2) % length`.
pub fn probes(id: i64, length: u32) -> impl Iterator<Item = usize> {
    let hash = mix(id);
    let (mut at, step) = (hash as u32 % length, 1 + (hash >> 32) as u32 % (length - 1));
    (0..MAX_PROBES).map(move |_| {
        let slot = at;
        at += step;
        at -= if at >= length { length } else { 0 };
        slot as usize
    })
}

pub fn is_occupied(slot: &Slot) -> bool {
    slot[0] & OCCUPIED != 0
}

pub fn id_in(slot: &Slot) -> i64 {
    let [_, id @ ..] = *slot;
    i64::from_le_bytes(id)
}
