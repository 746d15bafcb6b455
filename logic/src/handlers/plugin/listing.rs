//! Plugins in the replies to COMMAND and PROXY PLUGIN LIST.

use serde_json::Value;

use crate::clients::Client;
use crate::clients::entry::{Gather, mark};
use crate::commands::keys::Keys;
use crate::commands::{Command, flags};
use crate::context::Context;
use crate::glob;
use crate::handlers::errors::Outcome;
use crate::handlers::forward;
use crate::plugins::{Declared, Plugin};
use crate::protocol::encode::{Encode, encoded};
use crate::protocol::frame::Frame;
use crate::protocol::request::{Request, RequestScanner};

/// Adds what only the logic knows to the shell's list.
pub fn complete(cx: &mut Context, list: &mut Value) {
    for row in list.as_array_mut().into_iter().flatten() {
        // It is missing only if a swap came between the question and the answer.
        let plugin = cx.plugins.active().find(|plugin| row["sha256"] == *plugin.sha256);
        let commands = plugin.iter().flat_map(|plugin| &plugin.commands);
        let disabled = plugin.is_some_and(|plugin| plugin.is_disabled(cx.shell));
        row["state"] = if disabled { "disabled" } else { "active" }.into();
        row["commands"] = commands.map(|it| it.command.name).collect();
        row["panics"] = plugin.map_or(0, |plugin| plugin.panics(cx.shell)).into();
    }
}

fn all<'a>(cx: &Context<'a, '_>) -> impl Iterator<Item = (&'a Plugin, &'a Declared)> + use<'a> {
    cx.plugins.active().flat_map(|plugin| plugin.commands.iter().map(move |it| (plugin, it)))
}

fn named<'a>(cx: &Context<'a, '_>, name: &[u8]) -> Option<(&'a Plugin, &'a Declared)> {
    all(cx).find(|(_, it)| it.command.name.as_bytes().eq_ignore_ascii_case(name))
}

/// COMMAND and its subcommands. The backend describes its own commands, and [`merge`] adds the rest.
pub fn describe(
    cx: &mut Context,
    client: &mut Client,
    command: &Command,
    request: &Request,
) -> Outcome {
    if command.name.starts_with("command|getkeys")
        && let Some((_, it)) = named(cx, request.arg(2))
    {
        let reply = keys_of(&it.command, request, command.name.ends_with("flags"), client.resp3())?;
        client.queue.reply(cx.shell, &reply);
        return Ok(());
    }
    if all(cx).next().is_none() {
        return forward::to_its_slot(cx, client, command, request);
    }
    forward::check_pool(cx)?;
    forward::send(cx, client, cx.home(), mark::PART, request.bytes);
    forward::gather(cx, client, Gather::Describe, request.bytes);
    Ok(())
}

fn keys_of(
    command: &Command,
    request: &Request,
    with_flags: bool,
    resp3: bool,
) -> Result<Vec<u8>, &'static str> {
    let inner = encoded(|out| out.command(&request.args_from(2).collect::<Vec<_>>()));
    let mut scanner = RequestScanner::default();
    let inner = scanner.scan_trusted(&inner).filter(|inner| command.accepts(inner.len()));
    if command.keys == Keys::None {
        return Err("ERR The command has no key arguments");
    }
    let inner = inner.ok_or("ERR Invalid number of arguments specified for command")?;
    let mut out = Vec::new();
    out.array(command.keys.positions(&inner).count());
    for key in command.keys.positions(&inner).map(|index| inner.arg(index)) {
        match with_flags {
            true => words(out.array(2).bulk(key), key_flags(command), resp3),
            false => out.bulk(key),
        };
    }
    Ok(out)
}

