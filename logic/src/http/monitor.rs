//! The metrics listener's pages. It has no login, and runs no command.

use super::head::Head;
use super::response::{Failure, Response, Status};
use crate::clients::Client;
use crate::clients::exchange::Framing;
use crate::context::Context;
use crate::intake::STRANGER_BYTES;
use crate::metrics;

const TEXT: &str = "text/plain; charset=utf-8";
const PROMETHEUS_TEXT: &str = "text/plain; version=0.0.4; charset=utf-8";

pub fn answer(cx: &mut Context, head: &Head) -> Result<Response, Failure> {
    if !matches!(head.method, "GET" | "HEAD") {
        return Err(Failure::wrong_method("GET, HEAD"));
    }
    if head.framing != Framing::Rest(0) {
        return Err(Failure::bad("a request to the metrics listener takes no body"));
    }
    let text = |status, line: &str| Response::new(status, TEXT, format!("{line}\n").into());
    Ok(match head.target.split('?').next().unwrap_or_default() {
        "/metrics" => Response::new(Status::OK, PROMETHEUS_TEXT, metrics::render(cx).into()),
        "/healthz" => text(Status::OK, "ok"),
        "/readyz" => match metrics::readiness(cx) {
            Ok(()) => text(Status::OK, "ok"),
            Err(cause) => text(Status::UNAVAILABLE, &cause),
        },
        _ => text(Status::NOT_FOUND, "this listener has /metrics, /healthz and /readyz"),
    })
}

/// Whether the peer asks for more than it reads. Anyone may connect, so it gets little room.
pub fn is_behind(cx: &mut Context, client: &mut Client) -> bool {
    client.queue.send_now(cx.shell, &[]);
    client.queue.output_bytes > STRANGER_BYTES.min(cx.config.limits.client_output / 4)
}
