//! Looks inside a whole reply, without copying it.

use super::reply::ReplyScanner;
use super::{Header, header, parse_integer};

/// One encoded value. Asking it for the wrong type gives `None` or nothing, never a panic.
#[derive(Clone, Copy, Default)]
pub struct Frame<'a>(pub &'a [u8]);

impl<'a> Frame<'a> {
    /// The value at the start of `input`.
    #[inline]
    pub fn first(input: &'a [u8]) -> Option<Self> {
        Self::first_several(input, 1).map(Self)
    }

    /// The bytes of so many values at the start of `input`.
    #[inline(never)]
    pub fn first_several(input: &'a [u8], count: u16) -> Option<&'a [u8]> {
        match ReplyScanner::default().scan(input, count) {
            Ok((length, true)) => Some(&input[..length]),
            _ => None,
        }
    }

    /// If an array starts here, its number of items and what follows its header.
    #[inline]
    pub fn array_start(input: &'a [u8]) -> Option<(usize, &'a [u8])> {
        match (input.first()?, header(input, 1)) {
            (b'*', Header::Whole(count @ 0.., start)) => Some((count as usize, &input[start..])),
            _ => None,
        }
    }

    pub fn error(self) -> Option<&'a [u8]> {
        self.line(b'-')
    }

    pub fn integer(self) -> Option<i64> {
        parse_integer(self.line(b':')?)
    }

    /// The text of a simple, bulk or verbatim string.
    pub fn bytes(self) -> Option<&'a [u8]> {
        match (self.0.first()?, header(self.0, 1)) {
            (b'$', Header::Whole(length @ 0.., start)) => {
                self.0.get(start..start + length as usize)
            }
            (b'=', Header::Whole(length @ 4.., start)) => {
                self.0.get(start + 4..start + length as usize)
            }
            _ => self.line(b'+'),
        }
    }

    pub fn text(self) -> Option<&'a str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// The items of an array, set or push, or the keys and values of a map in turn.
    #[inline]
    pub fn items(self) -> Items<'a> {
        match (self.0.first(), header(self.0, 1)) {
            (Some(b'*' | b'~' | b'>' | b'%'), Header::Whole(_, start)) => Items(&self.0[start..]),
            _ => Items(&[]),
        }
    }

    /// An empty frame if there is no such item.
    pub fn item(self, index: usize) -> Self {
        self.items().nth(index).unwrap_or_default()
    }

    /// The value of a name in a map, or in a list of names and values.
    pub fn field(self, name: &str) -> Self {
        let mut items = self.items();
        let mut pairs = std::iter::from_fn(|| Some((items.next()?, items.next()?)));
        pairs.find(|(key, _)| key.text() == Some(name)).map(|(_, value)| value).unwrap_or_default()
    }

    /// The value of a `name:value` line in the reply to INFO.
    pub fn info_field(self, name: &str) -> Option<&'a str> {
        self.text()?.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'))
    }

    fn line(self, kind: u8) -> Option<&'a [u8]> {
        self.0.strip_prefix(&[kind])?.strip_suffix(b"\r\n")
    }
}

/// The values that are left in some bytes.
#[derive(Clone)]
pub struct Items<'a>(pub &'a [u8]);

impl<'a> Iterator for Items<'a> {
    type Item = Frame<'a>;

    #[inline]
    fn next(&mut self) -> Option<Frame<'a>> {
        let frame = Frame::first(self.0)?;
        self.0 = &self.0[frame.0.len()..];
        Some(frame)
    }
}
