//! Catches panics before they reach C, and keeps their message for the shell's log.

use std::cell::{Cell, RefCell};
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use abi_stable::std_types::{RResult, RString};

thread_local! {
    static CATCHING: Cell<bool> = const { Cell::new(false) };
    static MESSAGE: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// Runs `work`. If it panics, returns the message with its place in the source.
#[inline]
pub fn catch_panic<T>(work: impl FnOnce() -> T) -> Result<T, String> {
    install_hook();
    let outer = CATCHING.replace(true);
    let result = panic::catch_unwind(AssertUnwindSafe(work));
    CATCHING.set(outer);
    result.map_err(|_| MESSAGE.take().unwrap_or_else(|| "panic with no message".into()))
}

/// For a library's entry point: a panic becomes its error.
#[inline]
pub(crate) fn guard<T>(call: impl FnOnce() -> Result<T, String>) -> RResult<T, RString> {
    catch_panic(call).flatten().map_err(RString::from).into()
}

#[inline]
pub(crate) fn from_c<T>(result: RResult<T, RString>) -> Result<T, String> {
    result.into_result().map_err(|cause| cause.as_str().to_owned())
}

/// For a host's entry point. The panic hook has reported the panic by the time this returns.
#[inline]
pub(crate) fn or_default<T: Default>(call: impl FnOnce() -> T) -> T {
    panic::catch_unwind(AssertUnwindSafe(call)).unwrap_or_default()
}

/// Every library has its own hook, and the default one would print past the shell's log format.
#[inline]
fn install_hook() {
    static INSTALLED: Once = Once::new();
    INSTALLED.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !CATCHING.get() {
                return previous(info);
            }
            let message = info.payload_as_str().unwrap_or("no message");
            let place = info.location().map(|place| format!(" at {place}")).unwrap_or_default();
            MESSAGE.set(Some(format!("panic{place}: {message}")));
        }));
    });
}
