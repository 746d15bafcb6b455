//! Keeps other sites out: by name (DNS rebinding), by origin (CSRF) and by policy (framing, markup).

use std::net::{Ipv4Addr, Ipv6Addr};
use std::sync::Arc;
use std::time::Duration;

use axum::Json;
use axum::body::{Body, to_bytes};
use axum::extract::{Request, State};
use axum::http::{HeaderMap, HeaderValue, Method, StatusCode};
use axum::middleware::Next;
use axum::response::{IntoResponse, Response};
use serde_json::json;

const MAX_BODY_BYTES: usize = 32 << 10;
const BODY_TIME: Duration = Duration::from_secs(10);

const POLICY: [(&str, &str); 7] = [
    (
        "content-security-policy",
        "default-src 'none'; script-src 'self'; style-src 'self'; img-src 'self'; \
         connect-src 'self'; base-uri 'none'; form-action 'none'; frame-ancestors 'none'; \
         require-trusted-types-for 'script'; trusted-types 'none'",
    ),
    ("x-frame-options", "DENY"),
    ("x-content-type-options", "nosniff"),
    ("cross-origin-opener-policy", "same-origin"),
    ("cross-origin-resource-policy", "same-origin"),
    ("referrer-policy", "same-origin"),
    ("cache-control", "no-store"),
];

/// A status, and its cause for the page to show.
pub struct Refusal(pub StatusCode, pub String);

impl Refusal {
    pub fn new(status: StatusCode, cause: impl ToString) -> Self {
        Self(status, cause.to_string())
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

pub fn host_name(text: &str) -> Result<String, &'static str> {
    let fits = |c: char| c.is_ascii_alphanumeric() || "-._".contains(c);
    match !text.is_empty() && text.chars().all(fits) {
        true => Ok(text.into()),
        false => Err("expected a host name, with no scheme, port or wildcard"),
    }
}

pub async fn check(State(hosts): State<Arc<[String]>>, request: Request, next: Next) -> Response {
    let mut response = match admit(&hosts, request).await {
        Ok(request) => next.run(request).await,
        Err(refusal) => refusal.into_response(),
    };
    for (name, value) in POLICY {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

async fn admit(hosts: &[String], request: Request) -> Result<Request, Refusal> {
    let (head, body) = request.into_parts();
    let host = header(&head.headers, "host").unwrap_or_default();
    if !is_ours(host, hosts) {
        let cause = "The dashboard does not answer to this host name. See --allow-host.";
        return Err(Refusal::new(StatusCode::MISDIRECTED_REQUEST, cause));
    }
    // A link from another site may open the page, but nothing else may come from there.
    if head.uri.path().starts_with("/api/") && is_foreign(&head.headers, host) {
        return Err(Refusal::new(StatusCode::FORBIDDEN, "The request comes from another site."));
    }
    // No form can send this type, and no script of another origin without leave.
    let kind = header(&head.headers, "content-type").and_then(|kind| kind.split(';').next());
    if head.method == Method::POST && kind != Some("application/json") {
        let cause = "The body must be application/json.";
        return Err(Refusal::new(StatusCode::UNSUPPORTED_MEDIA_TYPE, cause));
    }
    match tokio::time::timeout(BODY_TIME, to_bytes(body, MAX_BODY_BYTES)).await {
        Ok(Ok(bytes)) => Ok(Request::from_parts(head, Body::from(bytes))),
        Ok(Err(_)) => {
            let cause = "The body is larger than 32 KiB, or is cut off.";
            Err(Refusal::new(StatusCode::PAYLOAD_TOO_LARGE, cause))
        }
        Err(_) => Err(Refusal::new(StatusCode::REQUEST_TIMEOUT, "The body came too slowly.")),
    }
}

pub fn header<'a>(headers: &'a HeaderMap, name: &str) -> Option<&'a str> {
    headers.get(name).map(|value| value.to_str().unwrap_or_default())
}

/// A page that reached us by rebinding a name has that name here. The port is free, for tunnels.
fn is_ours(host: &str, allowed: &[String]) -> bool {
    let with_port = host.rsplit_once(':').filter(|(_, port)| port.parse::<u16>().is_ok());
    let name = with_port.map_or(host, |(name, _)| name);
    let in_brackets = name.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    let mut names = allowed.iter().map(String::as_str).chain(["localhost"]);
    name.parse::<Ipv4Addr>().is_ok()
        || in_brackets.is_some_and(|ip| ip.parse::<Ipv6Addr>().is_ok())
        || names.any(|known| known.eq_ignore_ascii_case(name))
}

fn is_foreign(headers: &HeaderMap, host: &str) -> bool {
    let is_this_host = |origin: &str| {
        let rest = origin.strip_prefix("http://").or(origin.strip_prefix("https://"));
        rest.is_some_and(|rest| rest.eq_ignore_ascii_case(host))
    };
    header(headers, "origin").is_some_and(|origin| !is_this_host(origin))
        || header(headers, "sec-fetch-site").is_some_and(|site| site != "same-origin")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_addresses_and_listed_names_are_ours() {
        let allowed = ["ops.example".to_owned()];
        for host in
            ["localhost", "localhost:1", "127.0.0.1:80", "[::1]", "[::1]:2", "OPS.example:3"]
        {
            assert!(is_ours(host, &allowed), "{host}");
        }
        for host in ["", "localhost.example", "127.0.0.1.example", "a.ops.example", "localhost:1@a"]
        {
            assert!(!is_ours(host, &allowed), "{host}");
        }
    }
}
