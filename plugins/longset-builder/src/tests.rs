use std::collections::BTreeSet;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use crate::build::place;
use crate::layout::*;
use crate::*;

fn checked(blob: &[u8]) -> Result<Longset<'_>, Malformed> {
    Longset::open(blob).and_then(|set| set.check().map(|()| set))
}

fn ids() -> impl Strategy<Value = Vec<i64>> {
    let id = prop_oneof![any::<i64>(), -20..20_i64, Just(i64::MIN), Just(i64::MAX)];
    prop::collection::vec(id, 0..200)
}

proptest! {
    #![proptest_config(ProptestConfig {
        rng_seed: RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_built_set_holds_its_ids_and_no_others(ids in ids(), others in ids(), room in 0..500_usize) {
        let blob = build_with_room(&ids, room).unwrap();
        let (set, model) = (checked(&blob).unwrap(), BTreeSet::from_iter(ids));
        prop_assert!(set.capacity() >= room);
        prop_assert_eq!(&BTreeSet::from_iter(set.members()), &model);
        for id in others.iter().chain(&model) {
            prop_assert_eq!(set.contains(*id), model.contains(id));
        }
    }

    #[test]
    fn a_damaged_blob_is_refused_or_still_a_sound_set(ids in ids(), at: usize, byte: u8) {
        let mut blob = build(&ids).unwrap();
        let at = at % blob.len();
        blob[at] = byte;
        if let Ok(set) = checked(&blob) {
            prop_assert!(set.members().all(|id| set.contains(id)));
            prop_assert_eq!(BTreeSet::from_iter(set.members()).len(), BTreeSet::from_iter(ids).len());
        }
    }
}

#[test]
fn mix_is_splitmix64s_finalizer() {
    // SplitMix64's first output from seed 0.
    assert_eq!(mix(0x9E37_79B9_7F4A_7C15_u64.cast_signed()), 0xE220_A839_7B1D_CDAF);
}

#[test]
fn lengths_are_primes_that_leave_room() {
    assert_eq!([0, 16, 17, 5000].map(length_for), [23, 23, 31, 7253]);
    assert_eq!([MAX_MEMBERS, usize::MAX].map(length_for), [MAX_LENGTH; 2]);
    assert!(is_prime(MAX_LENGTH) && !(MAX_LENGTH + 1..1 << 23).any(is_prime));
}

#[test]
fn each_fault_is_named() {
    let good = place(&[7], 5).unwrap();
    let slot = |nth| HEADER_BYTES + probes(7, 5).nth(nth).unwrap() * SLOT_BYTES;
    let fault = |edits: &[(usize, u8)]| {
        let mut blob = good.clone();
        edits.iter().for_each(|&(at, byte)| blob[at] = byte);
        checked(&blob).err().unwrap()
    };
    let second = probes(7, 5).nth(1).unwrap();
    assert_eq!(checked(&good[..15]).err(), Some(Malformed::Header));
    assert_eq!(fault(&[(0, b'l')]), Malformed::Header);
    assert_eq!(fault(&[(4, 2)]), Malformed::Version(2));
    assert_eq!([0, 1, 9].map(|it| fault(&[(8, it)])), [0, 1, 9].map(Malformed::Length));
    assert_eq!(fault(&[(8, 7)]), Malformed::Size { found: 61, expected: 79 });
    assert_eq!(fault(&[(12, 4)]), Malformed::Overfull { members: 4, limit: 3 });
    assert_eq!(fault(&[(12, 2)]), Malformed::Count { found: 1, stated: 2 });
    assert_eq!(fault(&[(slot(1) + 1, 7)]), Malformed::Leftover(second));
    assert_eq!(fault(&[(slot(1), 2)]), Malformed::Passes(second));
    let copy = [(slot(1), 1), (slot(1) + 1, 7)];
    assert_eq!(fault(&[copy[0], copy[1], (slot(0), 3)]), Malformed::Repeated(7));
    assert_eq!(fault(&[copy[0], copy[1], (slot(0), 0), (slot(0) + 1, 0)]), Malformed::Misplaced(7));
}

#[test]
fn ids_that_crowd_one_length_get_the_next() {
    let length = length_for(130);
    let ids = Vec::from_iter((0..).filter(|&id| probes(id, length).next() == Some(0)).take(130));
    assert_eq!(place(&ids, length), None);
    let blob = build(&ids).unwrap();
    assert!(checked(&blob).unwrap().length() > length);
}
