//! Makes a response from RESP2 replies.

use std::io::{self, ErrorKind, Write};

use base64::prelude::BASE64_STANDARD;
use base64::write::EncoderWriter;

use super::head::{Head, is};
use super::response::{Failure, JSON, Response, Status};
use crate::clients::exchange::{Format, Route};
use crate::protocol::encode::OK;
use crate::protocol::frame::{Frame, Items};
use crate::protocol::parse_integer;

pub const TOO_LARGE: &str =
    "UNCERTAIN the response is larger than limits.client_output; commands have run";
const ABORTED_BECAUSE: &[u8] = b"EXECABORT Transaction discarded because of: ";

pub fn format(head: &Head, route: Route) -> Result<Format, Failure> {
    let resp2 = match head.response_format {
        Some(format) if is(format, "resp2") => true,
        Some(format) if !is(format, "json") => {
            return Err(Failure::bad("Upstash-Response-Format must be json or resp2"));
        }
        _ => false,
    };
    match head.encoding {
        Some(encoding) if !is(encoding, "base64") => {
            Err(Failure::bad("Upstash-Encoding must be base64"))
        }
        Some(_) if resp2 => Err(Failure::bad("Upstash-Encoding is for JSON, not for resp2")),
        Some(_) => Ok(Format::Base64),
        None if resp2 && route != Route::Transaction => Ok(Format::Resp2),
        None => Ok(Format::Json),
    }
}

pub fn response(replies: &[u8], route: Route, format: Format, most_bytes: usize) -> Response {
    let status = match route {
        Route::Root | Route::Path => Frame(replies).error().map_or(Status::OK, Status::of_error),
        Route::Pipeline | Route::Transaction => Status::OK,
    };
    if format == Format::Resp2 {
        return Response::new(status, "application/octet-stream", replies.into());
    }
    let mut json = Json { out: Vec::new(), most_bytes, base64: format == Format::Base64 };
    let written = match route {
        Route::Root | Route::Path => json.outcome(Frame(replies)),
        Route::Pipeline => json.outcomes(Items(replies)),
        Route::Transaction => match committed(replies) {
            Ok(results) => json.outcomes(results),
            Err(failure) => return failure.into(),
        },
    };
    match written.map_err(|error| error.kind()) {
        Ok(()) => Response::new(status, JSON, json.out),
        Err(ErrorKind::FileTooLarge) => Failure::new(Status::BAD_GATEWAY, TOO_LARGE).into(),
        Err(_) => Failure::new(Status::BAD_GATEWAY, "UNCERTAIN a reply is not RESP2").into(),
    }
}

/// The results in the reply to EXEC. Its own error would not say which refusal spoiled it.
fn committed(replies: &[u8]) -> Result<Items<'_>, Failure> {
    let mut replies = Items(replies).peekable();
    while let Some(reply) = replies.next() {
        match (reply.error(), replies.peek()) {
            (None, Some(_)) => {}
            (None, None) if !reply.0.starts_with(b"*-") => return Ok(reply.items()),
            (None, None) => break,
            (Some(error), None) => {
                let cause = error.strip_prefix(ABORTED_BECAUSE).unwrap_or(error);
                return Err(Failure::new(Status::of_error(cause), String::from_utf8_lossy(error)));
            }
            (Some(cause), Some(_)) => {
                let error = [ABORTED_BECAUSE, cause].concat();
                return Err(Failure::new(Status::of_error(cause), String::from_utf8_lossy(&error)));
            }
        }
    }
    Err(Failure::new(Status::UNAVAILABLE, "UNAVAILABLE the transaction did not run"))
}

/// Escapes can make a value six times as long, hence the limit.
struct Json {
    out: Vec<u8>,
    most_bytes: usize,
    base64: bool,
}

impl Write for Json {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.out.len() + bytes.len() > self.most_bytes {
            return Err(ErrorKind::FileTooLarge.into());
        }
        self.out.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Json {
    fn outcomes(&mut self, replies: Items) -> io::Result<()> {
        self.write_all(b"[")?;
        for (index, reply) in replies.enumerate() {
            self.write_all(if index > 0 { b"," } else { b"" })?;
            self.outcome(reply)?;
        }
        self.write_all(b"]")
    }

    fn outcome(&mut self, reply: Frame) -> io::Result<()> {
        match reply.0 {
            // The one string that is never in base64. Within an array, clients do decode it.
            OK => self.write_all(br#"{"result":"OK"}"#),
            [b'-', ..] => self.value(reply.0),
            _ => {
                self.write_all(br#"{"result":"#)?;
                self.value(reply.0)?;
                self.write_all(b"}")
            }
        }
    }

    /// In one pass and with no recursion, since a script can nest arrays to any depth.
    fn value(&mut self, mut resp: &[u8]) -> io::Result<()> {
        let mut items_left = Vec::new();
        loop {
            let line_end = memchr::memchr(b'\n', resp).ok_or(ErrorKind::InvalidData)?;
            let Some([kind, line @ .., b'\r', b'\n']) = resp.split_off(..=line_end) else {
                return Err(ErrorKind::InvalidData.into());
            };
            match (kind, parse_integer(line)) {
                (b'+', _) => self.string(line)?,
                (b'-', _) => {
                    self.write_all(br#"{"error":"#)?;
                    self.text(line)?;
                    self.write_all(b"}")?;
                }
                (b':', Some(_)) => self.write_all(line)?,
                (b'$' | b'*', Some(..0)) => self.write_all(b"null")?,
                (b'$', Some(length)) => {
                    let length = length as usize;
                    let bulk = resp.split_off(..length + 2).ok_or(ErrorKind::InvalidData)?;
                    self.string(&bulk[..length])?;
                }
                (b'*', Some(0)) => self.write_all(b"[]")?,
                (b'*', Some(count)) => {
                    items_left.push(count);
                    self.write_all(b"[")?;
                    continue;
                }
                _ => return Err(ErrorKind::InvalidData.into()),
            }
            while items_left.pop_if(|left| *left == 1).is_some() {
                self.write_all(b"]")?;
            }
            let Some(left) = items_left.last_mut() else { return Ok(()) };
            *left -= 1;
            self.write_all(b",")?;
        }
    }

    fn string(&mut self, bytes: &[u8]) -> io::Result<()> {
        if !self.base64 {
            return self.text(bytes);
        }
        self.write_all(b"\"")?;
        let mut encoder = EncoderWriter::new(&mut *self, &BASE64_STANDARD);
        encoder.write_all(bytes)?;
        encoder.finish()?.write_all(b"\"")
    }

    fn text(&mut self, bytes: &[u8]) -> io::Result<()> {
        Ok(serde_json::to_writer(self, &String::from_utf8_lossy(bytes))?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn arrays_nest_to_any_depth() {
        let depth = 200_000;
        let reply = "*1\r\n".repeat(depth) + ":7\r\n";
        let json = response(reply.as_bytes(), Route::Root, Format::Json, 1 << 20).body;
        let wanted = format!(r#"{{"result":{}7{}}}"#, "[".repeat(depth), "]".repeat(depth));
        assert!(json == wanted.as_bytes());
    }

    #[test]
    fn a_reply_that_is_not_resp2_is_an_error() {
        for reply in ["", "_\r\n", ":x\r\n", "$9\r\nab\r\n", "*2\r\n:1\r\n"] {
            let status = response(reply.as_bytes(), Route::Root, Format::Json, 1 << 20).status;
            assert_eq!(status, Status::BAD_GATEWAY, "{reply:?}");
        }
    }
}