pub fn merge(cx: &Context, resp3: bool, request: &[&[u8]], reply: Frame, out: &mut Vec<u8>) {
    let subcommand = request.get(1).map_or(b"info".into(), |word| word.to_ascii_lowercase());
    let names = request.get(2..).unwrap_or_default();
    let (count, theirs) = (reply.items().count(), reply.items().0);
    match &subcommand[..] {
        _ if reply.error().is_some() => out.extend_from_slice(reply.0),
        b"count" => {
            _ = out.integer(reply.integer().unwrap_or(0).saturating_add(all(cx).count() as i64))
        }
        b"info" if names.is_empty() => {
            out.array(count + all(cx).count()).extend_from_slice(theirs);
            all(cx).for_each(|(_, it)| info(&it.command, resp3, out));
        }
        b"info" => {
            out.array(names.len().min(count));
            for (name, theirs) in names.iter().zip(reply.items()) {
                match named(cx, name) {
                    Some((_, it)) => info(&it.command, resp3, out),
                    None => out.extend_from_slice(theirs.0),
                }
            }
        }
        b"list" => {
            let ours: Vec<_> =
                all(cx).filter(|(plugin, it)| passes(plugin, &it.command, names)).collect();
            out.array(count + ours.len()).extend_from_slice(theirs);
            ours.iter().for_each(|(_, it)| _ = out.bulk(it.command.name));
        }
        b"docs" => {
            let ours: Vec<_> = match names {
                [] => all(cx).collect(),
                _ => names.iter().filter_map(|name| named(cx, name)).collect(),
            };
            out.map(count / 2 + ours.len(), resp3).extend_from_slice(theirs);
            for (plugin, it) in ours {
                let fields = ["summary", &it.summary, "group", "module", "module", &plugin.name];
                fields
                    .iter()
                    .fold(out.bulk(it.command.name).map(3, resp3), |out, word| out.bulk(word));
            }
        }
        _ => out.extend_from_slice(reply.0),
    }
}

/// The filter of COMMAND LIST, which the backend has found well formed.
fn passes(plugin: &Plugin, command: &Command, filter: &[&[u8]]) -> bool {
    let [_, kind, value] = filter else { return true };
    let value = value.to_ascii_lowercase();
    match &kind.to_ascii_lowercase()[..] {
        b"module" => plugin.name.as_bytes() == value,
        b"aclcat" => categories(command).any(|category| category.as_bytes() == value),
        _ => glob::matches(&value, command.name.as_bytes()),
    }
}

fn categories(command: &Command) -> impl Iterator<Item = &'static str> {
    let own =
        flags::CATEGORIES.iter().filter(|(_, flag)| command.has(*flag)).map(|(name, _)| *name);
    own.chain((!command.has(flags::FAST)).then_some("slow"))
}

fn key_flags(command: &Command) -> &'static [&'static str] {
    if command.has(flags::WRITE) { &["RW", "access", "update"] } else { &["RO", "access"] }
}

/// A set of simple strings.
fn words<'o>(out: &'o mut Vec<u8>, words: &[impl AsRef<str>], resp3: bool) -> &'o mut Vec<u8> {
    out.header(if resp3 { b'~' } else { b'*' }, words.len());
    words.iter().for_each(|word| out.extend(format!("+{}\r\n", word.as_ref()).bytes()));
    out
}

fn info(command: &Command, resp3: bool, out: &mut Vec<u8>) {
    const NONE: &[&str] = &[];
    let by_flag = [
        (flags::WRITE, "write"),
        (flags::READ, "readonly"),
        (flags::GROWS, "denyoom"),
        (flags::FAST, "fast"),
    ];
    let set = by_flag.iter().filter(|(flag, _)| command.has(*flag)).map(|(_, word)| *word);
    let set: Vec<_> = set.chain(["module", "noscript", "no_multi"]).collect();
    let categories: Vec<_> = categories(command).map(|name| format!("@{name}")).collect();
    let (first, last, step) = match command.keys {
        Keys::Range { first, last, step } => (i64::from(first), i64::from(last), step),
        _ => (0, 0, 0),
    };
    words(out.array(10).bulk(command.name).integer(command.arity), &set, resp3);
    words(out.integer(first).integer(last).integer(step), &categories, resp3);
    words(out, NONE, resp3).header(if resp3 { b'~' } else { b'*' }, u8::from(first > 0));
    if first > 0 {
        words(out.map(3, resp3).bulk("flags"), key_flags(command), resp3);
        out.bulk("begin_search").map(2, resp3).bulk("type").bulk("index");
        out.bulk("spec").map(1, resp3).bulk("index").integer(first);
        out.bulk("find_keys").map(2, resp3).bulk("type").bulk("range").bulk("spec").map(3, resp3);
        out.bulk("lastkey").integer(if last < 0 { last } else { last - first });
        out.bulk("keystep").integer(step).bulk("limit").integer(0);
    }
    words(out, NONE, resp3);
}
