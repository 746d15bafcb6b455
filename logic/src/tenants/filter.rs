//! Turns a reply back into what the tenant expects: without its prefix, and not compressed.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Tenant;
use super::compression::{MAGIC, Packed};
use crate::protocol::encode::Encode;
use crate::protocol::frame::Frame;

/// Where a reply has names or values.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Filter {
    #[default]
    None,
    /// Every string of a list is a name.
    Names,
    FirstName,
    /// Of SCAN.
    Page,
    /// Of XREAD.
    Streams,
    /// A value, or a list of them.
    Values,
    /// STRLEN and GETRANGE, which get a compressed value whole. `None` if the range is not numbers.
    Length,
    Range(Option<(i64, i64)>),
}

type Error = Vec<u8>;
type Outcome = Result<(), Error>;

/// Most values are plain, and pass untouched.
#[inline]
pub fn may_be_packed(reply: &[u8]) -> bool {
    let is_packed = |frame: Frame| frame.bytes().is_some_and(|value| value.starts_with(MAGIC));
    if reply.starts_with(b"*") {
        Frame(reply).items().any(is_packed)
    } else {
        is_packed(Frame(reply))
    }
}

/// Appends the filtered reply, or an error in its place. At most `room` bytes are unpacked.
pub fn apply(filter: Filter, prefix: &[u8], room: usize, reply: Frame, out: &mut Vec<u8>) {
    let start = out.len();
    let mut filtering = Filtering { prefix, room, out };
    if let Err(text) = filtering.run(filter, reply) {
        out.truncate(start);
        out.error(text);
    }
}

/// Some errors name a key.
pub fn without_prefix<'a>(prefix: &[u8], error: &'a [u8]) -> Cow<'a, [u8]> {
    let quoted = [b"'", prefix].concat();
    match memchr::memmem::find(error, &quoted).filter(|_| !prefix.is_empty()) {
        Some(at) => [&error[..=at], &error[at + quoted.len()..]].concat().into(),
        None => error.into(),
    }
}

/// A message or an invalidation, without the tenant's prefix.
pub fn push_for<'a>(tenant: Option<&Tenant>, push: Frame<'a>) -> Cow<'a, [u8]> {
    let Some(tenant) = tenant.filter(|tenant| !tenant.prefix.is_empty()) else {
        return push.0.into();
    };
    let (mut out, count) = (Vec::new(), push.items().count());
    let mut filtering = Filtering { prefix: &tenant.prefix, room: 0, out: &mut out };
    let _ = filtering.each(push, |it, index, item| match index {
        1 if count == 2 => it.run(Filter::Names, item),
        // Between the kind of message and its payload stand the pattern and the channel.
        1.. if index + 1 < count => it.name(item),
        _ => it.copy(item),
    });
    out.into()
}

struct Filtering<'a> {
    prefix: &'a [u8],
    /// How many bytes may still be unpacked.
    room: usize,
    out: &'a mut Vec<u8>,
}

impl Filtering<'_> {
    fn run(&mut self, filter: Filter, reply: Frame) -> Outcome {
        let first_name = |it: &mut Self, list: Frame| {
            it.each(list, |it, index, item| if index == 0 { it.name(item) } else { it.copy(item) })
        };
        if let Some(error) = reply.error() {
            return Err(without_prefix(self.prefix, error).into());
        }
        match filter {
            Filter::None => self.copy(reply),
            Filter::Names => self.each(reply, |it, _, item| it.name(item)),
            Filter::FirstName => first_name(self, reply),
            Filter::Page => self.each(reply, |it, index, item| {
                if index == 1 { it.run(Filter::Names, item) } else { it.copy(item) }
            }),
            Filter::Streams if reply.0.starts_with(b"%") => {
                self.each(
                    reply,
                    |it, index, item| if index % 2 == 0 { it.name(item) } else { it.copy(item) },
                )
            }
            Filter::Streams => self.each(reply, |it, _, stream| first_name(it, stream)),
            Filter::Values if reply.0.starts_with(b"*") => {
                self.each(reply, |it, _, item| it.value(item))
            }
            Filter::Values => self.value(reply),
            Filter::Length | Filter::Range(_) => match reply.item(0).bytes().and_then(Packed::read)
            {
                Some(packed) => self.part_of(filter, packed?),
                None => self.copy(reply),
            },
        }
    }

    /// Keeps a list's header, and lets `write` replace each item. Anything else is copied.
    fn each(
        &mut self,
        list: Frame,
        mut write: impl FnMut(&mut Self, usize, Frame) -> Outcome,
    ) -> Outcome {
        let items = list.items();
        self.out.extend_from_slice(&list.0[..list.0.len() - items.0.len()]);
        items.enumerate().try_for_each(|(index, item)| write(self, index, item))
    }

    fn copy(&mut self, frame: Frame) -> Outcome {
        self.out.extend_from_slice(frame.0);
        Ok(())
    }

    fn name(&mut self, frame: Frame) -> Outcome {
        let Some(name) = frame.bytes().and_then(|name| name.strip_prefix(self.prefix)) else {
            return self.copy(frame);
        };
        self.out.bulk(name);
        Ok(())
    }

    fn value(&mut self, frame: Frame) -> Outcome {
        let Some(packed) = frame.bytes().and_then(Packed::read) else { return self.copy(frame) };
        let plain = self.unpack(&packed?)?;
        self.out.bulk(plain);
        Ok(())
    }

    fn unpack(&mut self, packed: &Packed) -> Result<Vec<u8>, Error> {
        self.room = self
            .room
            .checked_sub(packed.length)
            .ok_or("ERR the uncompressed reply is larger than limits.client_output")?;
        Ok(packed.unpack()?)
    }

    fn part_of(&mut self, filter: Filter, packed: Packed) -> Outcome {
        let Filter::Range(range) = filter else {
            // The header's length counts only if the payload bears it out.
            let length = self.unpack(&packed)?.len();
            self.out.integer(length);
            return Ok(());
        };
        let ((first, last), plain) =
            (range.ok_or("ERR value is not an integer or out of range")?, self.unpack(&packed)?);
        // As in Redis: negative indexes count from the end, and both are cut to the string.
        let length = plain.len() as i64;
        let index = |given: i64| if given < 0 { (length + given).max(0) } else { given };
        let part = plain.get(index(first) as usize..(index(last).min(length - 1) + 1) as usize);
        self.out
            .bulk(part.filter(|_| !(last < 0 && first < 0 && first > last)).unwrap_or_default());
        Ok(())
    }
}
