//! Reads respool's TOML. The shell and the logic each take their own tables from one file, and
//! this crate makes their errors and units alike.
//!
//! | module | holds |
//! |---|---|
//! | `source` | parsing, and errors with file, line and a suggestion |
//! | `text_file` | reading a file as editors save it, for the shell and respoolctl |
//! | `units` | sizes and durations |

mod source;
pub mod text_file;
mod units;

pub use source::{Source, explain};
pub use toml::{Spanned, Table, Value};
pub use units::{Period, Size};

/// As hashes are written in configs, records and replies.
pub fn hex(bytes: impl AsRef<[u8]>) -> String {
    bytes.as_ref().iter().map(|byte| format!("{byte:02x}")).collect()
}
