//! The command table against Redis 7.0's own. It is read from `docs/commands.md`, which a unit
//! test keeps equal to it.

use std::collections::BTreeMap;

use super::*;

/// The proxy's own, and those of later servers.
#[rustfmt::skip]
const NOT_IN_REDIS_7_0: [&str; 10] = [
    "upgrade", "proxy", "waitaof", "script|show", "client|setinfo", "client|no-touch", "client|capa",
    "client|import-source", "commandlog", "clusterscan",
];

/// As the docs write it.
fn keys_of(command: &[Value]) -> String {
    let describe = |spec: &Value| {
        let (begin, find) = (&spec["begin_search"], &spec["find_keys"]);
        if begin["type"] != "index" {
            return "by option".into();
        }
        let first = begin["spec"]["index"].integer();
        if find["type"] == "keynum" {
            return format!("count at {first}");
        }
        match (find["spec"]["lastkey"].integer(), find["spec"]["keystep"].integer()) {
            (0, _) => first.to_string(),
            (last @ 1.., _) => format!("{first} to {}", first + last),
            (last, 1) => format!("{first} to {last}"),
            (last, step) => format!("{first} to {last} by {step}"),
        }
    };
    if command[2].items().iter().any(|flag| *flag == "movablekeys") {
        let mut parts: Vec<_> = command[8].items().iter().map(describe).collect();
        parts.dedup();
        return parts.join(", ");
    }
    match [3, 4, 5].map(|at| command[at].integer()) {
        [0, ..] => String::new(),
        [first, last, _] if first == last => first.to_string(),
        [first, last, 1] => format!("{first} to {last}"),
        [first, last, step] => format!("{first} to {last} by {step}"),
    }
}

#[test]
fn arities_keys_and_categories_are_those_of_redis() {
    let redis = Redis::start();
    assert!(redis.info("redis_version").starts_with("7.0."), "the table is that of Redis 7.0");
    let reply = redis.client().run("COMMAND");
    let all = reply.items().iter().flat_map(|it| it.items()[9].items().iter().chain([it]));
    let real: BTreeMap<_, _> = all.map(|it| (it.items()[0].text(), it.items())).collect();

    let docs = respool_tests::artifacts::workspace().join("docs/commands.md");
    let docs = std::fs::read_to_string(docs).unwrap();
    let rows =
        docs.split_once("## Every command").unwrap().1.lines().filter(|it| it.starts_with("| `"));
    let (mut checked, mut faults) = (0, Vec::new());
    for row in rows {
        let cells: Vec<_> = row.split('|').skip(1).map(str::trim).collect();
        let name = cells[0].trim_matches('`').to_lowercase().replace(' ', "|");
        let Some(command) = real.get(&*name) else {
            assert!(NOT_IN_REDIS_7_0.iter().any(|it| name.starts_with(it)), "{name}");
            continue;
        };
        let mut categories = sorted(&command[6]);
        categories.retain(|it| it != "@slow");
        let keys = match &*name {
            _ if cells[4] == "refused" => cells[2].into(),
            // The proxy subscribes to each channel by itself, so they need not share a slot.
            "ssubscribe" | "sunsubscribe" => String::new(),
            _ => keys_of(command),
        };
        let wanted = [command[1].to_string(), keys, categories.join(" ").replace('@', "")];
        // A container that is refused whole has the categories of its subcommands.
        let compared = if cells[4] == "refused" && command[9] != "[]" { 2 } else { 3 };
        if wanted[..compared] != cells[1..=compared] {
            faults.push(format!("{row} is not {wanted:?}"));
        }
        checked += 1;
    }
    assert!(faults.is_empty() && checked > 300, "{checked} checked:\n{}", faults.join("\n"));
}
