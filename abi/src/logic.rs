//! What the shell can ask of the logic. A library implements [`Logic`]; the shell holds it as a
//! [`Library`] and its [`Instance`]s, which go through the C table.

use abi_stable::std_types::{ROption, RResult, RSlice, RStr, RString, RVec};

use crate::export::{Entry, NamedTable};
use crate::host::{Host, Shell};
use crate::panic::{catch_panic, from_c, guard};
use crate::plugin::LoadedPlugin;
use crate::tables::{HostTable, LOGIC_TABLE, LogicTable, Opaque};
use crate::types::*;

/// A state machine without I/O, of which one instance runs per worker.
///
/// Only `handle` is given the shell, so starting, parking and resuming have no side effects, and
/// a swap that fails halfway has changed nothing.
pub trait Logic: Send + Sized + 'static {
    fn describe() -> Description;

    /// Checks the config and makes an instance. It runs off the workers, so costly set-up
    /// belongs here and not in `resume`. The error is shown to the operator.
    fn start(
        settings: &Settings,
        plugins: &[LoadedPlugin],
        placement: Placement,
    ) -> Result<Self, String>;

    /// Encodes the work in flight. The instance goes on serving if the swap is called off.
    fn park(&self) -> Result<Vec<u8>, String>;

    /// Takes up what the previous instance parked. Called at most once, before any event.
    fn resume(&mut self, parked: &[u8]) -> Result<(), String>;

    /// Handles an event. For `Data` it returns how many bytes it consumed. After a panic here
    /// the instance is dropped, and a new one starts with nothing in flight.
    fn handle(&mut self, shell: &mut Shell<'_>, event: Event<'_>) -> usize;
}

impl Entry {
    pub const fn for_logic<L: Logic>() -> Self {
        extern "C" fn find_table<L: Logic>(name: RStr<'_>) -> ROption<NamedTable> {
            (name == LOGIC_TABLE).then(|| NamedTable::new(LogicTable::of::<L>())).into()
        }
        Self::new(find_table::<L>)
    }
}

impl LogicTable {
    pub fn of<L: Logic>() -> &'static Self {
        &const {
            Self {
                describe: describe::<L>,
                start: start::<L>,
                park: park::<L>,
                resume: resume::<L>,
                handle: handle::<L>,
                destroy: destroy::<L>,
            }
        }
    }
}

extern "C" fn describe<L: Logic>() -> RResult<Description, RString> {
    guard(|| Ok(L::describe()))
}

extern "C" fn start<L: Logic>(
    settings: &Settings,
    plugins: RSlice<'_, LoadedPlugin>,
    at: Placement,
) -> RResult<Opaque, RString> {
    guard(|| Ok(Opaque(Box::into_raw(Box::new(L::start(settings, &plugins, at)?)).cast())))
}

unsafe extern "C" fn park<L: Logic>(logic: Opaque) -> RResult<RVec<u8>, RString> {
    // SAFETY: `Instance` passes only the pointer that `start::<L>` returned.
    let logic = unsafe { &*logic.0.cast::<L>() };
    guard(|| logic.park().map(RVec::from))
}

unsafe extern "C" fn resume<L: Logic>(logic: Opaque, parked: RSlice<u8>) -> RResult<(), RString> {
    // SAFETY: as in `park`, and `Instance::resume` has exclusive access.
    let logic = unsafe { &mut *logic.0.cast::<L>() };
    guard(|| logic.resume(&parked))
}

unsafe extern "C" fn handle<L: Logic>(
    logic: Opaque,
    table: &HostTable,
    host: Opaque,
    event: &Event<'_>,
) -> RResult<usize, RString> {
    // SAFETY: as in `resume`; `Instance::handle` lends the host, with its table, for this call.
    let (logic, mut shell) = unsafe { (&mut *logic.0.cast::<L>(), Shell::new(table, host)) };
    guard(|| Ok(logic.handle(&mut shell, *event)))
}

unsafe extern "C" fn destroy<L: Logic>(logic: Opaque) {
    // SAFETY: as in `park`, and `Instance` calls this once, last.
    let logic = unsafe { Box::from_raw(logic.0.cast::<L>()) };
    // A panic in a destructor only leaks the instance.
    let _ = catch_panic(|| drop(logic));
}

/// A logic library whose ABI has been checked.
#[derive(Clone)]
pub struct Library {
    table: &'static LogicTable,
    pub description: Description,
}

impl Library {
    pub fn from_entry(entry: &Entry) -> Result<Self, String> {
        let table: &LogicTable = entry.table(LOGIC_TABLE)?.ok_or_else(|| {
            format!("it was built for another ABI, or is not a logic library: no {LOGIC_TABLE}")
        })?;
        Ok(Self { table, description: from_c((table.describe)())? })
    }

    pub fn start(
        &self,
        settings: &Settings,
        plugins: &[LoadedPlugin],
        placement: Placement,
    ) -> Result<Instance, String> {
        let state = from_c((self.table.start)(settings, plugins.into(), placement))?;
        Ok(Instance { table: self.table, state })
    }
}

/// One worker's running logic.
pub struct Instance {
    table: &'static LogicTable,
    state: Opaque,
}

// SAFETY: the state is a boxed `Logic`, which is `Send`, and this is its only owner.
unsafe impl Send for Instance {}

impl Instance {
    pub fn park(&self) -> Result<RVec<u8>, String> {
        // SAFETY: `state` came from this table's `start`.
        from_c(unsafe { (self.table.park)(self.state) })
    }

    pub fn resume(&mut self, parked: &[u8]) -> Result<(), String> {
        // SAFETY: `state` came from this table's `start`.
        from_c(unsafe { (self.table.resume)(self.state, parked.into()) })
    }

    /// An error is the message of a panic, after which the instance must not be used.
    #[inline]
    pub fn handle<H: Host>(&mut self, host: &mut H, event: Event<'_>) -> Result<usize, String> {
        let table = &const { HostTable::of::<H>() };
        let host = Opaque(std::ptr::from_mut(host).cast());
        // SAFETY: `state` came from this table's `start`, and `host` is the `H` that `table` expects.
        from_c(unsafe { (self.table.handle)(self.state, table, host, &event) })
    }
}

impl Drop for Instance {
    fn drop(&mut self) {
        // SAFETY: `state` came from this table's `start` and is not used again.
        unsafe { (self.table.destroy)(self.state) }
    }
}
