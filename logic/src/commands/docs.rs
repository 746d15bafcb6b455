//! Writes the end of `docs/commands.md` from the command table.

use std::collections::BTreeMap;

use super::keys::Keys;
use super::{Command, Handler, built_in, flags};

const PATH: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../docs/commands.md");
const MARKER: &str =
    "<!-- The rest is generated: RESPOOL_WRITE_DOCS=1 cargo test --workspace --lib docs -->\n";

fn title(command: &Command) -> String {
    format!("`{}`", command.name.replace('|', " ").to_uppercase())
}

fn keys(keys: Keys) -> String {
    match keys {
        Keys::None => String::new(),
        Keys::Range { first, last, .. } if i16::from(first) == i16::from(last) => first.to_string(),
        Keys::Range { first, last, step: 1 } => format!("{first} to {last}"),
        Keys::Range { first, last, step } => format!("{first} to {last} by {step}"),
        Keys::Counted { leading: false, count_at, .. } => format!("count at {count_at}"),
        Keys::Counted { count_at, .. } => format!("1, count at {count_at}"),
        Keys::Streams => "by option".into(),
        Keys::Sort | Keys::GeoStore { .. } => "1, by option".into(),
    }
}

fn categories(command: &Command) -> String {
    let all = flags::CATEGORIES.iter().filter(|(_, flag)| command.has(*flag));
    let mut names: Vec<_> = all.map(|(name, _)| *name).collect();
    names.sort_unstable();
    names.join(" ")
}

fn served_by(command: &Command) -> &'static str {
    use Handler::*;
    match command.handler {
        Refused(_) | Http => "refused",
        Forward | Container | Eval | Watch | Publish(_) | ConfigGet | Exec | Scan => "one shard",
        Split(_) => "split",
        Everywhere(_) | Wait | Info | ScriptLoad | ScriptFlush | CountSubscribers(_) => {
            "all shards"
        }
        Local(_)
        | Admin(_)
        | Quit
        | Reset
        | Hello
        | Select
        | Multi
        | Discard
        | Subscribe(_)
        | Unsubscribe(_)
        | ClientList
        | ClientKill
        | ClientReply
        | ClientTracking
        | ClientCaching
        | Plugin { .. } => "proxy",
    }
}

fn generate() -> String {
    let is_command = |it: &Command| match it.handler {
        Handler::Container => it.accepts(1),
        handler => handler != Handler::Http,
    };
    let mut commands: Vec<_> = built_in().filter(is_command).collect();
    commands.sort_by_key(title);

    let mut refused = BTreeMap::<_, Vec<_>>::new();
    for command in &commands {
        if let Handler::Refused(reason) = command.handler {
            refused.entry(reason).or_default().push(title(command));
        }
    }
    let mut text = String::from("\n| refused | because |\n|---|---|\n");
    for (reason, titles) in refused {
        text += &format!("| {} | {reason} |\n", titles.join(", "));
    }

    text += "\n## Every command\n\n\
        Arity and key positions are as in Redis's `COMMAND`: a negative arity is a minimum, and a\n\
        negative position counts from the end. A command that is not `fast` is in `@slow`.\n\n\
        | command | arity | keys | ACL categories | served by |\n|---|---|---|---|---|\n";
    for it in &commands {
        let cells =
            [title(it), it.arity.to_string(), keys(it.keys), categories(it), served_by(it).into()];
        text += &format!("| {} |\n", cells.join(" | "));
    }
    text
}

#[test]
fn the_docs_match_the_table() {
    let old = std::fs::read_to_string(PATH).unwrap();
    let new = [old.split_once(MARKER).unwrap().0, MARKER, &generate()].concat();
    if std::env::var_os("RESPOOL_WRITE_DOCS").is_some() {
        return std::fs::write(PATH, new).unwrap();
    }
    assert!(old == new, "docs/commands.md is out of date. {MARKER}");
}
