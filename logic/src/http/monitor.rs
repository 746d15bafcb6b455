//! The metrics listener's pages. It has no login, and runs no command.

use super::head::Head;
use super::response::{Failure, Response, Status};
use crate::clients::Client;
use crate::clients::exchange::Framing;
use crate::context::Context;
use crate::intake::STRANGER_BYTES;

const TEXT: &str = "text/plain; charset=utf-8";

pub fn answer(_: &mut Context, head: &Head) -> Result<Response, Failure> {
    if !matches!(head.method, "GET" | "HEAD") {
        return Err(Failure::wrong_method("GET, HEAD"));
    }
    if head.framing != Framing::Rest(0) {
        return Err(Failure::bad("a request to the metrics listener takes no body"));
    }
    let text = |status, line: &str| Response::new(status, TEXT, format!("{line}\n").into());
    Ok(match head.target.split('?').next().unwrap_or_default() {
        "/healthz" => text(Status::OK, "ok"),
        _ => text(Status::NOT_FOUND, "this listener has /healthz"),
    })
}

/// Whether the peer asks for more than it reads. Anyone may connect, so it gets little room.
pub fn is_behind(cx: &mut Context, client: &mut Client) -> bool {
    client.queue.send_now(cx.shell, &[]);
    client.queue.output_bytes > STRANGER_BYTES.min(cx.config.limits.client_output / 4)
}
