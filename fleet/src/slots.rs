//! A set of slots, stored as text such as `0-99,200`.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Serialize};

const MOST: u16 = 16_384;

/// First and last of each range, in order, with gaps between them.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Slots(Vec<(u16, u16)>);

impl Slots {
    pub fn ranges(&self) -> &[(u16, u16)] {
        &self.0
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u16> {
        self.0.iter().flat_map(|&(first, last)| first..=last)
    }

    pub fn len(&self) -> usize {
        self.0.iter().map(|&(first, last)| usize::from(last - first) + 1).sum()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, slot: u16) -> bool {
        let at = self.0.partition_point(|&(_, last)| last < slot);
        self.0.get(at).is_some_and(|&(first, _)| first <= slot)
    }

    pub fn with(&self, other: &Self) -> Self {
        Self::of_ranges([&self.0[..], &other.0].concat())
    }

    pub fn without(&self, other: &Self) -> Self {
        self.gaps().with(other).gaps()
    }

    pub fn within(&self, other: &Self) -> Self {
        self.gaps().with(&other.gaps()).gaps()
    }

    fn gaps(&self) -> Self {
        let starts = [0].into_iter().chain(self.0.iter().map(|&(_, last)| last + 1));
        let ends = self.0.iter().map(|&(first, _)| first).chain([MOST]);
        let gaps = starts.zip(ends).filter(|(start, end)| start < end);
        Self(gaps.map(|(start, end)| (start, end - 1)).collect())
    }

    fn of_ranges(mut ranges: Vec<(u16, u16)>) -> Self {
        ranges.sort_unstable();
        ranges.dedup_by(|next, kept| {
            let joins = next.0 <= kept.1 + 1;
            kept.1 = if joins { kept.1.max(next.1) } else { kept.1 };
            joins
        });
        Self(ranges)
    }
}

impl FromIterator<u16> for Slots {
    fn from_iter<I: IntoIterator<Item = u16>>(slots: I) -> Self {
        Self::of_ranges(slots.into_iter().map(|slot| (slot, slot)).collect())
    }
}

impl FromStr for Slots {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let slot = |text: &str| text.trim().parse::<u16>().ok().filter(|&slot| slot < MOST);
        let mut ranges = Vec::new();
        for range in text.split(',').map(str::trim).filter(|range| !range.is_empty()) {
            let (first, last) = range.split_once('-').unwrap_or((range, range));
            let ends = slot(first).zip(slot(last)).filter(|(first, last)| first <= last);
            ranges.push(ends.ok_or_else(|| {
                format!("{range:?} is not a range of slots within 0-{}", MOST - 1)
            })?);
        }
        Ok(Self::of_ranges(ranges))
    }
}

impl fmt::Display for Slots {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let range = |&(first, last): &(u16, u16)| {
            if first == last { first.to_string() } else { format!("{first}-{last}") }
        };
        out.write_str(&self.0.iter().map(range).collect::<Vec<_>>().join(","))
    }
}

impl TryFrom<String> for Slots {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<Slots> for String {
    fn from(slots: Slots) -> Self {
        slots.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::Slots;

    #[test]
    fn ranges_are_sorted_joined_and_cut() {
        let slots: Slots = "20, 5-9,0-4, 7-12".parse().unwrap();
        assert_eq!((slots.to_string().as_str(), slots.len()), ("0-12,20", 14));
        assert_eq!(slots.without(&"3,12-19".parse().unwrap()).to_string(), "0-2,4-11,20");
        assert!(slots.contains(20) && !slots.contains(13) && !slots.contains(21));
        assert!(["9-5", "16384", "a", "1-2-3"].iter().all(|bad| bad.parse::<Slots>().is_err()));
    }

    #[test]
    fn sets_combine_as_their_slots_do() {
        let edges = [0, 1, 2, 9, 16_382, 16_383];
        let pick = |bits: u8| -> Slots {
            (0..).zip(edges).filter(|(bit, _)| bits >> bit & 1 == 1).map(|(_, slot)| slot).collect()
        };
        for (a, b) in (0..64).flat_map(|a| (0..64).map(move |b| (a, b))) {
            let (left, right) = (pick(a), pick(b));
            let found = [left.with(&right), left.without(&right), left.within(&right)];
            assert_eq!(found, [a | b, a & !b, a & b].map(pick));
        }
    }
}
