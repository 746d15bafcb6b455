//! The two tables of C functions. A released table never changes, not even by growing: a new
//! ability is a new table, found by name. [`crate::Host`] and [`crate::Logic`] say what each
//! function does.

use std::sync::atomic::AtomicU64;

use abi_stable::StableAbi;
use abi_stable::std_types::{ROption, RResult, RSlice, RStr, RString, RVec};

use crate::export::NamedTable;
use crate::plugin::LoadedPlugin;
use crate::types::*;

/// The name under which a library offers its [`LogicTable`].
pub const LOGIC_TABLE: &str = "logic.1";

/// A pointer that only the side that made it looks behind.
#[repr(transparent)]
#[derive(StableAbi, Clone, Copy)]
pub struct Opaque(pub(crate) *mut ());

/// Bytes of the shell's, valid until the next call that changes anything.
#[repr(C)]
#[derive(StableAbi)]
pub struct Borrowed {
    pub(crate) start: *const u8,
    pub(crate) len: usize,
}

#[repr(C)]
#[derive(StableAbi)]
pub struct HostTable {
    pub find_table: unsafe extern "C" fn(Opaque, RStr<'_>) -> ROption<NamedTable>,
    pub now_us: unsafe extern "C" fn(Opaque) -> u64,
    pub wall_us: unsafe extern "C" fn(Opaque) -> u64,
    pub set_timer: unsafe extern "C" fn(Opaque, u64, u64),

    pub connect: unsafe extern "C" fn(Opaque, RStr<'_>, RStr<'_>, RStr<'_>) -> ConnId,
    pub write: unsafe extern "C" fn(Opaque, ConnId, RSlice<'_, u8>) -> usize,
    pub write_buffer: unsafe extern "C" fn(Opaque, ConnId, BufferId, usize, usize) -> usize,
    pub move_buffer: unsafe extern "C" fn(Opaque, ConnId, BufferId) -> usize,
    pub expect_more: unsafe extern "C" fn(Opaque, ConnId),
    pub watch_drain: unsafe extern "C" fn(Opaque, ConnId),
    pub set_reading: unsafe extern "C" fn(Opaque, ConnId, bool),
    pub redeliver: unsafe extern "C" fn(Opaque, ConnId),
    pub close: unsafe extern "C" fn(Opaque, ConnId),
    pub abort: unsafe extern "C" fn(Opaque, ConnId),
    pub set_busy: unsafe extern "C" fn(Opaque, ConnId, bool),
    pub conn_info: unsafe extern "C" fn(Opaque, ConnId) -> ROption<ConnInfo>,
    pub accepted: unsafe extern "C" fn(Opaque) -> RVec<ConnId>,
    pub record: unsafe extern "C" fn(Opaque, ConnId) -> Borrowed,
    pub set_record: unsafe extern "C" fn(Opaque, ConnId, RSlice<'_, u8>),

    pub hold: unsafe extern "C" fn(Opaque, RSlice<'_, u8>) -> BufferId,
    pub append: unsafe extern "C" fn(Opaque, BufferId, RSlice<'_, u8>),
    pub buffer: unsafe extern "C" fn(Opaque, BufferId) -> Borrowed,
    pub release: unsafe extern "C" fn(Opaque, BufferId),
    pub buffered_bytes: unsafe extern "C" fn(Opaque, bool) -> u64,

    pub get_shared: unsafe extern "C" fn(Opaque, RStr<'_>) -> SharedRecord,
    pub put_shared: unsafe extern "C" fn(Opaque, RStr<'_>, RSlice<'_, u8>, ROption<u64>) -> bool,
    pub list_shared: unsafe extern "C" fn(Opaque, RStr<'_>) -> RVec<RString>,
    pub cells: unsafe extern "C" fn(Opaque, RStr<'_>, usize) -> RSlice<'static, AtomicU64>,

    pub post: unsafe extern "C" fn(Opaque, u32, RSlice<'_, u8>) -> bool,
    pub ask: unsafe extern "C" fn(Opaque, RStr<'_>, u64, RSlice<'_, u8>),
    pub log: unsafe extern "C" fn(Opaque, Level, RStr<'_>),
    pub report_panic: unsafe extern "C" fn(Opaque, RStr<'_>),
}

#[repr(C)]
#[derive(StableAbi)]
pub struct LogicTable {
    pub describe: extern "C" fn() -> RResult<Description, RString>,
    pub start:
        extern "C" fn(&Settings, RSlice<'_, LoadedPlugin>, Placement) -> RResult<Opaque, RString>,
    pub park: unsafe extern "C" fn(Opaque) -> RResult<RVec<u8>, RString>,
    pub resume: unsafe extern "C" fn(Opaque, RSlice<'_, u8>) -> RResult<(), RString>,
    /// Takes the instance, then the host's table and context. An error is a panic's message.
    pub handle:
        unsafe extern "C" fn(Opaque, &HostTable, Opaque, &Event<'_>) -> RResult<usize, RString>,
    pub destroy: unsafe extern "C" fn(Opaque),
}
