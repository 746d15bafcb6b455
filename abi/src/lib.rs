//! The contracts between the shell, which owns sockets and state, the logic, which is swapped, and
//! plugins.
//!
//! | module | holds |
//! |---|---|
//! | `types` | the values that cross the boundary |
//! | `tables` | the two tables of C functions; once released, neither changes |
//! | `export` | how a library offers tables by name, and how they are checked |
//! | `host` | the safe face of the shell's table: [`Host`] and [`Shell`] |
//! | `logic` | the safe face of the logic's table: [`Logic`], [`Library`] and [`Instance`] |
//! | `plugin` | the contract between the logic and a command plugin |
//! | `panic` | catching panics before they reach C |
#![allow(unsafe_code, reason = "this crate is the ABI boundary")]

mod export;
mod host;
mod logic;
mod panic;
mod plugin;
mod tables;
mod types;

pub use abi_stable::std_types::{ROption, RSlice, RStr, RString, RVec};
pub use export::{ENTRY_SYMBOL, Entry, NamedTable};
pub use host::{Host, Shell};
pub use logic::{Instance, Library, Logic};
pub use panic::catch_panic;
pub use plugin::*;
pub use tables::{LOGIC_TABLE, LogicTable};
pub use types::*;
