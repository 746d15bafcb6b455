//! A map by topic, in buckets that are frozen while they rest, as the values of a
//! [`ConnTable`](crate::conn_table::ConnTable) are. A swap copies a frozen bucket's bytes, and the
//! next instance decodes them when it first needs one of its topics.

use std::cell::OnceCell;
use std::collections::BTreeMap;

use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize, Serializer};
use serde_bytes::ByteBuf;

use super::Topic;
use crate::state;

const BUCKETS: usize = 64;
/// Encoding more topics at once would hold up the worker.
const MOST_FROZEN_AT_ONCE: usize = 1024;

pub struct Topics<T> {
    /// Those that may have topics, by their number.
    buckets: BTreeMap<u8, Bucket<T>>,
}

struct Bucket<T> {
    /// Empty only while it is frozen.
    topics: OnceCell<BTreeMap<Topic, T>>,
    frozen: Option<ByteBuf>,
    resting: bool,
}

impl<T> Default for Topics<T> {
    fn default() -> Self {
        Self { buckets: BTreeMap::new() }
    }
}

/// The same in every generation.
fn number_of(topic: &Topic) -> u8 {
    (crc32fast::hash(&topic.name) as usize % BUCKETS) as u8
}

impl<T: Serialize + DeserializeOwned> Bucket<T> {
    fn get(&self) -> &BTreeMap<Topic, T> {
        let thaw = |bytes: &ByteBuf| {
            state::decode(bytes).expect("it was frozen in this version of the state")
        };
        self.topics.get_or_init(|| self.frozen.as_ref().map(thaw).unwrap_or_default())
    }

    fn get_mut(&mut self) -> &mut BTreeMap<Topic, T> {
        self.get();
        (self.frozen, self.resting) = (None, false);
        self.topics.get_mut().expect("it was just thawed")
    }
}

impl<T: Default + Serialize + DeserializeOwned> Topics<T> {
    pub fn is_empty(&self) -> bool {
        self.buckets.is_empty()
    }

    pub fn get(&self, topic: &Topic) -> Option<&T> {
        self.buckets.get(&number_of(topic))?.get().get(topic)
    }

    pub fn get_mut(&mut self, topic: &Topic) -> Option<&mut T> {
        self.buckets.get_mut(&number_of(topic))?.get_mut().get_mut(topic)
    }

    pub fn get_or_add(&mut self, topic: &Topic) -> &mut T {
        let empty = || Bucket { topics: OnceCell::new(), frozen: None, resting: false };
        let bucket = self.buckets.entry(number_of(topic)).or_insert_with(empty);
        bucket.get_mut().entry(topic.clone()).or_default()
    }

    pub fn remove(&mut self, topic: &Topic) {
        let Some(topics) = self.buckets.get_mut(&number_of(topic)).map(Bucket::get_mut) else {
            return;
        };
        topics.remove(topic);
        if topics.is_empty() {
            self.buckets.remove(&number_of(topic));
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&Topic, &T)> {
        self.buckets.values().flat_map(Bucket::get)
    }

    pub fn values_mut(&mut self) -> impl Iterator<Item = &mut T> {
        self.buckets.values_mut().flat_map(|bucket| bucket.get_mut().values_mut())
    }

    /// Freezes the buckets that have not changed since the last call.
    pub fn freeze_resting(&mut self) {
        let mut count = 0;
        for bucket in self.buckets.values_mut().filter(|bucket| bucket.frozen.is_none()) {
            if std::mem::replace(&mut bucket.resting, true) && count < MOST_FROZEN_AT_ONCE {
                count += bucket.get().len();
                bucket.frozen = Some(state::encode(bucket.get()).into());
            }
        }
    }
}

#[derive(Serialize, Deserialize)]
struct Parked<A, F> {
    awake: Vec<(u8, A)>,
    frozen: Vec<(u8, F)>,
    state_version: u32,
}

impl<T: Serialize + DeserializeOwned> Serialize for Topics<T> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let mut parked =
            Parked { awake: Vec::new(), frozen: Vec::new(), state_version: state::VERSION };
        for (&number, bucket) in &self.buckets {
            match &bucket.frozen {
                Some(bytes) => parked.frozen.push((number, bytes)),
                None => parked.awake.push((number, bucket.get())),
            }
        }
        parked.serialize(serializer)
    }
}

impl<'de, T: DeserializeOwned> Deserialize<'de> for Topics<T> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let Parked::<BTreeMap<Topic, T>, ByteBuf> { mut awake, mut frozen, state_version } =
            Parked::deserialize(deserializer)?;
        // The shell knows only which version parked, so bytes of an older one must not be passed on.
        for (number, bytes) in frozen.extract_if(.., |_| state_version != state::VERSION) {
            awake.push((number, state::decode(&bytes).map_err(D::Error::custom)?));
        }
        // Taken to be resting, or frequent swaps would keep them from ever being frozen.
        let bucket = |topics, frozen| Bucket { topics, frozen, resting: true };
        let awake = awake.into_iter().map(|(number, topics)| (number, bucket(topics.into(), None)));
        let frozen = frozen
            .into_iter()
            .map(|(number, bytes)| (number, bucket(OnceCell::new(), Some(bytes))));
        Ok(Self { buckets: awake.chain(frozen).collect() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_is_a_map_whatever_is_frozen_and_swapped() {
        let mut random = fastrand::Rng::with_seed(1);
        let (mut topics, mut model) = (Topics::<u32>::default(), BTreeMap::<Topic, u32>::new());
        for step in 0..5000 {
            let topic = Topic { name: vec![random.u8(..)].into(), ..Topic::default() };
            match random.u8(..10) {
                0..3 => {
                    (*topics.get_or_add(&topic), *model.entry(topic.clone()).or_default()) =
                        (step, step)
                }
                3..5 => (topics.remove(&topic), model.remove(&topic)).0,
                5..9 => topics.freeze_resting(),
                _ => topics = state::decode(&state::encode(&topics)).unwrap(),
            }
            assert_eq!(
                (topics.get(&topic), topics.is_empty()),
                (model.get(&topic), model.is_empty())
            );
        }
        assert!(topics.buckets.values().any(|bucket| bucket.frozen.is_some()));
        assert!(topics.iter().collect::<BTreeMap<_, _>>() == model.iter().collect());
    }
}
