//! A request's head. Whatever two servers could read differently is refused, since one in front
//! of the proxy may have put several users' requests on the connection.

use super::response::{Failure, Status};
use crate::clients::exchange::Framing;

const MAX_HEADERS: usize = 128;

pub struct Head<'a> {
    pub method: &'a str,
    /// The path and query.
    pub target: &'a str,
    /// HTTP/1.0
    pub old: bool,
    /// The client wants the connection closed afterwards.
    pub last: bool,
    pub framing: Framing,
    pub expects_continue: bool,
    pub host: Option<&'a [u8]>,
    pub authorization: Option<&'a [u8]>,
    /// A browser sent it on behalf of a page.
    pub from_page: bool,
    pub encoding: Option<&'a [u8]>,
    pub response_format: Option<&'a [u8]>,
}

/// The length of the head at the start of `input`, once it is whole. Only what lies beyond
/// `scanned` is looked at, so input in many small pieces costs no more than in one.
pub fn find_end(input: &[u8], scanned: usize, most: usize) -> Result<Option<usize>, Failure> {
    let window = &input[..input.len().min(most)];
    let from = scanned.min(window.len());
    for at in memchr::memchr_iter(b'\n', &window[from..]).map(|at| from + at) {
        match window[..at] {
            [.., b'\n', b'\r'] => return Ok(Some(at + 1)),
            [.., b'\r'] => {}
            _ => return Err(Failure::bad("a line of the request does not end with CRLF")),
        }
    }
    // A client of another protocol may never send an empty line, and would wait for its answer.
    if scanned == 0 {
        let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
        httparse::Request::new(&mut headers).parse(window).map_err(unreadable)?;
    }
    if window.len() < most {
        return Ok(None);
    }
    let (status, part) = match memchr::memchr(b'\n', window) {
        Some(_) => (Status::HEAD_TOO_LARGE, "head"),
        None => (Status::TARGET_TOO_LONG, "path"),
    };
    let cause = format!("ERR the request's {part} is larger than http.head_size, {most} bytes");
    Err(Failure::new(status, cause))
}

fn unreadable(error: httparse::Error) -> Failure {
    match error {
        httparse::Error::TooManyHeaders => Failure::new(
            Status::HEAD_TOO_LARGE,
            format!("ERR the request has more than {MAX_HEADERS} headers"),
        ),
        error => Failure::bad(format!("this listener speaks HTTP/1.1 and HTTP/1.0: {error}")),
    }
}

struct Headers<'h, 'a>(&'h [httparse::Header<'a>]);

impl<'a> Headers<'_, 'a> {
    fn all(&self, name: &str) -> impl Iterator<Item = &'a [u8]> {
        let named = self.0.iter().filter(move |header| header.name.eq_ignore_ascii_case(name));
        named.map(|header| header.value.trim_ascii())
    }

    fn only(&self, name: &str) -> Result<Option<&'a [u8]>, Failure> {
        let mut values = self.all(name);
        match (values.next(), values.next()) {
            (value, None) => Ok(value),
            _ => Err(Failure::bad(format!("the request has more than one {name} header"))),
        }
    }

    fn connection_has(&self, option: &str) -> bool {
        let mut options = self.all("Connection").flat_map(|it| it.split(|&byte| byte == b','));
        options.any(|it| is(it.trim_ascii(), option))
    }
}

pub fn is(value: &[u8], word: &str) -> bool {
    value.eq_ignore_ascii_case(word.as_bytes())
}

