//! Errors by which a backend says that it did not run a command, and that trying again may work.

use crate::protocol::parse_integer;

#[derive(Debug, PartialEq)]
pub enum Refusal<'a> {
    Moved(Redirect<'a>),
    Ask(Redirect<'a>),
    /// Some of the keys have left a slot that is moving.
    HalfMoved,
    /// A fleet's manager does this to blocked links when a move begins.
    Unblocked,
    /// The node is loading, has lost its cluster, or is no longer a primary.
    NotServing,
}

#[derive(Debug, PartialEq)]
pub struct Redirect<'a> {
    pub slot: u16,
    pub host: &'a str,
    pub port: i64,
}

/// Whole phrases, since a script may well return an error of its own that starts with `TRYAGAIN`.
const NOT_SERVING: [&str; 7] = [
    "CLUSTERDOWN The cluster is down",
    "CLUSTERDOWN Hash slot not served",
    "LOADING Redis is loading",
    "LOADING Valkey is loading",
    "MASTERDOWN Link with",
    "UNBLOCKED force unblock from blocking operation",
    "EXECABORT Transaction discarded because of: READONLY",
];

impl<'a> Refusal<'a> {
    /// `error` is without its dash and line end.
    pub fn parse(error: &'a [u8]) -> Option<Self> {
        let error = str::from_utf8(error).ok()?;
        match error.split_once(' ')? {
            ("MOVED", rest) => Redirect::parse(rest).map(Self::Moved),
            ("ASK", rest) => Redirect::parse(rest).map(Self::Ask),
            ("TRYAGAIN", "Multiple keys request during rehashing of slot") => Some(Self::HalfMoved),
            ("UNBLOCKED", "client unblocked via CLIENT UNBLOCK") => Some(Self::Unblocked),
            // From inside a script it has a suffix, and the script has run up to that point.
            ("READONLY", "You can't write against a read only replica.") => Some(Self::NotServing),
            _ => {
                NOT_SERVING.iter().any(|known| error.starts_with(known)).then_some(Self::NotServing)
            }
        }
    }
}

impl<'a> Redirect<'a> {
    fn parse(text: &'a str) -> Option<Self> {
        let (slot, address) = text.split_once(' ')?;
        let (host, port) = address.rsplit_once(':')?;
        Some(Self { slot: slot.parse().ok()?, host, port: parse_integer(port.as_bytes())? })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_servers_own_wording_is_a_refusal() {
        let redirect = |host| Redirect { slot: 12, host, port: 7001 };
        assert_eq!(Refusal::parse(b"MOVED 12 ::1:7001"), Some(Refusal::Moved(redirect("::1"))));
        assert_eq!(Refusal::parse(b"ASK 12 :7001"), Some(Refusal::Ask(redirect(""))));
        for error in [
            "TRYAGAIN the lock is held",
            "MOVED permanently",
            "LOADING please wait",
            "READONLY You can't write against a read only replica. script: abc, on @user_script:1.",
        ] {
            assert_eq!(Refusal::parse(error.as_bytes()), None, "{error}");
        }
    }
}
