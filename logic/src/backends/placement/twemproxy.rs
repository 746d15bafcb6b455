//! Places keys where twemproxy does, so that it can be replaced with the data left in place.

use serde::{Deserialize, Serialize};

use super::between;
pub use super::hashes::Hash;
use super::hashes::md5_words;

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Distribution {
    #[default]
    Ketama,
    Modula,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    pub hash: Hash,
    pub distribution: Distribution,
    pub hash_tag: Option<[u8; 2]>,
    pub signed_chars: bool,
}

#[derive(PartialEq)]
pub struct Ring {
    options: Options,
    /// Each group's share of the hashes ends at its points. They are in order.
    points: Vec<(u32, u16)>,
    groups: usize,
}

impl Ring {
    /// Takes each group's name and weight.
    pub fn new(options: Options, groups: &[(&str, u32)]) -> Self {
        // twemproxy sorts its servers by name, shorter names first.
        let mut sorted: Vec<_> = (0u16..).zip(groups).collect();
        sorted.sort_by_key(|(_, (name, _))| (name.len(), *name));
        let total_weight: u32 = groups.iter().map(|(_, weight)| weight).sum();
        let mut points = Vec::new();
        for (group, &(name, weight)) in sorted {
            if options.distribution == Distribution::Modula {
                let first = points.last().map_or(0, |&(last, _)| last + 1);
                points.push((first + weight - 1, group));
                continue;
            }
            // Single precision, in this order, or some weights get four points more or fewer.
            let share = weight as f32 / total_weight as f32;
            let digests =
                (f64::from(share * 160.0 / 4.0 * groups.len() as f32) + 1e-10) as f32 as u32;
            let words =
                (0..digests).flat_map(|index| md5_words(format!("{name}-{index}").as_bytes()));
            points.extend(words.map(|word| (word, group)));
        }
        points.sort_by_key(|&(point, _)| point);
        Self { options, points, groups: groups.len() }
    }

    pub fn groups(&self) -> usize {
        self.groups
    }

    pub fn group_of(&self, key: &[u8]) -> u16 {
        let Options { hash, distribution, hash_tag, signed_chars } = self.options;
        let key =
            hash_tag.and_then(|tag| between(key, tag)).filter(|tag| !tag.is_empty()).unwrap_or(key);
        let mut hash = if key.is_empty() { 0 } else { hash.of(key, signed_chars) };
        if distribution == Distribution::Modula {
            hash %= self.points.last().map_or(1, |&(last, _)| last + 1);
        }
        let index = self.points.partition_point(|&(point, _)| point < hash);
        self.points.get(index).or(self.points.first()).map_or(0, |&(_, group)| group)
    }
}
