//! A connection to a proxy or a backend: a command in, a value out.

mod address;
mod connection;
mod reader;
mod tls;
mod value;

pub use address::Address;
pub use connection::{Connection, Error, Target};
pub use tls::{Tls, TlsFiles};
pub use value::Value;
