//! A write that blocks does so in short slices. Left waiting in a pool that has lost authority,
//! it would take an element from a copy.

use serde::{Deserialize, Serialize};

use crate::commands::Command;
use crate::commands::keys::stream_options;
use crate::flow::for_each_request;
use crate::protocol::encode::Encode;
use crate::protocol::request::Request;

const SLICE_MS: u64 = 100;
/// Redis refuses a timeout that is too large, and must get to see it.
const LONGEST_MS: f64 = 1e15;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Patience {
    /// Which argument is the timeout.
    at: usize,
    in_ms: bool,
    until_us: u64,
}

impl Patience {
    /// `None` if Redis will refuse the timeout.
    pub fn of(command: &Command, request: &Request, now_us: u64) -> Option<Self> {
        let in_ms = command.name == "xreadgroup";
        let at = match command.name {
            "blmpop" | "bzmpop" => 1,
            // The group's and the consumer's names may be any word.
            "xreadgroup" => {
                let is_name =
                    |at: usize| (1..=2).any(|back| at > back && request.arg_is(at - back, "group"));
                let mut options = (1..stream_options(request).keys_from).rev();
                options.find(|&at| request.arg_is(at, "block") && !is_name(at))? + 1
            }
            _ => request.len() - 1,
        };
        let ms = if in_ms {
            request.integer(at)? as f64
        } else {
            str::from_utf8(request.arg(at)).ok()?.parse::<f64>().ok()? * 1000.0
        };
        let until_us =
            if ms == 0.0 { u64::MAX } else { now_us.saturating_add((ms * 1000.0) as u64) };
        (0.0..LONGEST_MS).contains(&ms).then_some(Self { at, in_ms, until_us })
    }

    /// The request with the timeout of its next slice.
    pub fn slice(&self, request: &[u8], now_us: u64) -> Vec<u8> {
        // Some servers round a millisecond down to nothing, which means for ever.
        let ms = (self.until_us.saturating_sub(now_us) / 1000).clamp(2, SLICE_MS);
        let timeout = if self.in_ms { ms.to_string() } else { format!("0.{ms:03}") };
        let mut out = Vec::new();
        for_each_request(request, |request| {
            let word = |at| if at == self.at { timeout.as_bytes() } else { request.arg(at) };
            out.command(&(0..request.len()).map(word).collect::<Vec<_>>());
        });
        out
    }

    pub fn is_over(&self, now_us: u64) -> bool {
        now_us >= self.until_us
    }
}

pub fn is_nil(reply: &[u8]) -> bool {
    matches!(reply, b"*-1\r\n" | b"$-1\r\n" | b"_\r\n")
}
