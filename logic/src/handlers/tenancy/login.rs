//! Who a client is.

use std::hash::BuildHasher;

use respool_abi::{ConnId, Host};
use sha2::{Digest, Sha256};

use super::gate;
use crate::audit;
use crate::clients::session::Session;
use crate::clients::{Client, Clients};
use crate::commands::Command;
use crate::config::http::Protocol;
use crate::context::Context;
use crate::flow::borrowing;
use crate::handlers::errors::{Outcome, SYNTAX};
use crate::handlers::{subscriptions, tracking};
use crate::http::connections;
use crate::protocol::request::Request;
use crate::settle::{self, Ending};
use crate::tenants::Tenant;
use crate::tenants::meters::{Connections, Rate};

const WRONG_PASSWORD: &str = "WRONGPASS invalid username-password pair or user is disabled.";
const NO_PASSWORD: &str = "ERR AUTH <password> called without any password configured for the \
    default user. Are you sure your configuration is correct?";
/// For each pair of address and user name, so that one host cannot lock another out.
const FAILURES: Rate = Rate::new(1, 10);
const FAILURE_BUCKETS: usize = 1 << 16;

pub fn user_name(session: &Session) -> &str {
    if session.admin { "admin" } else { session.tenant.as_deref().unwrap_or("default") }
}

/// Whether the client still has to log in.
#[inline]
pub fn is_stranger(cx: &Context, session: &Session) -> bool {
    // A reload may have removed the admin's login.
    let is_admin = || session.admin && cx.config.admin_password.is_some();
    cx.tenant.is_none() && !cx.config.tenants.is_empty() && !is_admin()
}

#[inline]
pub fn is_needed(cx: &Context, client: &Client, command: Option<&Command>) -> bool {
    is_stranger(cx, &client.session) && !command.is_some_and(gate::needs_no_login)
}

pub fn start_clock(cx: &mut Context, conn: ConnId) {
    if !cx.config.tenants.is_empty() {
        cx.shell.set_timer(conn.0, cx.now_us + cx.config.limits.login_us);
    }
}

/// A connection's timer is due. For RESP that means `login_time`.
pub fn time_is_up(cx: &mut Context, clients: &mut Clients, conn: ConnId) {
    let session = Session::load(cx.shell, conn).unwrap_or_default();
    if session.protocol != Protocol::Resp {
        connections::time_is_up(cx, clients, conn);
    } else if !cx.config.tenants.is_empty() && !session.has_logged_in {
        settle::end(cx, clients, conn, Ending::Close);
    }
}

pub fn auth(cx: &mut Context, client: &mut Client, request: &Request) -> Outcome {
    match request.len() {
        3 => log_in(cx, client, request.arg(1), request.arg(2)),
        4.. => Err(SYNTAX.into()),
        _ => with_token(cx, client, request.arg(1)),
    }
}

/// For clients that can send only one word: `NAME:PASSWORD`, or the default tenant's password.
pub fn with_token(cx: &mut Context, client: &mut Client, token: &[u8]) -> Outcome {
    match memchr::memchr(b':', token)
        .filter(|&at| &token[..at] == b"admin" || find(cx, &token[..at]).is_some())
    {
        Some(at) => log_in(cx, client, &token[..at], &token[at + 1..]),
        None if cx.config.tenants.is_empty() => Err(NO_PASSWORD.into()),
        None => log_in(cx, client, b"default", token),
    }
}

fn find<'a>(cx: &Context<'a, '_>, name: &[u8]) -> Option<&'a Tenant> {
    cx.config.tenants.get(cx.config.tenant_index(str::from_utf8(name).ok()?)?)
}

