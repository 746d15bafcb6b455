//! UPGRADE and PROXY. The logic checks who is asking; the shell's services do the work.

use respool_abi::{ConnId, Host};
use serde_json::{Value, json};

use super::errors::{self, Outcome};
use super::tenancy::{login, report};
use super::{forward, migration, monitoring};
use crate::backends::replication;
use crate::clients::entry::{Entry, Gather, Reply, State, mark};
use crate::clients::{Client, Clients};
use crate::commands::{Admin, Command};
use crate::context::Context;
use crate::protocol::encode::{Encode, OK, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::Request;
use crate::{audit, intake, metrics};

const MAX_PATH_BYTES: usize = 4096;

const HELP: &[&str] = &[
    "UPGRADE [<path>]",
    "    Swap the logic for the library at <path>, or for the configured file.",
    "PROXY ROLLBACK",
    "    Return to the previous generation.",
    "PROXY GENERATIONS",
    "    List what was loaded, when, by whom, and what became of it.",
    "PROXY RELOAD",
    "    Read the config file again.",
    "PROXY PLUGIN LOAD <path> | UNLOAD <name> | LIST",
    "    Load or replace a command plugin, unload one, or list them.",
    "PROXY NODES",
    "    List the backends, as this connection's worker sees them.",
    "PROXY TENANTS",
    "    List the tenants, with their usage and the ACL rule for their script user.",
    "PROXY MIGRATIONS",
    "    List the migrations between pools, with their stages and counts.",
    "PROXY MIGRATION SCAN <tenant> AUTHORITY|COPY|LOCK <cursor>",
    "PROXY MIGRATION COPY|COMPARE <tenant> <key> [<key> ...]",
    "    List, copy or compare a migration's keys, as respoolctl does.",
    "PROXY MIGRATION VERIFIED <tenant> <percent>",
    "    Let a reload move authority this far, as respoolctl does once the pools are equal.",
    "PROXY METRICS",
    "    Return every metric, in Prometheus's text format.",
    "PROXY HOTKEYS [<count>]",
    "    List the keys that are used most.",
    "PROXY BIGKEYS [<count>]",
    "    List the keys with the largest requests or replies.",
    "PROXY HELP",
    "    Print this help.",
];

pub fn help(out: &mut Vec<u8>) -> &mut Vec<u8> {
    out.array(HELP.len()).extend(HELP.iter().flat_map(|line| format!("+{line}\r\n").into_bytes()));
    out
}

fn is_admin(cx: &mut Context, client: &Client) -> bool {
    match cx.config.admin_password {
        Some(_) => client.session.admin,
        None => cx.config.tenants.is_empty() && intake::is_local(cx, client.conn()),
    }
}

/// Tools poll these, which would bury the rest of the audit log.
fn only_reads(action: Admin) -> bool {
    use Admin::*;
    matches!(
        action,
        Generations | Nodes | Tenants | PluginList | Metrics | HotKeys | BigKeys | Migrations
    )
}

pub fn run(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
    mut action: Admin,
) -> Outcome {
    let (name, user) = (command.full_name(request), login::user_name(&client.session));
    if !is_admin(cx, client) {
        audit::denial(cx, client.conn(), "denied", Some(user), &name, "not admin");
        let need = "it needs the admin login, AUTH admin <password>";
        return Err(format!(
            "NOPERM this user has no permissions to run the '{name}' command: {need}"
        )
        .into());
    }
    if action == Admin::Migration {
        // A backfill is a great many of these, so the audit log has only the start of each scan.
        if request.arg_is(2, "verified") || request.arg_is(2, "scan") && request.arg(5) == b"0" {
            audit::record(cx, client.conn(), "admin", json!({ "user": user, "command": name }));
        }
    } else if !only_reads(action) {
        audit::record(cx, client.conn(), "admin", json!({ "user": user, "command": name }));
    }
    let peer = cx.shell.conn_info(client.conn()).unwrap_or_default().peer;
    let mut order = json!({ "by": format!("{} at {peer}", user) });
    let service = match action {
        Admin::Upgrade if request.len() > 2 => return Err(errors::wrong_arity("upgrade")),
        Admin::Upgrade if request.len() == 2 => {
            order["path"] = path_at(request, 1)?;
            "upgrade"
        }
        Admin::Plugin if request.len() == 4 && request.arg_is(2, "load") => {
            order["path"] = path_at(request, 3)?;
            "load_plugin"
        }
        Admin::Plugin if request.len() == 4 && request.arg_is(2, "unload") => {
            order["name"] = path_at(request, 3).map_err(|_| "ERR no such plugin is loaded")?;
            "unload_plugin"
        }
        Admin::Plugin if request.len() == 3 && request.arg_is(2, "list") => {
            action = Admin::PluginList;
            "plugins"
        }
        Admin::Plugin | Admin::PluginList => {
            return Err("ERR write PROXY PLUGIN LOAD <path>, UNLOAD <name> or LIST".into());
        }
        Admin::Upgrade => "upgrade",
        Admin::Rollback => "rollback",
        Admin::Reload => "reload",
        Admin::Generations => "generations",
        Admin::Migration => return migration::admin::run(cx, client, request),
        Admin::Nodes | Admin::Tenants | Admin::Migrations => {
            let rows = match action {
                Admin::Nodes => nodes(cx),
                Admin::Tenants => report::tenants(cx),
                _ => migration::admin::list(cx),
            };
            let reply = encoded(|out| to_resp(&rows, client.resp3(), out));
            client.queue.reply(cx.shell, &reply);
            return Ok(());
        }
        Admin::Metrics | Admin::HotKeys | Admin::BigKeys => {
            let mut out = Vec::new();
            match action {
                Admin::HotKeys => monitoring::hot_keys(cx, request, client.resp3(), &mut out)?,
                Admin::BigKeys => monitoring::big_keys(cx, request, client.resp3(), &mut out)?,
                _ => _ = out.bulk(metrics::render(cx)),
            }
            client.queue.reply(cx.shell, &out);
            return Ok(());
        }
    };
    ask(cx, client, service, &order);
    forward::gather(cx, client, Gather::Admin(action), &[]);
    Ok(())
}

fn path_at(request: &Request, index: usize) -> Result<Value, &'static str> {
    let path = str::from_utf8(request.arg(index)).ok().filter(|path| path.len() <= MAX_PATH_BYTES);
    path.map(Value::from).ok_or("ERR the path is too long, or is not UTF-8")
}

