//! The stored form of a longset, as `docs/longset.md` specifies it. [`build`] makes the blob that
//! `LSSET` takes, and [`Longset`] reads one.
//!
//! | module | holds |
//! |---|---|
//! | `layout` | the constants of the format, and the probe sequence |
//! | `build` | choosing a length, and placing members |
//! | `read` | reading a blob, and checking it |

mod build;
mod layout;
mod read;
#[cfg(test)]
mod tests;

pub use build::{BuildError, build, build_with_room, length_for};
pub use layout::{MAX_MEMBERS, mix};
pub use read::{Longset, Malformed};
