//! Adds commands to a running respool proxy. A plugin is plain functions and one declaration:
//!
//! ```
//! use respool_plugin::{Call, Command, Context, Result, Step};
//!
//! fn shout(cx: &mut Context) -> Result<Step> {
//!     let get = Call::new("GET").arg(cx.arg(1));
//!     get.finally((), |_, (), value| Ok(value.bytes()?.map(|it| it.to_ascii_uppercase()).into()))
//! }
//!
//! respool_plugin::plugin! {
//!     name: "loud",
//!     commands: [Command::new("loud.get", 2, shout).key()],
//! }
//! # fn main() {}
//! ```
//!
//! A command runs on a worker's thread, between the requests of other clients, so it must not
//! block, sleep or compute for long. It asks for Redis [`Call`]s and says how to go on.
//!
//! | item | for |
//! |---|---|
//! | [`plugin!`], [`Command`] | declaring commands |
//! | [`Context`] | arguments, config, logs, counters and kept state |
//! | [`Call`], [`Calls`], [`Step`] | calling Redis |
//! | [`Reply`], [`Error`] | values in both directions |
//! | [`testing`] | running commands with no proxy |

mod call;
mod command;
mod context;
mod error;
mod reply;
mod resp;
mod runtime;
mod step;
pub mod testing;

pub use respool_abi::Level;

pub use self::call::{Argument, Call, Calls, compact_lua};
pub use self::command::Command;
pub use self::context::Context;
pub use self::error::{Error, Result};
pub use self::reply::Reply;
pub use self::step::{Step, pause, reply};

/// For the macro only.
#[doc(hidden)]
pub mod __private {
    pub use respool_abi::Entry;

    pub use crate::runtime::{Declaration, Exported, NoConfig};
}

/// Declares the crate's plugin, as a type called `Plugin`.
///
/// `name` names it in `PROXY PLUGIN`, in metrics and in the config. `config`, which may be left
/// out, is the type that `[plugins.NAME]` is read into. The version is the crate's.
#[macro_export]
macro_rules! plugin {
    (name: $name:expr, commands: [$($command:expr),* $(,)?] $(,)?) => {
        $crate::plugin! { name: $name, config: $crate::__private::NoConfig, commands: [$($command),*] }
    };
    (name: $name:expr, config: $config:ty, commands: [$($command:expr),* $(,)?] $(,)?) => {
        #[cfg(panic = "abort")]
        compile_error!("a plugin must not be built with panic = \"abort\": a panic would end the proxy");

        pub(crate) struct Plugin;

        impl $crate::__private::Declaration for Plugin {
            const NAME: &'static str = $name;
            const VERSION: &'static str = env!("CARGO_PKG_VERSION");
            const COMMANDS: &'static [$crate::Command] = &[$($command),*];

            fn read_config(json: &str) -> ::std::result::Result<::std::rc::Rc<dyn ::std::any::Any>, String> {
                Self::read_as::<$config>(json)
            }
        }

        #[doc(hidden)]
        #[unsafe(no_mangle)]
        pub static RESPOOL_ENTRY: $crate::__private::Entry =
            $crate::__private::Entry::for_plugin::<$crate::__private::Exported<Plugin>>();
    };
}
