//! Turns a request's path and body into commands in RESP. All of it is checked before any runs.

use std::fmt;

use serde::de::{DeserializeSeed, Deserializer, Error, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::head::number;
use super::response::{Failure, Status};
use crate::clients::exchange::Route;
use crate::protocol::encode::Encode;
use crate::protocol::request::RequestLimits;

#[derive(Clone, Copy)]
pub struct Limits {
    pub commands: usize,
    pub each: RequestLimits,
}

pub fn route(target: &str) -> Route {
    match target.split('?').next().unwrap_or_default() {
        "" | "/" => Route::Root,
        "/pipeline" | "/pipeline/" => Route::Pipeline,
        "/multi-exec" | "/multi-exec/" => Route::Transaction,
        _ => Route::Path,
    }
}

/// A transaction comes between MULTI and EXEC.
pub fn parse(route: Route, target: &[u8], body: &[u8], limits: Limits) -> Result<Vec<u8>, Failure> {
    let (path, query) = split_at_byte(target, b'?');
    let mut writer = Writer { limits, out: Vec::new(), words: Vec::new(), count: 0, failure: None };
    match route {
        Route::Path => writer.write_path(path, query, body)?,
        _ if !query.is_empty() => return Err(Failure::bad("this path takes no query")),
        Route::Root => writer.write_json(body, false)?,
        Route::Pipeline => writer.write_json(body, true)?,
        Route::Transaction => {
            writer.out.command(&["MULTI"]);
            writer.write_json(body, true)?;
            writer.out.command(&["EXEC"]);
        }
    }
    Ok(writer.out)
}

fn split_at_byte(text: &[u8], byte: u8) -> (&[u8], &[u8]) {
    memchr::memchr(byte, text).map_or((text, &[]), |at| (&text[..at], &text[at + 1..]))
}

/// `plus` is what a plus sign stands for.
fn unescape(mut text: &[u8], plus: u8) -> Result<Vec<u8>, Failure> {
    let mut plain = Vec::with_capacity(text.len());
    while let Some(&byte) = text.split_off_first() {
        plain.push(match byte {
            b'+' => plus,
            b'%' => (text.split_off(..2).and_then(|digits| number(digits, 16)))
                .ok_or_else(|| Failure::bad("a % in a path or query must be written %25"))?
                as u8,
            _ => byte,
        });
    }
    Ok(plain)
}

struct Writer {
    limits: Limits,
    out: Vec<u8>,
    /// Of the command at hand, whose count has to come first.
    words: Vec<u8>,
    count: usize,
    /// Serde's errors have no room for a status.
    failure: Option<Failure>,
}

impl Writer {
    fn word(&mut self, word: &[u8]) -> Result<(), Failure> {
        self.count += 1;
        if self.count > self.limits.each.arguments {
            return Err(too_large("a command has more words than limits.arguments"));
        }
        self.words.bulk(word);
        Ok(())
    }

    fn end_command(&mut self) -> Result<(), Failure> {
        if self.count == 0 {
            return Err(Failure::bad("a command is empty"));
        }
        let start = self.out.len();
        self.out.array(std::mem::take(&mut self.count)).append(&mut self.words);
        if self.out.len() - start > self.limits.each.bytes {
            return Err(too_large("a command is larger than limits.request_size"));
        }
        Ok(())
    }

    fn write_path(&mut self, path: &[u8], query: &[u8], body: &[u8]) -> Result<(), Failure> {
        for segment in path.split(|&byte| byte == b'/').skip(1) {
            self.word(&unescape(segment, b'+')?)?;
        }
        if !body.is_empty() {
            self.word(body)?;
        }
        for pair in query.split(|&byte| byte == b'&').filter(|pair| !pair.is_empty()) {
            let (name, value) = split_at_byte(pair, b'=');
            let name = unescape(name, b' ')?;
            // As an argument it could be stored, or quoted in an error.
            if name == b"_token" {
                return Err(Failure::bad("the token goes in the Authorization header only"));
            }
            self.word(&name)?;
            if !value.is_empty() {
                self.word(&unescape(value, b' ')?)?;
            }
        }
        self.end_command()
    }

    fn write_json(&mut self, body: &[u8], many: bool) -> Result<(), Failure> {
        let mut json = serde_json::Deserializer::from_slice(body);
        let read = Array { writer: self, of_commands: many }.deserialize(&mut json);
        read.and_then(|()| json.end()).map_err(|error| {
            let wanted = if many { "an array of commands, each an array" } else { "one array" };
            let unreadable = || Failure::bad(format!("the body must be JSON, {wanted}: {error}"));
            self.failure.take().unwrap_or_else(unreadable)
        })
    }

    /// A number is passed on as it was written, so that no digit is lost.
    fn json_word(&mut self, json: &str) -> Result<(), Failure> {
        match json.as_bytes() {
            [b'"', text @ .., b'"'] if memchr::memchr(b'\\', text).is_none() => self.word(text),
            [b'"', ..] => match serde_json::from_str::<String>(json) {
                Ok(text) => self.word(text.as_bytes()),
                Err(_) => Err(Failure::bad("a JSON string has half of a surrogate pair")),
            },
            [b'n' | b'[' | b'{', ..] => Err(Failure::bad(
                "an argument must be a string, a number or a boolean, not null, an array or an object",
            )),
            literal => self.word(literal),
        }
    }

    fn note<E: Error>(
        &mut self,
        step: impl FnOnce(&mut Self) -> Result<(), Failure>,
    ) -> Result<(), E> {
        self.failure = step(self).err();
        if self.failure.is_some() { Err(E::custom("refused")) } else { Ok(()) }
    }
}

fn too_large(cause: &str) -> Failure {
    Failure::new(Status::TOO_LARGE, format!("ERR {cause}"))
}

/// Reads a JSON array straight into the writer, and builds no tree.
struct Array<'w> {
    writer: &'w mut Writer,
    of_commands: bool,
}

impl<'de> DeserializeSeed<'de> for Array<'_> {
    type Value = ();

    fn deserialize<D: Deserializer<'de>>(self, json: D) -> Result<(), D::Error> {
        json.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for Array<'_> {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an array")
    }

    /// Serde's own error would quote all of it.
    fn visit_str<E: Error>(self, _: &str) -> Result<(), E> {
        Err(E::custom("invalid type: string, expected an array"))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut items: A) -> Result<(), A::Error> {
        let Self { writer, of_commands } = self;
        if !of_commands {
            while let Some(word) = items.next_element::<&RawValue>()? {
                writer.note(|writer| writer.json_word(word.get()))?;
            }
            return writer.note(Writer::end_command);
        }
        let most = writer.limits.commands;
        for _ in 0..=most {
            if items.next_element_seed(Array { writer, of_commands: false })?.is_none() {
                return Ok(());
            }
        }
        writer.note(|_| Err(too_large(&format!("the request has more than http.commands, {most}"))))
    }
}
