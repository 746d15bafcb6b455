//! Exit codes. Scripts depend on the numbers.

use std::process::ExitCode;

use crate::resp;

/// The greatest wins when proxies differ.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exit {
    Done,
    /// The command worked, and found something that needs a person.
    Attention,
    Failed,
    /// As for clap's own errors.
    BadUsage,
    Unreachable,
    Denied,
}

impl From<&resp::Error> for Exit {
    fn from(error: &resp::Error) -> Self {
        match error {
            resp::Error::Refused(_) => Self::Failed,
            resp::Error::Unreachable(_) => Self::Unreachable,
            resp::Error::Denied(_) => Self::Denied,
        }
    }
}

impl From<Exit> for ExitCode {
    fn from(exit: Exit) -> Self {
        Self::from(match exit {
            Exit::Done => 0,
            Exit::Failed => 1,
            Exit::BadUsage => 2,
            Exit::Unreachable => 3,
            Exit::Denied => 4,
            Exit::Attention => 5,
        })
    }
}