/// Adds a part that the control thread answers, with JSON in a bulk string. The command runs
/// alone, so the client's id is token enough.
pub fn ask(cx: &mut Context, client: &mut Client, service: &str, request: &Value) {
    client.queue.push(Entry { state: State::Awaiting, marks: mark::PART, ..Entry::default() });
    cx.shell.ask(service, client.conn().0, request.to_string().as_bytes());
}

pub fn handle_answer(
    cx: &mut Context,
    clients: &mut Clients,
    conn: ConnId,
    ok: bool,
    bytes: &[u8],
) {
    let Some(client) = clients.touch(cx.shell, conn) else { return };
    if let Some(index) =
        client.queue.entries.iter().position(|entry| entry.state == State::Awaiting)
    {
        let reply =
            encoded(|out| if ok { out.bulk(bytes) } else { out.error([b"ERR ", bytes].concat()) });
        client.queue.complete(cx.shell, client.queue.number_at(index), Reply::Bytes(&reply));
    }
}

pub fn json_in(reply: Frame) -> Value {
    serde_json::from_slice(reply.bytes().unwrap_or_default()).unwrap_or_default()
}

pub fn answered(cx: &mut Context, client: &Client, action: Admin, reply: Frame, out: &mut Vec<u8>) {
    let mut answer = json_in(reply);
    if action == Admin::PluginList {
        super::plugin::listing::complete(cx, &mut answer);
    }
    if !matches!(action, Admin::Reload | Admin::Plugin) {
        to_resp(&answer, client.resp3(), out);
        return;
    }
    let keys: Vec<_> = answer["needs_restart"]
        .as_array()
        .into_iter()
        .flatten()
        .filter_map(Value::as_str)
        .collect();
    match keys[..] {
        [] => out.extend_from_slice(OK),
        _ => out.extend(
            format!("+OK, but these changes need a restart: {}\r\n", keys.join(", ")).bytes(),
        ),
    }
}

fn to_resp<'o>(value: &Value, resp3: bool, out: &'o mut Vec<u8>) -> &'o mut Vec<u8> {
    match value {
        Value::Null => out.null(resp3),
        Value::Bool(value) => out.integer(u8::from(*value)),
        Value::Number(number) => match number.as_i64() {
            Some(number) => out.integer(number),
            None => out.bulk(number.to_string()),
        },
        Value::String(text) => out.bulk(text),
        Value::Array(items) => {
            items.iter().fold(out.array(items.len()), |out, item| to_resp(item, resp3, out))
        }
        Value::Object(fields) => {
            let out = out.map(fields.len(), resp3);
            fields.iter().fold(out, |out, (name, value)| to_resp(value, resp3, out.bulk(name)))
        }
    }
}

fn nodes(cx: &Context) -> Value {
    let mut rows = Vec::new();
    for &pool_id in &cx.backends.configured {
        let pool = cx.backends.pool(pool_id);
        for (id, node) in pool.listed_nodes() {
            let ranges =
                pool.slots.ranges().filter(|(_, _, owner)| *owner == Some(id) && pool.is_sharded());
            let slots: Vec<_> = ranges
                .map(|(first, count, _)| format!("{first}-{}", usize::from(first) + count - 1))
                .collect();
            let links = cx
                .backends
                .links
                .iter()
                .filter(|link| (link.place.pool, link.place.node) == (pool_id, id));
            rows.push(json!({
                "pool": pool.config.name,
                "address": node.address,
                "role": replication::role(pool, id, cx.now_us),
                "state": if node.health.is_down() { "down" } else { "up" },
                "cause": node.health.cause,
                "slots": slots.join(","),
                "links": links.count(),
            }));
        }
    }
    rows.into()
}
