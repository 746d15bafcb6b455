//! Replies to and from bytes.

use crate::{Error, Reply, Result};

/// Reading is recursive, and a script can nest its reply as deeply as it likes.
const MAX_DEPTH: usize = 128;

pub fn header(out: &mut Vec<u8>, kind: u8, number: impl itoa::Integer) {
    out.push(kind);
    out.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
    out.extend_from_slice(b"\r\n");
}

pub fn bulk(out: &mut Vec<u8>, bytes: &[u8]) {
    header(out, b'$', bytes.len());
    out.extend_from_slice(bytes);
    out.extend_from_slice(b"\r\n");
}

/// Line breaks become spaces, so that text from a client cannot forge a second reply.
fn line(out: &mut Vec<u8>, kind: u8, text: &str) {
    out.push(kind);
    out.extend(text.bytes().map(|byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte }));
    out.extend_from_slice(b"\r\n");
}

pub fn write(out: &mut Vec<u8>, reply: &Reply, resp3: bool) {
    let pick = |new: u8, old: u8| if resp3 { new } else { old };
    let number = |out: &mut Vec<u8>, kind, text: &str| {
        if resp3 { line(out, kind, text) } else { bulk(out, text.as_bytes()) }
    };
    match reply {
        Reply::Nil | Reply::NilArray if resp3 => line(out, b'_', ""),
        Reply::Nil => header(out, b'$', -1),
        Reply::NilArray => header(out, b'*', -1),
        Reply::Status(text) => line(out, b'+', text),
        Reply::Error(error) => line(out, b'-', &error.0),
        Reply::Integer(number) => header(out, b':', *number),
        Reply::Bulk(bytes) => bulk(out, bytes),
        Reply::Array(items) | Reply::Set(items) => {
            let kind = if matches!(reply, Reply::Set(_)) { pick(b'~', b'*') } else { b'*' };
            header(out, kind, items.len());
            items.iter().for_each(|item| write(out, item, resp3));
        }
        Reply::Map(pairs) => {
            header(out, pick(b'%', b'*'), pairs.len() * if resp3 { 1 } else { 2 });
            pairs.iter().flat_map(|(a, b)| [a, b]).for_each(|item| write(out, item, resp3));
        }
        Reply::Double(value) if value.is_nan() => number(out, b',', "nan"),
        Reply::Double(value)
            if value.is_finite() && *value != 0.0 && !(1e-5..1e17).contains(&value.abs()) =>
        {
            number(out, b',', &format!("{value:e}"))
        }
        Reply::Double(value) => number(out, b',', &value.to_string()),
        Reply::BigNumber(digits) => number(out, b'(', digits),
        Reply::Boolean(value) if resp3 => line(out, b'#', if *value { "t" } else { "f" }),
        Reply::Boolean(value) => header(out, b':', u8::from(*value)),
        Reply::Verbatim(text) if resp3 => {
            header(out, b'=', text.len() + 4);
            out.extend_from_slice(format!("txt:{text}\r\n").as_bytes());
        }
        Reply::Verbatim(text) => bulk(out, text.as_bytes()),
    }
}

/// Reads RESP2 values until the input ends.
pub fn read_all(mut input: &[u8]) -> Result<Vec<Reply>> {
    let mut replies = Vec::new();
    while !input.is_empty() {
        let unreadable = "a reply from Redis is malformed, or nested more than 128 deep";
        replies.push(read(&mut input, MAX_DEPTH).ok_or(unreadable)?);
    }
    Ok(replies)
}

fn read(input: &mut &[u8], depth_left: usize) -> Option<Reply> {
    let end = input.windows(2).position(|pair| pair == b"\r\n")?;
    let (&kind, text) = input.split_off(..end + 2)?[..end].split_first()?;
    let text = String::from_utf8_lossy(text);
    Some(match (kind, &*text) {
        (b'+', _) => Reply::Status(text.into()),
        (b'-', _) => Reply::Error(Error(text.into())),
        (b':', _) => Reply::Integer(text.parse().ok()?),
        (b'$', "-1") => Reply::Nil,
        (b'*', "-1") => Reply::NilArray,
        (b'$', _) => {
            let length: usize = text.parse().ok()?;
            Reply::Bulk(input.split_off(..length.checked_add(2)?)?[..length].into())
        }
        (b'*', _) => {
            let (count, depth_left) = (text.parse::<usize>().ok()?, depth_left.checked_sub(1)?);
            Reply::Array((0..count).map(|_| read(input, depth_left)).collect::<Option<_>>()?)
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_written_in_resp2_reads_back() {
        let items = [Reply::Nil, Reply::NilArray, Reply::ok(), (-7).into(), "a\r\nb".into()];
        let reply = Reply::Array(vec![items.into_iter().collect(), Error::from("no").into()]);
        let mut bytes = Vec::new();
        write(&mut bytes, &reply, false);
        assert_eq!(read_all(&bytes), Ok(vec![reply]));
        assert!((1..bytes.len()).all(|cut| read_all(&bytes[..cut]).is_err()));
    }

    #[test]
    fn doubles_stay_short() {
        let mut bytes = Vec::new();
        [1e300, -2.5e-9, 0.0, 12.5, f64::NEG_INFINITY]
            .iter()
            .for_each(|&it| write(&mut bytes, &it.into(), true));
        assert_eq!(bytes, b",1e300\r\n,-2.5e-9\r\n,0\r\n,12.5\r\n,-inf\r\n");
    }

    #[test]
    fn nesting_is_bounded() {
        let nested = |depth: usize| read_all(("*1\r\n".repeat(depth) + ":1\r\n").as_bytes());
        assert!(nested(128).is_ok() && nested(100_000).is_err());
    }
}
