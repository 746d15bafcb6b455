//! Reads respool's TOML. The shell and the logic each take their own tables from one file, and
//! this crate makes their errors and units alike.
//!
//! | module | holds |
//! |---|---|
//! | `source` | parsing, and errors with file, line and a suggestion |
//! | `units` | sizes and durations |

mod source;
mod units;

pub use source::{Source, explain};
pub use toml::{Spanned, Table, Value};
pub use units::{Period, Size};
