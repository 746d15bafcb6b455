//! RESP2 and RESP3. Nothing here knows a command, and nothing builds a tree.

pub mod encode;
pub mod frame;
mod inline;
pub mod reply;
pub mod request;
#[cfg(test)]
mod tests;

/// An integer as Redis reads one: no spaces, no plus sign and no leading zeros.
pub fn parse_integer(text: &[u8]) -> Option<i64> {
    match text {
        [b'0'] => Some(0),
        [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..] => str::from_utf8(text).ok()?.parse().ok(),
        _ => None,
    }
}

enum Header {
    /// The number, and where the line ends.
    Whole(i64, usize),
    Partial,
    Bad,
}

/// Reads the number and CRLF that follow a type byte. It is as strict as Redis, since a request
/// that Redis read differently would put a shared link out of step.
#[inline(always)]
fn header(input: &[u8], start: usize) -> Header {
    let digit = |byte: u8| i64::from(byte - b'0');
    // Most are this short, and need no loop.
    match *input.get(start..).unwrap_or_default() {
        [a @ b'0'..=b'9', b'\r', b'\n', ..] => Header::Whole(digit(a), start + 3),
        [a @ b'1'..=b'9', b @ b'0'..=b'9', b'\r', b'\n', ..] => {
            Header::Whole(digit(a) * 10 + digit(b), start + 4)
        }
        _ => any_header(input, start),
    }
}

#[inline(always)]
fn any_header(input: &[u8], start: usize) -> Header {
    const MAX_DIGITS: usize = 18;
    let negative = input.get(start) == Some(&b'-');
    let first = start + usize::from(negative);
    let (mut at, mut number) = (first, 0);
    loop {
        match input.get(at) {
            Some(digit @ b'0'..=b'9') if at - first < MAX_DIGITS => {
                number = number * 10 + i64::from(digit - b'0');
                at += 1;
            }
            Some(b'\r') if at > first => break,
            Some(_) => return Header::Bad,
            None => return Header::Partial,
        }
    }
    match input.get(at + 1) {
        _ if input[first] == b'0' && (at > first + 1 || negative) => Header::Bad,
        Some(b'\n') => Header::Whole(if negative { -number } else { number }, at + 2),
        Some(_) => Header::Bad,
        None => Header::Partial,
    }
}
