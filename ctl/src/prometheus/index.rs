//! Finds one metric's series by their labels. A table asks once for each tenant, so an answer must
//! not cost a look at every series.

use std::borrow::Cow;
use std::collections::HashMap;

use super::Filter;

pub type Labels<'a> = Vec<(&'a str, Cow<'a, str>)>;

/// It is in no UTF-8 text.
const SEPARATOR: u8 = 0xff;

/// Series have places, which count up from zero.
#[derive(Default)]
pub struct Index {
    by_all_labels: HashMap<Vec<u8>, usize>,
    /// By label and then by value, in rising order.
    by_label: HashMap<String, HashMap<String, Vec<usize>>>,
    /// The label `le` of each.
    bounds: Vec<Option<f64>>,
}

impl Index {
    /// Returns the place of the series, which is the next if it is new.
    pub fn add(&mut self, mut labels: Labels) -> usize {
        labels.sort();
        let parts = labels.iter().flat_map(|(label, value)| [label.as_bytes(), value.as_bytes()]);
        let key = parts.collect::<Vec<_>>().join(&SEPARATOR);
        let place = *self.by_all_labels.entry(key).or_insert(self.bounds.len());
        if place == self.bounds.len() {
            let bound = labels.iter().find(|(label, _)| *label == "le");
            self.bounds.push(bound.and_then(|(_, bound)| bound.parse().ok()));
            for (label, value) in labels {
                let by_value = self.by_label.entry(label.into()).or_default();
                by_value.entry(value.into()).or_default().push(place);
            }
        }
        place
    }

    pub fn matching(&self, filter: Filter) -> Vec<usize> {
        let having = |(label, value): &(&str, &str)| {
            let places = self.by_label.get(*label).and_then(|by_value| by_value.get(*value));
            places.map_or(&[][..], Vec::as_slice)
        };
        let mut lists: Vec<_> = filter.iter().map(having).collect();
        lists.sort_by_key(|places| places.len());
        let [shortest, others @ ..] = &lists[..] else { return (0..self.bounds.len()).collect() };
        let in_all = |place: &usize| others.iter().all(|it| it.binary_search(place).is_ok());
        shortest.iter().copied().filter(in_all).collect()
    }

    pub fn values_of(&self, label: &str) -> impl Iterator<Item = &str> + use<'_> {
        self.by_label.get(label).into_iter().flat_map(HashMap::keys).map(String::as_str)
    }

    pub fn bound(&self, place: usize) -> Option<f64> {
        self.bounds[place]
    }

    /// For each series that is in both, its place here and its place there.
    pub fn shared_with(&self, other: &Self) -> impl Iterator<Item = (usize, usize)> {
        let all = self.by_all_labels.iter();
        all.filter_map(|(key, here)| Some((*here, *other.by_all_labels.get(key)?)))
    }
}
