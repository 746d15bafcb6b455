//! Errors for clients. Where Redis has one for the case, the words are Redis's, as clients match
//! on them.

use crate::protocol::request::Request;

/// The text of an error reply, starting with its code. Bytes, since it may quote a client.
pub struct Error(pub Vec<u8>);

pub type Outcome = Result<(), Error>;

impl From<&str> for Error {
    fn from(text: &str) -> Self {
        Self(text.into())
    }
}

impl From<String> for Error {
    fn from(text: String) -> Self {
        Self(text.into())
    }
}

pub const SYNTAX: &str = "ERR syntax error";
pub const NOT_AN_INTEGER: &str = "ERR value is not an integer or out of range";
pub const CROSS_SLOT: &str = "CROSSSLOT Keys in request don't hash to the same slot";

const QUOTED_BYTES: usize = 128;

/// Redis quotes with C's `%.*s`, which also stops at a zero byte.
fn cut(text: &[u8], most: usize) -> &[u8] {
    &text[..text.iter().take(most).take_while(|&&byte| byte != 0).count()]
}

/// An error with a client's word in the middle.
pub fn quoting(before: &str, word: &[u8], after: &str) -> Error {
    Error([before.as_bytes(), cut(word, QUOTED_BYTES), after.as_bytes()].concat())
}

pub fn unknown_command(request: &Request) -> Error {
    let mut arguments = Vec::new();
    for argument in request.args_from(1) {
        let Some(room @ 1..) = QUOTED_BYTES.checked_sub(arguments.len()) else { break };
        arguments.extend([b"'", cut(argument, room), b"' "].concat());
    }
    let mut error =
        quoting("ERR unknown command '", request.arg(0), "', with args beginning with: ");
    error.0.append(&mut arguments);
    error
}

pub fn unknown_subcommand(request: &Request) -> Error {
    let container = String::from_utf8_lossy(request.arg(0)).to_uppercase();
    quoting("ERR unknown subcommand '", request.arg(1), &format!("'. Try {container} HELP."))
}

pub fn wrong_arity(name: &str) -> Error {
    format!("ERR wrong number of arguments for '{name}' command").into()
}

pub fn not_while_subscribed(name: &str) -> Error {
    let allowed = "(P|S)SUBSCRIBE / (P|S)UNSUBSCRIBE / PING / QUIT / RESET";
    format!("ERR Can't execute '{name}': only {allowed} are allowed in this context").into()
}

pub fn refused(name: &str, reason: &str) -> Error {
    format!("ERR '{name}' is not available through the proxy: {reason}").into()
}
