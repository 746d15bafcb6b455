//! Where a command's keys are.

use serde::{Deserialize, Serialize};

use crate::protocol::request::Request;

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Keys {
    None,
    /// A negative `last` counts from the end.
    Range {
        first: u8,
        last: i8,
        step: u8,
    },
    /// A count, then that many keys. With `leading`, argument 1 is a key too.
    Counted {
        leading: bool,
        count_at: u8,
        step: u8,
    },
    /// The first half of what follows `STREAMS`.
    Streams,
    /// Argument 1, and what follows `STORE`.
    Sort,
    /// Argument 1, and what follows `STORE` or `STOREDIST`.
    GeoStore {
        options_from: u8,
    },
}

pub const NO_KEYS: Keys = Keys::None;
pub const ONE: Keys = Keys::Range { first: 1, last: 1, step: 1 };
pub const TWO: Keys = Keys::Range { first: 1, last: 2, step: 1 };
pub const ALL: Keys = Keys::Range { first: 1, last: -1, step: 1 };
pub const PAIRS: Keys = Keys::Range { first: 1, last: -1, step: 2 };
pub const ALL_BUT_LAST: Keys = Keys::Range { first: 1, last: -2, step: 1 };
pub const SECOND: Keys = Keys::Range { first: 2, last: 2, step: 1 };
pub const FROM_SECOND: Keys = Keys::Range { first: 2, last: -1, step: 1 };
pub const STORE_COUNTED: Keys = Keys::Counted { leading: true, count_at: 2, step: 1 };

pub const fn counted(count_at: u8) -> Keys {
    Keys::Counted { leading: false, count_at, step: 1 }
}

/// `Chain` and `StepBy` would do, but cost a division and many branches for each request.
#[derive(Clone)]
pub struct Positions {
    /// Argument 1 is still to come, before the range.
    leading: bool,
    next: usize,
    end: usize,
    step: usize,
}

impl Iterator for Positions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        if std::mem::take(&mut self.leading) {
            return Some(1);
        }
        let at = Some(self.next).filter(|&at| at < self.end)?;
        self.next += self.step;
        Some(at)
    }
}

impl Keys {
    /// The indexes of the arguments that are keys. Where the arguments are so wrong that Redis
    /// will refuse them, some or all are missing.
    #[inline(always)]
    pub fn positions(self, request: &Request) -> Positions {
        match self {
            ONE => Positions { leading: request.len() > 1, next: 0, end: 0, step: 1 },
            _ => self.any_positions(request),
        }
    }

    fn any_positions(self, request: &Request) -> Positions {
        let count = request.len();
        let one = |at: Option<usize>| at.map_or(0..0, |at| at..at + 1);
        let (leading, rest, step) = match self {
            Self::None => (false, 0..0, 1),
            Self::Range { first, last, step } => {
                let base = if last < 0 { count } else { 0 };
                (false, first.into()..base.saturating_add_signed(isize::from(last) + 1), step)
            }
            Self::Counted { leading, count_at, step } => {
                let first = usize::from(count_at) + 1;
                let keys = request.integer(first - 1).and_then(|keys| usize::try_from(keys).ok());
                let end = keys.and_then(|keys| keys.checked_mul(step.into())?.checked_add(first));
                (leading, first..end.filter(|&end| end <= count).unwrap_or(0), step)
            }
            Self::Streams => {
                let first = stream_options(request).keys_from;
                (false, first..first + count.saturating_sub(first) / 2, 1)
            }
            Self::Sort => (true, one(sort_options(request).store), 1),
            Self::GeoStore { options_from } => (true, one(geo_store(request, options_from)), 1),
        };
        Positions { leading, next: rest.start, end: rest.end.min(count), step: step.max(1).into() }
    }
}

pub struct StreamOptions {
    pub keys_from: usize,
    pub blocks: bool,
}

/// Options are walked in order, since a group may be called `STREAMS` or `BLOCK`.
pub fn stream_options(request: &Request) -> StreamOptions {
    let (mut at, mut blocks) = (1, false);
    while at < request.len() && !request.arg_is(at, "streams") {
        blocks |= request.arg_is(at, "block");
        at += match () {
            _ if request.arg_is(at, "group") => 3,
            _ if request.arg_is(at, "noack") => 1,
            _ => 2,
        };
    }
    StreamOptions { keys_from: at + 1, blocks }
}

#[derive(Default)]
pub struct SortOptions {
    /// As in Redis, the last `STORE` counts.
    pub store: Option<usize>,
    /// The `BY` and `GET` patterns that read other keys.
    pub patterns: Vec<usize>,
}

pub fn sort_options(request: &Request) -> SortOptions {
    let (mut at, mut options) = (2, SortOptions::default());
    while at + 1 < request.len() {
        if request.arg_is(at, "store") {
            options.store = Some(at + 1);
            at += 1;
        } else if request.arg_is(at, "by") || request.arg_is(at, "get") {
            options.patterns.extend(request.arg(at + 1).contains(&b'*').then_some(at + 1));
            at += 1;
        } else if request.arg_is(at, "limit") {
            at += 2;
        }
        at += 1;
    }
    options
}

fn geo_store(request: &Request, options_from: u8) -> Option<usize> {
    let (mut at, mut store) = (usize::from(options_from), None);
    while at + 1 < request.len() {
        if request.arg_is(at, "store") || request.arg_is(at, "storedist") {
            store = Some(at + 1);
            at += 1;
        }
        at += 1;
    }
    store
}
