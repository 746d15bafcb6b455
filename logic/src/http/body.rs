//! A request's body, of a stated length or in chunks.

use super::head::number;
use super::response::{Failure, Status};
use crate::clients::exchange::Framing;

/// For a chunk's size with its extensions, and for a trailer.
const MAX_LINE_BYTES: usize = 1 << 10;
const MAX_TRAILER_BYTES: usize = 16 << 10;

pub fn check_length(length: usize, most: usize) -> Result<(), Failure> {
    if length <= most {
        return Ok(());
    }
    let cause = format!("ERR the request's body is larger than http.body_size, {most} bytes");
    Err(Failure::new(Status::TOO_LARGE, cause))
}

/// Consumes what it can of `input`, and returns whether the body is whole. `keep` gets each piece
/// of the content, and how many bytes are announced from that piece's start.
pub fn read(
    framing: &mut Framing,
    input: &mut &[u8],
    mut keep: impl FnMut(&[u8], usize) -> Result<(), Failure>,
) -> Result<bool, Failure> {
    loop {
        match framing {
            Framing::Rest(0) => return Ok(true),
            Framing::Rest(left @ 1..) | Framing::Chunk(left @ 1..) => {
                let (piece, rest) = input.split_at(input.len().min(*left));
                keep(piece, *left)?;
                (*left, *input) = (*left - piece.len(), rest);
                if *left > 0 {
                    return Ok(false);
                }
            }
            Framing::Chunk(0) => match *input {
                [b'\r', b'\n', rest @ ..] => (*framing, *input) = (Framing::ChunkSize, rest),
                [] | [b'\r'] => return Ok(false),
                _ => return Err(Failure::bad("a chunk is longer than its size says")),
            },
            Framing::ChunkSize => {
                let Some(line) = take_line(input)? else { return Ok(false) };
                let digits = match memchr::memchr(b';', line) {
                    Some(extensions) => line[..extensions].trim_ascii_end(),
                    None => line,
                };
                *framing = match number(digits, 16) {
                    None => return Err(Failure::bad("a chunk's size is not a hexadecimal number")),
                    Some(0) => Framing::Trailers(0),
                    Some(size) => Framing::Chunk(size),
                };
            }
            Framing::Trailers(passed) => match take_line(input)? {
                None => return Ok(false),
                Some([]) => return Ok(true),
                Some(line) => {
                    let field = [line, b"\r\n\r\n"].concat();
                    httparse::parse_headers(&field, &mut [httparse::EMPTY_HEADER])
                        .map_err(|error| Failure::bad(format!("a trailer has an {error}")))?;
                    *passed += line.len() + 2;
                    if *passed > MAX_TRAILER_BYTES {
                        let cause = format!("ERR the trailers are over {MAX_TRAILER_BYTES} bytes");
                        return Err(Failure::new(Status::HEAD_TOO_LARGE, cause));
                    }
                }
            },
        }
    }
}

fn take_line<'a>(input: &mut &'a [u8]) -> Result<Option<&'a [u8]>, Failure> {
    let window = &input[..input.len().min(MAX_LINE_BYTES)];
    let Some(end) = memchr::memchr(b'\n', window) else {
        if window.len() < MAX_LINE_BYTES {
            return Ok(None);
        }
        return Err(Failure::bad(format!("a chunk's line is over {MAX_LINE_BYTES} bytes")));
    };
    let is_text = |line: &&[u8]| line.iter().all(|&byte| byte == b'\t' || !byte.is_ascii_control());
    let line = (window[..end].strip_suffix(b"\r").filter(is_text)).ok_or_else(|| {
        Failure::bad("a chunk's line has a control character, or does not end with CRLF")
    })?;
    *input = &input[end + 1..];
    Ok(Some(line))
}
