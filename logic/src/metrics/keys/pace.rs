//! Picks which events to look at: all of them while they are rare, and about a thousand a second
//! when they are not.

/// The gap is reconsidered after this many samples.
const ROUND: u32 = 64;
const SHORTEST_ROUND_US: u64 = 32_000;
const LONGEST_ROUND_US: u64 = 128_000;
const MAX_GAP_LOG2: u32 = 10;

#[derive(Clone, Copy, Default)]
pub struct Pace {
    /// Events to pass over before the next sample.
    skip: u32,
    /// One event in two to this power is sampled, on average.
    gap_log2: u32,
    samples: u32,
    round_began_us: u64,
}

impl Pace {
    /// If so, the caller must call `sample`.
    #[inline]
    pub fn is_due(&mut self) -> bool {
        let due;
        (self.skip, due) = self.skip.overflowing_sub(1);
        due
    }

    /// The opposite of `is_due`, except that an event that is due stays so.
    #[inline]
    pub fn passes_over(&mut self) -> bool {
        self.skip > 0 && !self.is_due()
    }

    /// Returns how many events this sample stands for. It counts as `effort` samples.
    pub fn sample(&mut self, effort: u32, random: &mut fastrand::Rng, now_us: u64) -> u32 {
        let weight = 1 << self.gap_log2;
        let round_us = now_us - self.round_began_us;
        self.samples += effort;
        if round_us > LONGEST_ROUND_US {
            let too_long = (round_us / LONGEST_ROUND_US).ilog2() + 1;
            self.begin_round(self.gap_log2.saturating_sub(too_long), now_us);
        } else if self.samples >= ROUND {
            let too_short = u32::from(round_us < SHORTEST_ROUND_US);
            self.begin_round(MAX_GAP_LOG2.min(self.gap_log2 + too_short), now_us);
        }
        // An even gap would keep hitting the same command of a repeating pipeline.
        self.skip = random.u32(..(2 << self.gap_log2) - 1);
        weight
    }

    fn begin_round(&mut self, gap_log2: u32, now_us: u64) {
        (self.gap_log2, self.samples, self.round_began_us) = (gap_log2, 0, now_us);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_samples_stay_few_and_their_weights_add_up() {
        let (mut pace, mut random, mut now_us) = (Pace::default(), fastrand::Rng::with_seed(1), 0);
        let mut run = |events: u32, step_us| {
            let (mut samples, mut weight) = (0, 0);
            for _ in 0..events {
                now_us += step_us;
                if pace.is_due() {
                    (samples, weight) = (samples + 1, weight + pace.sample(1, &mut random, now_us));
                }
            }
            (samples, weight)
        };
        assert_eq!(run(1000, 10_000), (1000, 1000));
        let (samples, weight) = run(2_000_000, 1);
        assert!(samples < 5000 && weight.abs_diff(2_000_000) < 60_000, "{samples}, {weight}");
        run(5000, 10_000);
        assert_eq!(run(1000, 10_000), (1000, 1000));
    }
}
