//! The error that a client gets.

use std::fmt;

pub type Result<T> = std::result::Result<T, Error>;

/// An error reply. `Err("no such table".into())` reaches the client as `ERR no such table`, and
/// `?` does the same for any standard error.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(pub(crate) String);

impl Error {
    /// An error with a code of its own, such as `WRONGTYPE`.
    pub fn with_code(code: &str, message: impl fmt::Display) -> Self {
        Self(format!("{code} {message}"))
    }

    /// Its first word.
    pub fn code(&self) -> &str {
        self.0.split(' ').next().unwrap_or_default()
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl<E: Into<Box<dyn std::error::Error>>> From<E> for Error {
    fn from(error: E) -> Self {
        Self::with_code("ERR", error.into())
    }
}