pub fn parse(bytes: &[u8]) -> Result<Head<'_>, Failure> {
    let mut headers = [httparse::EMPTY_HEADER; MAX_HEADERS];
    let mut request = httparse::Request::new(&mut headers);
    let whole =
        request.parse(bytes).map_err(unreadable)? == httparse::Status::Complete(bytes.len());
    let (true, Some(method), Some(target)) = (whole, request.method, request.path) else {
        return Err(Failure::bad("the request has no request line"));
    };
    let (old, headers) = (request.version == Some(0), Headers(request.headers));

    let host = headers.only("Host")?;
    if host.is_none() && !old {
        return Err(Failure::bad("the request has no Host header"));
    }
    let (authority, target) = split_target(target)?;
    if headers.all("Content-Encoding").any(|coding| !is(coding, "identity")) {
        let cause = "ERR a body must be sent as it is, with no Content-Encoding";
        return Err(Failure::new(Status::UNSUPPORTED_MEDIA, cause));
    }
    let expectation = headers.only("Expect")?.filter(|_| !old);
    if expectation.is_some_and(|it| !is(it, "100-continue")) {
        return Err(Failure::new(Status::EXPECTATION_FAILED, "ERR Expect must be 100-continue"));
    }
    Ok(Head {
        method,
        target,
        old,
        last: headers.connection_has("close") || (old && !headers.connection_has("keep-alive")),
        framing: framing(&headers, old)?,
        expects_continue: expectation.is_some(),
        host: authority.map(str::as_bytes).or(host),
        authorization: headers.only("Authorization")?,
        // Node's fetch sends Sec-Fetch-Mode, but neither of these.
        from_page: headers.all("Origin").next().is_some()
            || headers.all("Sec-Fetch-Site").any(|site| site != b"none"),
        encoding: headers.only("Upstash-Encoding")?,
        response_format: headers.only("Upstash-Response-Format")?,
    })
}

/// A client that takes the listener for a forward proxy sends the whole URL.
fn split_target(target: &str) -> Result<(Option<&str>, &str), Failure> {
    if target.contains('#') {
        return Err(Failure::bad("a # in a path or query must be written %23"));
    }
    if target.starts_with('/') {
        return Ok((None, target));
    }
    let is_web = |scheme: &str| is(scheme.as_bytes(), "http") || is(scheme.as_bytes(), "https");
    let (_, rest) = (target.split_once("://").filter(|(scheme, _)| is_web(scheme)))
        .ok_or_else(|| Failure::bad("the request's path does not start with /"))?;
    let (authority, target) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    Ok((Some(authority), target))
}

fn framing(headers: &Headers, old: bool) -> Result<Framing, Failure> {
    match (headers.only("Content-Length")?, headers.only("Transfer-Encoding")?) {
        (None, None) => Ok(Framing::Rest(0)),
        (Some(digits), None) => number(digits, 10)
            .map(Framing::Rest)
            .ok_or_else(|| Failure::bad("Content-Length is not a number")),
        (Some(_), Some(_)) => {
            Err(Failure::bad("the request has both Content-Length and Transfer-Encoding"))
        }
        (None, Some(_)) if old => Err(Failure::bad("HTTP/1.0 has no Transfer-Encoding")),
        (None, Some(coding)) if is(coding, "chunked") => Ok(Framing::ChunkSize),
        (None, Some(_)) => Err(Failure::bad("Transfer-Encoding must be chunked")),
    }
}

/// Digits and nothing else. A number that is too large becomes the largest.
pub fn number(digits: &[u8], radix: u32) -> Option<usize> {
    digits.first()?;
    digits.iter().try_fold(0_usize, |sum, &digit| {
        let digit = char::from(digit).to_digit(radix)?;
        Some(sum.saturating_mul(radix as usize).saturating_add(digit as usize))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_has_been_scanned_is_not_looked_at_again() {
        let input = b"GET / HTTP/1.1\nHost: a\r\n\r\n";
        assert!(find_end(input, 0, 1024).is_err());
        assert_eq!(find_end(input, 15, 1024).unwrap(), Some(input.len()));
    }

    proptest::proptest! {
        #![proptest_config(proptest::test_runner::Config {
            rng_seed: proptest::test_runner::RngSeed::Fixed(7),
            failure_persistence: None,
            ..Default::default()
        })]

        #[test]
        fn a_damaged_head_is_refused_or_keeps_its_length(at in 0..60_usize, byte: u8) {
            let mut input = b"POST http://a/b?c HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nab".to_vec();
            input[at] = byte;
            if let Ok(Some(length)) = find_end(&input, 0, 1024) && parse(&input[..length]).is_ok() {
                assert_eq!(length, input.len() - 2);
            }
        }
    }
}
