//! The keys that are used most. A key that finds its set full wears the weakest count there down,
//! as in the Misra-Gries summary, so keys that are seen once cannot push out one that is hot.

use foldhash::HashMap;

use super::board::{Board, Head, Place};
use super::{Named, Sighting, all_boards, board_of};
use crate::commands::Command;
use crate::context::Context;
use crate::metrics::requests::User;
use crate::protocol::request::Request;

const KIND: &str = "hot";
/// A count shrinks by a factor of e in this time.
const MEMORY_S: f64 = 10.0;
/// Of one request. With more, some stand for the rest.
const MOST_KEYS_SAMPLED: usize = 8;
/// A key that was used once is listed for about seven seconds.
const LEAST_LISTED: f64 = 0.5;

pub struct Hot {
    pub named: Named,
    /// Uses a second.
    pub rate: u64,
    pub share: f64,
}

fn faded(head: Head, now_us: u64) -> f64 {
    head.score() * (head.age_us(now_us) as f64 / -1e6 / MEMORY_S).exp()
}

#[cold]
pub fn sample(cx: &mut Context, user: User, command: &Command, request: &Request) {
    let board = cx.metrics.keys.hot.or_else(|| board_of(cx, KIND, cx.placement.worker));
    let (tenant, sampler) = (user.name(cx), &mut cx.metrics.keys);
    sampler.hot = board;
    let keys = command.keys.positions(request);
    let named = keys.clone().count();
    let stride = named.div_ceil(MOST_KEYS_SAMPLED).max(1);
    let effort = named.clamp(1, MOST_KEYS_SAMPLED) as u32;
    let weight = f64::from(sampler.uses.sample(effort, &mut sampler.random, cx.now_us));
    let Some(board) = board else { return };
    for index in keys.skip(sampler.random.usize(..stride)).step_by(stride) {
        let sighting = Sighting { tenant, command: b"", key: request.arg(index) };
        count(board, &sighting, weight * stride as f64, cx.now_us);
    }
}

fn count(board: Board, sighting: &Sighting, weight: f64, now_us: u64) {
    let (hash, score) = (sighting.hash(), |head: Head| faded(head, now_us));
    board.total().set(score(board.total()) + weight, now_us);
    match board.find(hash, score) {
        Ok(own) => own.head.set(score(own.head) + weight, now_us),
        Err(weakest) if score(weakest.head) > weight => {
            weakest.head.set(score(weakest.head) - weight, now_us)
        }
        Err(weakest) => {
            // One sample proves one use. With its weight, any key would look warm under load.
            weakest.head.set(1.0, now_us);
            sighting.write(weakest, hash);
        }
    }
}

pub fn hottest(cx: &mut Context, count: usize) -> Vec<Hot> {
    rank(&all_boards(cx, KIND), count, cx.now_us)
}

fn rank(boards: &[Board], count: usize, now_us: u64) -> Vec<Hot> {
    let total: f64 = boards.iter().map(|board| faded(board.total(), now_us)).sum();
    let mut keys = HashMap::<u64, (f64, Place)>::default();
    for place in boards.iter().flat_map(|board| board.places()) {
        keys.entry(place.head.hash()).or_insert((0.0, place)).0 += faded(place.head, now_us);
    }
    let mut keys: Vec<_> =
        keys.into_iter().filter(|(_, (uses, _))| *uses >= LEAST_LISTED).collect();
    keys.sort_unstable_by(|(_, a), (_, b)| b.0.total_cmp(&a.0));
    let hot = keys.into_iter().filter_map(|(hash, (uses, place))| {
        let (rate, share) = ((uses / MEMORY_S).ceil() as u64, (uses / total).min(1.0));
        Some(Hot { named: Named::read(place, hash)?, rate, share })
    });
    hot.take(count).collect()
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::AtomicU64;

    use super::super::board::CELLS;
    use super::super::pace::Pace;
    use super::*;

    #[test]
    fn hot_keys_get_their_rates_and_fade() {
        let cells: Vec<_> = (0..CELLS).map(|_| AtomicU64::new(0)).collect();
        let board = Board::new(&cells).unwrap();
        let (mut pace, mut random) = (Pace::default(), fastrand::Rng::with_seed(7));
        // A minute at 100,000 a second, in a pipeline that repeats every 100 commands.
        for step in 0..6_000_000 {
            if pace.is_due() {
                let weight = pace.sample(1, &mut random, step * 10);
                let key = match step % 100 {
                    0..5 => "five".into(),
                    5 => "one".into(),
                    _ => random.u32(..100_000).to_string(),
                };
                let sighting = Sighting { tenant: "app", command: b"", key: key.as_bytes() };
                count(board, &sighting, weight.into(), step * 10);
            }
        }
        let [first, second, third] = &rank(&[board], 3, 60_000_000)[..] else { panic!() };
        assert_eq!([&first.named.key[..], &second.named.key], [&b"five"[..], b"one"]);
        assert!(first.rate.abs_diff(5000) < 500 && (first.share - 0.05).abs() < 0.005);
        assert!(second.rate.abs_diff(1000) < 250 && third.rate < 50, "{}", third.rate);
        assert!(rank(&[board], 3, 240_000_000).is_empty());
    }
}
