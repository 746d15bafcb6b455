//! The contract between the logic and a command plugin. A library implements [`Plugin`]; the
//! logic holds it as a [`PluginLibrary`]. The shell reads only its [`Label`].
//!
//! A plugin has no instance, so nothing of it has to be parked. All that a command remembers
//! between two steps is in the bytes that it hands back.

use abi_stable::StableAbi;
use abi_stable::std_types::{ROption, RResult, RSlice, RStr, RString, RVec};

use crate::export::{Entry, NamedTable};
use crate::panic::{from_c, guard, or_default};
use crate::tables::Opaque;
use crate::types::{Level, SharedRecord};

const LABEL_TABLE: &str = "label.1";
const PLUGIN_TABLE: &str = "plugin.1";

/// Every logic allows a command at least this many steps.
pub const MAX_PLUGIN_STEPS: u32 = 256;

/// What a plugin is called. Loading a name that is loaded replaces it.
#[repr(C)]
#[derive(StableAbi, Clone, Copy)]
pub struct Label {
    pub name: RStr<'static>,
    pub version: RStr<'static>,
}

/// A plugin that the shell has loaded.
#[repr(C)]
#[derive(StableAbi, Clone)]
pub struct LoadedPlugin {
    #[sabi(unsafe_opaque_field)]
    pub entry: &'static Entry,
    pub label: Label,
    pub sha256: RString,
    /// Differs for each time that a plugin is loaded, even from the same file.
    pub serial: u64,
    /// It has been replaced or unloaded, and only finishes the commands that it began.
    pub retired: bool,
}

/// A command, in the terms of Redis's `COMMAND INFO`.
#[repr(C)]
#[derive(StableAbi, Clone, Debug)]
pub struct CommandSpec {
    /// In lower case.
    pub name: RStr<'static>,
    pub summary: RString,
    pub arity: i32,
    /// Zero if it has no keys.
    pub first_key: i32,
    pub last_key: i32,
    pub key_step: i32,
    /// `write`, `denyoom`, and ACL categories such as `@fast`.
    pub flags: RVec<RString>,
}

#[repr(C)]
#[derive(StableAbi)]
pub struct StepInput<'a> {
    /// The command's place among the plugin's.
    pub command: u32,
    /// The client's words, the name included. They are the same at every step.
    pub arguments: RSlice<'a, RSlice<'a, u8>>,
    /// Empty at the first step. All steps of a command run on one thread, in one library.
    pub state: RSlice<'a, u8>,
    /// The replies to the last step's calls, one after another, in RESP2.
    pub replies: RSlice<'a, u8>,
    /// The plugin's section of the config, as a JSON object.
    pub config: RStr<'a>,
    /// Empty for a client that is no tenant.
    pub tenant: RStr<'a>,
    /// Equal for two commands if a key name means the same key to both.
    pub scope: u64,
    pub wall_us: u64,
    /// The protocol that the client speaks.
    pub resp3: bool,
}

#[repr(u8)]
#[derive(StableAbi)]
pub enum StepOutput {
    /// One value, in the client's protocol.
    Reply(RVec<u8>),
    Calls {
        calls: RVec<RedisCall>,
        /// Not empty.
        state: RVec<u8>,
        /// The next step will reply, so the client's later commands need not wait for it.
        last: bool,
        /// The next step comes no sooner. At most a second, and zero if it is the last.
        pause_us: u32,
    },
}

#[repr(C)]
#[derive(StableAbi)]
pub struct RedisCall {
    /// An array of bulk strings.
    pub request: RVec<u8>,
    /// Values are neither compressed nor unpacked.
    pub verbatim: bool,
}

/// What a plugin can ask of the logic during a step. Names are the plugin's own.
pub trait PluginHost {
    fn log(&mut self, level: Level, message: &str);
    fn count(&mut self, name: &str, amount: u64);
    fn load(&mut self, name: &str) -> SharedRecord;
    /// Empty bytes remove the record. Returns false if it is not at `if_revision`.
    fn store(&mut self, name: &str, bytes: &[u8], if_revision: u64) -> Result<bool, String>;
}

pub trait Plugin {
    const LABEL: Label;

