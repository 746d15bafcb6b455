//! Commands that the proxy answers at once, from what it knows.

use respool_abi::Host;

use super::errors::{self, Outcome, SYNTAX};
use super::tenancy::login;
use super::{admin, client_list, cluster_view, connection, monitoring, tracking};
use crate::clients::Client;
use crate::commands::Local;
use crate::context::Context;
use crate::flow::borrowing;
use crate::protocol::encode::{Encode, OK};
use crate::protocol::request::Request;

/// Appends the reply to `out`, or appends nothing and fails.
pub fn run(
    cx: &mut Context,
    client: &mut Client,
    which: Local,
    request: &Request,
    out: &mut Vec<u8>,
) -> Outcome {
    let resp3 = client.resp3();
    match which {
        Local::Ping => return ping(client, request, out),
        Local::Echo => out.bulk(request.arg(1)),
        Local::Role => out.array(3).bulk("master").integer(0).array(0),
        Local::WhoAmI => out.bulk(login::user_name(&client.session)),
        Local::ClientId => {
            out.integer(cx.shell.conn_info(client.conn()).unwrap_or_default().serial)
        }
        Local::ClientInfo => out.verbatim(client_list::own_line(cx, client), resp3),
        Local::ClientGetName => {
            match client.session.labels.as_ref().filter(|it| !it.name.is_empty()) {
                Some(labels) => out.bulk(&labels.name),
                None => out.null(resp3),
            }
        }
        Local::ClientGetRedirect => out.integer(tracking::redirect(&client.session)),
        Local::ClientTrackingInfo => tracking::describe(&client.session, out),
        Local::ProxyHelp => admin::help(out),
        Local::Report(which) => return monitoring::report(cx, client, which, request, out),
        Local::Cluster(view) => return cluster_view::run(cx, client, view, request, out),
        _ => {
            change(cx, client, which, request)?;
            out.extend_from_slice(OK);
            out
        }
    };
    Ok(())
}

/// Those whose reply is `OK`.
fn change(cx: &mut Context, client: &mut Client, which: Local, request: &Request) -> Outcome {
    match which {
        Local::Auth => login::auth(cx, client, request),
        Local::ClientSetName => connection::set_name(client, request.arg(2)),
        Local::ClientSetInfo => connection::set_info(client, request),
        // The proxy evicts no client, so either is true already.
        Local::ClientNoEvict if request.arg_is(2, "on") || request.arg_is(2, "off") => Ok(()),
        // Valkey takes these outside a cluster too.
        Local::ClusterNoOp
            if cx.pool().server.is_valkey_from(8) && !request.arg_is(0, "asking") =>
        {
            Ok(())
        }
        Local::ClusterNoOp => cluster_view::check_enabled(cx),
        Local::Unwatch => {
            borrowing::unwatch(cx, client);
            Ok(())
        }
        _ => Err(SYNTAX.into()),
    }
}

fn ping(client: &Client, request: &Request, out: &mut Vec<u8>) -> Outcome {
    match request.len() {
        3.. => return Err(errors::wrong_arity("ping")),
        _ if client.session.is_subscribed() && !client.resp3() => {
            _ = out.array(2).bulk("pong").bulk(request.arg(1))
        }
        2 => _ = out.bulk(request.arg(1)),
        _ => out.extend_from_slice(b"+PONG\r\n"),
    }
    Ok(())
}
