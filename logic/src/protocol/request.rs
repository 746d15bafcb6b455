//! Finds the end of a request and the spans of its arguments.

use std::fmt;

use super::{Header, header, inline, parse_integer};

/// As in Redis.
const MAX_INLINE_BYTES: usize = 64 << 10;
const MAX_ARGUMENT_BYTES: usize = 512 << 20;

#[derive(Clone, Copy)]
pub struct RequestLimits {
    /// At most `u32::MAX`.
    pub bytes: usize,
    pub arguments: usize,
}

impl RequestLimits {
    pub const NONE: Self = Self { bytes: u32::MAX as usize, arguments: usize::MAX };
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum ProtocolError {
    BadCount,
    BadLength,
    NotBulk(u8),
    NoLineEnd,
    TooLarge,
    InlineTooLarge,
    UnbalancedQuotes,
}

impl fmt::Display for ProtocolError {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("ERR Protocol error: ")?;
        match self {
            Self::BadCount => f.write_str("invalid multibulk length"),
            Self::BadLength => f.write_str("invalid bulk length"),
            Self::NotBulk(byte) => write!(f, "expected '$', got '{}'", byte.escape_ascii()),
            Self::NoLineEnd => f.write_str("invalid CRLF in request"),
            Self::TooLarge => f.write_str("the request is larger than limits.request_size, or, before login, limits.login_size"),
            Self::InlineTooLarge => f.write_str("too big inline request"),
            Self::UnbalancedQuotes => f.write_str("unbalanced quotes in request"),
        }
    }
}

/// How much of an unfinished request has been checked, so that input in many small pieces costs
/// no more than in one. Losing it only means scanning again.
#[derive(Clone, Copy, Default)]
pub struct Progress {
    offset: usize,
    arguments_left: usize,
}

impl Progress {
    #[inline]
    pub fn has_begun(&self) -> bool {
        self.offset > 0
    }
}

/// The start of a request in array form: its count and the command's name.
pub struct Head<'a> {
    pub bytes: &'a [u8],
    pub name: &'a [u8],
    /// Counts the name too.
    pub words: usize,
}

impl<'a> Head<'a> {
    #[inline(always)]
    pub fn of(input: &'a [u8]) -> Option<Self> {
        let (b'*', Header::Whole(words @ 1.., at)) = (input.first()?, header(input, 1)) else {
            return None;
        };
        let (b'$', Header::Whole(length @ 0.., start)) = (input.get(at)?, header(input, at + 1))
        else {
            return None;
        };
        let bytes = input.get(..start + length as usize + 2)?;
        Some(Self { bytes, name: bytes[start..].strip_suffix(b"\r\n")?, words: words as usize })
    }
}

#[derive(Clone, Copy)]
struct Span {
    start: u32,
    end: u32,
}

/// A whole request, always in array form. It may have no arguments at all.
#[derive(Clone, Copy)]
pub struct Request<'a> {
    pub bytes: &'a [u8],
    spans: &'a [Span],
}

impl<'a> Request<'a> {
    /// Counts the command's name too.
    #[inline]
    pub fn len(&self) -> usize {
        self.spans.len()
    }

    /// Empty if there is no such argument.
    #[inline]
    pub fn arg(&self, index: usize) -> &'a [u8] {
        self.spans
            .get(index)
            .map_or(&[], |span| &self.bytes[span.start as usize..span.end as usize])
    }

    pub fn args_from(&self, first: usize) -> impl ExactSizeIterator<Item = &'a [u8]> + use<'a> {
        let request = *self;
        (first.min(self.len())..self.len()).map(move |index| request.arg(index))
    }

    /// Redis reads an option only as far as a zero byte. An option that it sees and the proxy does
    /// not, such as `STORE\0`, would name a key that is neither checked nor prefixed.
    pub fn arg_is(&self, index: usize, word: &str) -> bool {
        self.arg(index).split_at_checked(word.len()).is_some_and(|(start, rest)| {
            matches!(rest, [] | [0, ..]) && start.eq_ignore_ascii_case(word.as_bytes())
        })
    }

    pub fn integer(&self, index: usize) -> Option<i64> {
        parse_integer(self.arg(index))
    }

    /// The encoded count and name. The request must have a name.
    #[inline]
    pub fn head(&self) -> &'a [u8] {
        &self.bytes[..self.spans[0].end as usize + 2]
    }

    /// The encoded form of `count` arguments from `first` on, ready to go into another request.
    /// `first` is not the command's name.
    #[inline]
    pub fn encoded(&self, first: usize, count: usize) -> &'a [u8] {
        let end_of = |index: usize| self.spans[index].end as usize + 2;
        &self.bytes[end_of(first - 1)..end_of(first + count - 1)]
    }
}

