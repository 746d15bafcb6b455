//! Who may ask. Three rules keep web pages out, since no one of them covers every browser:
//!
//! - What a browser marks as a page's request is refused.
//! - A request needs an Authorization header, even with no tenants. A link, an image or a form
//!   cannot send one, and a script must first ask for leave, which is never given.
//! - A page whose own name has been pointed at the proxy needs no leave. With tenants it lacks
//!   the password. With none, its name gives it away.

use std::net::{Ipv4Addr, Ipv6Addr};

use super::head::{Head, is};
use super::response::{Failure, Status};
use crate::audit;
use crate::clients::Client;
use crate::context::Context;
use crate::handlers::tenancy::login;

const METHODS: &str = "GET, HEAD, POST, PUT";

pub fn check(cx: &mut Context, client: &mut Client, head: &Head) -> Result<(), Failure> {
    let open = cx.config.tenants.is_empty();
    let forbid = |cx: &mut Context, user, reason, error: &str| {
        audit::denial(cx, client.conn(), "login_failed", user, "auth", reason);
        Err(Failure::new(Status::FORBIDDEN, error))
    };
    if head.from_page {
        let error = "DENIED a web page may not run commands, and the request has an Origin or \
            Sec-Fetch-Site header";
        return forbid(cx, None, "web page", error);
    }
    if open && !head.host.is_none_or(|host| is_own_name(host, &cx.config.http.hosts)) {
        let error = "DENIED with no tenants, Host must be an IP address, localhost or a name in \
            http.hosts";
        return forbid(cx, None, "unknown host", error);
    }
    if !METHODS.split(", ").any(|method| method == head.method) {
        return Err(Failure::wrong_method(METHODS));
    }
    let Some(token) = head.authorization.and_then(bearer_token) else {
        let token = if open { "TOKEN; with no tenants, any will do" } else { "TENANT:PASSWORD" };
        let error = format!("NOAUTH the request needs the header Authorization: Bearer {token}");
        return Err(Failure::new(Status::UNAUTHORIZED, error));
    };
    // The password is not looked at, so this listener is no way to guess it.
    if token.starts_with(b"admin:") {
        return forbid(
            cx,
            Some("admin"),
            "admin over http",
            "NOPERM admin cannot log in over HTTP",
        );
    }
    if open {
        return Ok(());
    }
    login::with_token(cx, client, token).map_err(|error| Failure::from_error(&error.0))
}

fn bearer_token(authorization: &[u8]) -> Option<&[u8]> {
    let (scheme, token) = authorization.split_at_checked("Bearer ".len())?;
    is(scheme, "Bearer ").then(|| token.trim_ascii_start())
}

fn is_own_name(host: &[u8], names: &[String]) -> bool {
    let Ok(host) = str::from_utf8(host) else { return false };
    let with_port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(host, |(name, _)| name);
    let bracketed = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    name.parse::<Ipv4Addr>().is_ok()
        || bracketed.is_some_and(|address| address.parse::<Ipv6Addr>().is_ok())
        || name.eq_ignore_ascii_case("localhost")
        || names.iter().any(|known| name.eq_ignore_ascii_case(known))
}
