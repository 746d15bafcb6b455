//! Finds where a reply ends.

use serde::{Deserialize, Serialize};

use super::{Header, header};
use crate::state::is_default;

#[derive(Debug, PartialEq)]
pub struct BadReply;

/// It counts the values still to come and keeps no stack, so nesting costs nothing at any depth.
/// It needs no byte twice, except those of a header that is cut short.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct ReplyScanner {
    #[serde(skip_serializing_if = "is_default")]
    values_left: u64,
    /// Of the current string, with its CRLF.
    #[serde(skip_serializing_if = "is_default")]
    bytes_left: u64,
    #[serde(skip_serializing_if = "is_default")]
    in_line: bool,
}

impl ReplyScanner {
    /// Takes as much of the current reply as `input` holds. Returns how many bytes that is, and
    /// whether the reply is complete. One that starts here is taken to be `count` replies long.
    #[inline(always)]
    pub fn scan(&mut self, input: &[u8], count: u16) -> Result<(usize, bool), BadReply> {
        let Self { mut values_left, mut bytes_left, mut in_line } = *self;
        if *self == Self::default() {
            values_left = count.into();
        }
        let (mut at, mut strings) = (0, Strings::default());
        let complete = loop {
            if bytes_left > 0 {
                let taken = bytes_left.min((input.len() - at) as u64);
                (at, bytes_left) = (at + taken as usize, bytes_left - taken);
                if bytes_left > 0 {
                    break false;
                }
            } else if in_line {
                let Some(length) = line_length(&input[at..]) else {
                    at = input.len();
                    break false;
                };
                (at, in_line) = (at + length, false);
            }
            while values_left > 0
                && let Some(length) = strings.whole_at(&input[at..])
            {
                (at, values_left) = (at + length, values_left - 1);
            }
            if values_left == 0 {
                break true;
            }
            // A cluster answers MGET with many of these. One value takes the place of another.
            if input[at..].starts_with(b"*1\r\n") {
                at += 4;
                continue;
            }
            let kind = match input.get(at) {
                Some(b'+' | b'-' | b':' | b'_' | b',' | b'#' | b'(') => {
                    (values_left, in_line) = (values_left - 1, true);
                    continue;
                }
                Some(&kind) => kind,
                None => break false,
            };
            let (count, next) = match header(input, at + 1) {
                Header::Whole(count @ -1.., next) => (count, next),
                Header::Partial if b"$=!*~>%|".contains(&kind) => break false,
                _ => return Err(BadReply),
            };
            let items = count.max(0) as u64;
            let inside = match kind {
                b'$' | b'=' | b'!' => {
                    bytes_left = if count < 0 { 0 } else { items + 2 };
                    0
                }
                b'*' | b'~' | b'>' => items,
                b'%' => items * 2,
                // Attributes come before the value that they describe.
                b'|' => items * 2 + 1,
                _ => return Err(BadReply),
            };
            (at, values_left) = (next, (values_left - 1).checked_add(inside).ok_or(BadReply)?);
        };
        *self = Self { values_left, bytes_left, in_line };
        Ok((at, complete))
    }
}

/// Steps over the strings of a list, which most replies consist of.
#[derive(Default)]
pub struct Strings {
    /// The last header, as a number, the bits that it takes up, and its string's whole length.
    header: u64,
    mask: u64,
    length: usize,
}

impl Strings {
    /// The encoded length of the string that starts `input`, if it is whole and under 100 kB.
    #[inline(always)]
    pub fn whole_at(&mut self, input: &[u8]) -> Option<usize> {
        let start = input.first_chunk()?;
        let word = u64::from_le_bytes(*start);
        // Items often have one length. Then the processor can go on to the next without waiting
        // for this one to come from memory.
        if self.length == 0 || word & self.mask != self.header {
            let (b'$', Header::Whole(count @ 0.., next)) = (start[0], header(start, 1)) else {
                return None;
            };
            self.mask = u64::MAX >> (64 - 8 * next);
            (self.header, self.length) = (word & self.mask, next + count as usize + 2);
        }
        (self.length <= input.len()).then_some(self.length)
    }
}

/// Most lines are a few bytes, for which a plain loop beats setting up a vector search.
#[inline]
pub fn line_length(input: &[u8]) -> Option<usize> {
    let short = input.iter().take(16).position(|&byte| byte == b'\n');
    short.or_else(|| memchr::memchr(b'\n', input)).map(|at| at + 1)
}
