//! A tenant's request on its way in: checked, then rewritten into what the backends store.
//! The other handlers see only the stored form.
//!
//! | module | job |
//! |---|---|
//! | `login` | AUTH, and who a client is |
//! | `gate` | rights, sizes, rates and quota |
//! | `ttl`, `values`, `namespace` | the three rewrites, in this order |
//! | `filters` | choosing how a reply is turned back |
//! | `walk` | KEYS, DBSIZE, RANDOMKEY and FLUSH* for one namespace |
//! | `revoke` | applying a reload to open connections |
//! | `report` | PROXY TENANTS |

pub mod filters;
mod gate;
pub mod login;
mod namespace;
pub mod report;
pub mod revoke;
pub mod ttl;
mod values;
pub mod walk;

pub use self::gate::{admits, limit_pool};
pub use self::namespace::append_prefixed;
pub use self::values::is_guard;
use super::errors::{Error, Outcome};
use crate::clients::Client;
use crate::commands::{Command, Handler, flags};
use crate::context::Context;
use crate::protocol::request::Request;
use crate::tenants::Tenant;

/// Writes a changed request into the buffer, or leaves it empty to say that nothing changes.
type Rewrite =
    fn(&mut Context, &Tenant, &Client, &Command, &Request, &mut Vec<u8>) -> Result<(), Error>;

const REWRITES: [Rewrite; 4] = [ttl::rewrite, values::pack, namespace::rewrite, values::guard];

#[inline]
pub fn run(
    cx: &mut Context,
    tenant: &Tenant,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    gate::check(cx, tenant, client, command, request)?;
    if let Handler::Plugin { .. } = command.handler {
        // Its calls come back here, and are rewritten then.
        return super::serve(cx, client, command, request);
    }
    let only_namespace = !command.has(flags::WRITE) && tenant.stores_as_sent();
    let rewrites: &[Rewrite] = if only_namespace { &[namespace::rewrite] } else { &REWRITES };
    rewrite_and_run(cx, tenant, client, command, request, rewrites)
}

fn rewrite_and_run(
    cx: &mut Context,
    tenant: &Tenant,
    client: &mut Client,
    command: &Command,
    request: &Request,
    mut rewrites: &[Rewrite],
) -> Outcome {
    cx.with_buffer(|cx, buffer| {
        while let Some(rewrite) = rewrites.split_off_first() {
            rewrite(cx, tenant, client, command, request, buffer)?;
            if !buffer.is_empty() {
                let mut scanner = cx.scratch.scanners.pop().unwrap_or_default();
                let outcome = match scanner.scan_trusted(buffer) {
                    Some(stored) if rewrites.is_empty() => {
                        run_stored(cx, tenant, client, command, &stored)
                    }
                    Some(rewritten) => {
                        rewrite_and_run(cx, tenant, client, command, &rewritten, rewrites)
                    }
                    None => Err("ERR the request is too large with the tenant's prefix".into()),
                };
                cx.scratch.scanners.push(scanner);
                return outcome;
            }
        }
        run_stored(cx, tenant, client, command, request)
    })
}

#[inline]
fn run_stored(
    cx: &mut Context,
    tenant: &Tenant,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    let command = &values::as_run(command, request);
    if client.transaction.is_some() {
        return super::serve(cx, client, command, request);
    }
    if walk::is_needed(tenant, command) {
        limit_pool(cx, command, request)?;
        return walk::start(cx, client, command, request);
    }
    super::serve(cx, client, command, request)?;
    filters::attach(cx, tenant, client, command, request);
    if tenant.max_ttl_ms.is_some() && !super::migration::takes_as_write(cx, command, request) {
        ttl::follow_up(cx, tenant, client, command, request);
    }
    Ok(())
}
