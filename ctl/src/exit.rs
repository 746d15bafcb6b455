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

/// Marks an error as one of the command line.
#[derive(Debug)]
pub struct BadUsage(pub &'static str);

impl std::fmt::Display for BadUsage {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        out.write_str(self.0)
    }
}

impl From<&anyhow::Error> for Exit {
    fn from(error: &anyhow::Error) -> Self {
        match error.downcast_ref() {
            Some(respool_etcd::Error::Unreachable(_)) => Self::Unreachable,
            Some(respool_etcd::Error::Refused(cause))
                if ["auth", "permission", "user name"].iter().any(|word| cause.contains(word)) =>
            {
                Self::Denied
            }
            _ if error.is::<BadUsage>() => Self::BadUsage,
            _ => Self::Failed,
        }
    }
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