pub fn log_in(cx: &mut Context, client: &mut Client, user: &[u8], password: &[u8]) -> Outcome {
    let peer = cx.shell.conn_info(client.conn()).unwrap_or_default().peer;
    let (tenant, admin) = (find(cx, user), user == b"admin");
    // A name that is not a user's may be a mistyped password, and stays out of the log.
    let known_name = tenant.map(|tenant| tenant.name.as_str()).or(admin.then_some("admin"));
    let host = peer.rsplit_once(':').map_or("", |(host, _)| host);
    let bucket =
        foldhash::fast::FixedState::with_seed(0).hash_one((host, user)) as usize % FAILURE_BUCKETS;
    let failures = cx.shell.cells("login failures", FAILURE_BUCKETS).get(bucket);
    if failures.is_some_and(|cell| !FAILURES.has_any(cell, cx.now_us)) {
        audit::denial(cx, client.conn(), "login_failed", known_name, "auth", "throttled");
        // What follows in its pipeline must not run under an earlier login.
        client.closing = true;
        return Err("RATELIMITED too many failed logins; try again in a second".into());
    }

    let hash = Sha256::digest(password).into();
    let fault = match tenant {
        Some(tenant) if !tenant.has_key(&hash) => Some("wrong password"),
        Some(tenant) => (!tenant.admits(&peer)).then_some("address not allowed"),
        None if admin => {
            (!cx.config.admin_password.as_ref().is_some_and(|it| it.matches(password)))
                .then_some("wrong password")
        }
        None => (user != b"default" || !cx.config.tenants.is_empty()).then_some("unknown user"),
    };
    if let Some(reason) = fault {
        failures.inspect(|cell| FAILURES.charge(cell, cx.now_us, 1));
        audit::denial(cx, client.conn(), "login_failed", known_name, "auth", reason);
        return Err(WRONG_PASSWORD.into());
    }
    if client.session.tenant.as_deref() != tenant.map(|tenant| tenant.name.as_str()) {
        change_tenant(cx, client, tenant)?;
    }
    let session = client.edit_session();
    (session.admin, session.has_logged_in) = (admin, true);
    Ok(())
}

fn change_tenant(cx: &mut Context, client: &mut Client, tenant: Option<&Tenant>) -> Outcome {
    if let Some(tenant) = tenant {
        let (count, worker) =
            (Connections::of(cx.shell, &tenant.name, cx.placement.workers), cx.placement.worker);
        count.change(worker, |count| count + 1);
        if count.total() > tenant.max_connections {
            count.change(worker, |count| count - 1);
            audit::denial(
                cx,
                client.conn(),
                "login_failed",
                Some(&tenant.name),
                "auth",
                "max_connections",
            );
            client.closing = true;
            return Err("ERR max number of clients reached for this tenant".into());
        }
    }
    // Nothing that was set up for one tenant may go on reporting to another.
    borrowing::unwatch(cx, client);
    tracking::stop(cx, client);
    subscriptions::leave_all(cx, client);
    log_out(cx, client);
    let session = client.edit_session();
    (session.subscriptions, session.tenant) =
        ([0; 3], tenant.map(|tenant| tenant.name.as_str().into()));
    cx.enter(client);
    Ok(())
}

pub fn log_out(cx: &mut Context, client: &mut Client) {
    if let Some(name) = client.edit_session().tenant.take() {
        Connections::of(cx.shell, &name, cx.placement.workers)
            .change(cx.placement.worker, |count| count.saturating_sub(1));
    }
    client.tenant = None;
    cx.enter(client);
}

/// After a panic the shell has closed connections without a word.
pub fn recount(cx: &mut Context) {
    let (worker, workers) = (cx.placement.worker, cx.placement.workers);
    cx.config
        .tenants
        .iter()
        .for_each(|tenant| Connections::of(cx.shell, &tenant.name, workers).change(worker, |_| 0));
    for conn in cx.shell.accepted() {
        if let Ok(Session { tenant: Some(name), .. }) = Session::load(cx.shell, conn) {
            Connections::of(cx.shell, &name, workers).change(worker, |count| count + 1);
        }
    }
}