/// Scratch space, shared by all clients of a worker.
#[derive(Default)]
pub struct RequestScanner {
    spans: Vec<Span>,
    converted: Vec<u8>,
}

impl RequestScanner {
    /// The request at the start of `input` and the bytes that it took, or `None` if it is
    /// unfinished. Until it is finished, `input` must only grow from call to call.
    #[inline]
    pub fn scan<'a>(
        &'a mut self,
        input: &'a [u8],
        progress: &mut Progress,
        limits: RequestLimits,
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        match input.first() {
            None => return Ok(None),
            Some(b'*') => {}
            Some(_) => return self.scan_inline(input, progress, limits),
        }
        if progress.has_begun() && scan_array(input, progress, limits, |_| {})?.is_none() {
            return Ok(None);
        }
        self.spans.clear();
        let end = scan_array(input, progress, limits, |span| self.spans.push(span))?;
        Ok(end.map(|end| (Request { bytes: &input[..end], spans: &self.spans }, end)))
    }

    /// Like `scan`, for input that starts with `head`. With `None`, `scan` can tell why.
    #[inline(always)]
    pub fn scan_after<'a>(
        &'a mut self,
        head: &Head,
        input: &'a [u8],
        progress: &mut Progress,
        limits: RequestLimits,
    ) -> Option<Request<'a>> {
        if head.words > limits.arguments || head.bytes.len() > limits.bytes {
            return None;
        }
        let end = head.bytes.len() as u32 - 2;
        self.spans.clear();
        self.spans.push(Span { start: end - head.name.len() as u32, end });
        *progress = Progress { offset: head.bytes.len(), arguments_left: head.words - 1 };
        let end = scan_array(input, progress, limits, |span| self.spans.push(span)).ok()??;
        Some(Request { bytes: &input[..end], spans: &self.spans })
    }

    /// For bytes that the proxy has already checked or wrote itself.
    pub fn scan_trusted<'a>(&'a mut self, input: &'a [u8]) -> Option<Request<'a>> {
        let scanned = self.scan(input, &mut Progress::default(), RequestLimits::NONE);
        scanned.ok().flatten().map(|(request, _)| request)
    }

    #[cold]
    fn scan_inline<'a>(
        &'a mut self,
        input: &[u8],
        progress: &mut Progress,
        limits: RequestLimits,
    ) -> Result<Option<(Request<'a>, usize)>, ProtocolError> {
        let window = &input[..input.len().min(MAX_INLINE_BYTES)];
        let from = progress.offset.min(window.len());
        let Some(line_end) = memchr::memchr(b'\n', &window[from..]).map(|at| from + at) else {
            progress.offset = window.len();
            let full = window.len() == MAX_INLINE_BYTES;
            return if full { Err(ProtocolError::InlineTooLarge) } else { Ok(None) };
        };
        *progress = Progress::default();
        self.converted = inline::to_array(&input[..line_end])?;
        self.spans.clear();
        scan_array(&self.converted, progress, limits, |span| self.spans.push(span))?;
        Ok(Some((Request { bytes: &self.converted, spans: &self.spans }, line_end + 1)))
    }

    /// Gives back the memory that a huge request needed.
    pub fn shrink(&mut self) {
        self.spans.clear();
        self.spans.shrink_to(4096);
    }
}

#[inline(always)]
fn scan_array(
    input: &[u8],
    progress: &mut Progress,
    limits: RequestLimits,
    mut found: impl FnMut(Span),
) -> Result<Option<usize>, ProtocolError> {
    let Progress { offset: mut at, arguments_left: mut left } = std::mem::take(progress);
    if at == 0 {
        (left, at) = match header(input, 1) {
            Header::Whole(count, next) if count.max(0) as usize <= limits.arguments => {
                (count.max(0) as usize, next)
            }
            Header::Partial => return Ok(None),
            _ => return Err(ProtocolError::BadCount),
        };
    }
    while left > 0 {
        let (length, start) = match input.get(at) {
            Some(b'$') => match header(input, at + 1) {
                Header::Whole(length, start) if length as usize <= MAX_ARGUMENT_BYTES => {
                    (length as usize, start)
                }
                Header::Partial => break,
                _ => return Err(ProtocolError::BadLength),
            },
            Some(&other) => return Err(ProtocolError::NotBulk(other)),
            None => break,
        };
        let end = start + length;
        if end + 2 > limits.bytes {
            return Err(ProtocolError::TooLarge);
        }
        match input.get(end..end + 2) {
            Some(b"\r\n") => found(Span { start: start as u32, end: end as u32 }),
            Some(_) => return Err(ProtocolError::NoLineEnd),
            None => break,
        }
        (at, left) = (end + 2, left - 1);
    }
    if left > 0 {
        *progress = Progress { offset: at, arguments_left: left };
    }
    Ok((left == 0).then_some(at))
}