    fn commands() -> Vec<CommandSpec>;
    /// The error is shown to the operator.
    fn check_config(config: &str) -> Result<(), String>;
    fn step(input: &StepInput<'_>, host: &mut dyn PluginHost) -> StepOutput;
}

#[repr(C)]
#[derive(StableAbi)]
struct PluginTable {
    commands: extern "C" fn() -> RResult<RVec<CommandSpec>, RString>,
    check_config: extern "C" fn(RStr<'_>) -> RResult<(), RString>,
    /// An error is a panic's message.
    step: extern "C" fn(&StepInput<'_>, &mut HostHandle) -> RResult<StepOutput, RString>,
}

/// A [`PluginHost`] as it crosses. Only `PluginLibrary::step` makes one, and lends it for a call.
#[repr(C)]
#[derive(StableAbi)]
struct HostHandle {
    host: Opaque,
    log: unsafe extern "C" fn(Opaque, Level, RStr<'_>),
    count: unsafe extern "C" fn(Opaque, RStr<'_>, u64),
    load: unsafe extern "C" fn(Opaque, RStr<'_>) -> SharedRecord,
    store: unsafe extern "C" fn(Opaque, RStr<'_>, RSlice<'_, u8>, u64) -> RResult<bool, RString>,
}

impl HostHandle {
    fn of<H: PluginHost>(host: &mut H) -> Self {
        /// # Safety
        /// `host` must be the handle's own, during the call that it was lent for.
        unsafe fn lent<'a, H>(host: Opaque) -> &'a mut H {
            // SAFETY: it was made from a `&mut H` that outlives that call.
            unsafe { &mut *host.0.cast() }
        }
        unsafe extern "C" fn log<H: PluginHost>(host: Opaque, level: Level, message: RStr<'_>) {
            // SAFETY: the caller passes the handle's own pointer.
            or_default(|| unsafe { lent::<H>(host) }.log(level, &message))
        }
        unsafe extern "C" fn count<H: PluginHost>(host: Opaque, name: RStr<'_>, amount: u64) {
            // SAFETY: as in `log`.
            or_default(|| unsafe { lent::<H>(host) }.count(&name, amount))
        }
        unsafe extern "C" fn load<H: PluginHost>(host: Opaque, name: RStr<'_>) -> SharedRecord {
            // SAFETY: as in `log`.
            or_default(|| unsafe { lent::<H>(host) }.load(&name))
        }
        unsafe extern "C" fn store<H: PluginHost>(
            host: Opaque,
            name: RStr<'_>,
            bytes: RSlice<'_, u8>,
            if_revision: u64,
        ) -> RResult<bool, RString> {
            // SAFETY: as in `log`.
            guard(|| unsafe { lent::<H>(host) }.store(&name, &bytes, if_revision))
        }
        let host = Opaque(std::ptr::from_mut(host).cast());
        Self { host, log: log::<H>, count: count::<H>, load: load::<H>, store: store::<H> }
    }
}

impl PluginHost for HostHandle {
    fn log(&mut self, level: Level, message: &str) {
        // SAFETY: the function and the pointer belong together, and the handle is still on loan.
        unsafe { (self.log)(self.host, level, message.into()) }
    }

    fn count(&mut self, name: &str, amount: u64) {
        // SAFETY: as in `log`.
        unsafe { (self.count)(self.host, name.into(), amount) }
    }

    fn load(&mut self, name: &str) -> SharedRecord {
        // SAFETY: as in `log`.
        unsafe { (self.load)(self.host, name.into()) }
    }

    fn store(&mut self, name: &str, bytes: &[u8], if_revision: u64) -> Result<bool, String> {
        // SAFETY: as in `log`.
        from_c(unsafe { (self.store)(self.host, name.into(), bytes.into(), if_revision) })
    }
}

impl Entry {
    pub const fn for_plugin<P: Plugin>() -> Self {
        extern "C" fn commands<P: Plugin>() -> RResult<RVec<CommandSpec>, RString> {
            guard(|| Ok(P::commands().into()))
        }
        extern "C" fn check_config<P: Plugin>(config: RStr<'_>) -> RResult<(), RString> {
            guard(|| P::check_config(&config))
        }
        extern "C" fn step<P: Plugin>(
            input: &StepInput<'_>,
            host: &mut HostHandle,
        ) -> RResult<StepOutput, RString> {
            guard(|| Ok(P::step(input, host)))
        }
        extern "C" fn find_table<P: Plugin>(name: RStr<'_>) -> ROption<NamedTable> {
            let table = &const {
                PluginTable {
                    commands: commands::<P>,
                    check_config: check_config::<P>,
                    step: step::<P>,
                }
            };
            match name.as_str() {
                LABEL_TABLE => Some(NamedTable::new(&const { P::LABEL })),
                PLUGIN_TABLE => Some(NamedTable::new(table)),
                _ => None,
            }
            .into()
        }
        Self::new(find_table::<P>)
    }

    pub fn label(&self) -> Result<Label, String> {
        let missing =
            || format!("it is not a plugin, or was built for another ABI: no {LABEL_TABLE}");
        self.table(LABEL_TABLE)?.copied().ok_or_else(missing)
    }
}

/// A plugin whose ABI has been checked.
#[derive(Clone, Copy)]
pub struct PluginLibrary(&'static PluginTable);

impl PluginLibrary {
    pub fn from_entry(entry: &Entry) -> Result<Self, String> {
        let missing = || format!("it was built for another ABI: it has no {PLUGIN_TABLE}");
        entry.table(PLUGIN_TABLE)?.map(Self).ok_or_else(missing)
    }

    pub fn commands(self) -> Result<RVec<CommandSpec>, String> {
        from_c((self.0.commands)())
    }

    pub fn check_config(self, config: &str) -> Result<(), String> {
        from_c((self.0.check_config)(config.into()))
    }

    /// An error is the message of a panic.
    pub fn step(
        self,
        input: &StepInput<'_>,
        host: &mut impl PluginHost,
    ) -> Result<StepOutput, String> {
        from_c((self.0.step)(input, &mut HostHandle::of(host)))
    }
}
