//! A request's way to a backend and its reply's way back.
//!
//! | module | job |
//! |---|---|
//! | `dispatch` | puts requests on links, in an order that is safe |
//! | `replies` | takes replies off links and hands them to their owners |
//! | `shortcut` | does that with less work, for the usual ones |
//! | `errands` | the replies to the proxy's own commands |
//! | `retry` | what follows a refusal, a timeout or a lost link |
//! | `key_by_key` | multi-key requests on a slot that is half moved |
//! | `pull` | moving a request's keys ahead of it, while a fleet moves their slot |
//! | `borrowing` | the private links that a client has |

pub mod borrowing;
pub mod dispatch;
mod errands;
mod key_by_key;
pub mod pull;
pub mod replies;
pub mod retry;
mod shortcut;

use crate::protocol::frame::Items;
use crate::protocol::request::{Request, RequestScanner};

/// Calls `visit` with each of the requests that the proxy has put one after another.
pub fn for_each_request(bytes: &[u8], mut visit: impl FnMut(&Request)) {
    let mut scanner = RequestScanner::default();
    for frame in Items(bytes) {
        scanner.scan_trusted(frame.0).inspect(|request| visit(request));
    }
}

/// A server that does not know a command repeats its arguments, which may hold a password.
fn without_arguments(error: &[u8]) -> String {
    String::from_utf8_lossy(error).split(", with args").next().unwrap_or_default().into()
}
