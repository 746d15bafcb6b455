//! Every command that a server has is confined to the namespace, or refused. The requests are
//! made from the server's own COMMAND DOCS, so they do not depend on the proxy's table.

use fastrand::Rng;
use respool_tests::{Flavor, encode};

use super::*;

/// The groups of COMMAND DOCS, each with a key of its type. `@` stands for the key.
const GROUPS: [(&str, &str); 7] = [
    ("string", "SET @ VALUE"),
    ("list", "RPUSH @ VALUE VALUE"),
    ("hash", "HSET @ 1 VALUE"),
    ("set", "SADD @ VALUE"),
    ("sorted-set", "ZADD @ 1 VALUE"),
    ("geo", "GEOADD @ 1 1 VALUE 1 1 1"),
    ("stream", "XADD @ 5-1 f VALUE"),
];

fn fill(prefix: &str, value: &str) -> Vec<String> {
    let line = |(group, line): (_, &str)| {
        line.replace('@', &format!("{prefix}{group}")).replace("VALUE", value)
    };
    GROUPS.map(line).into()
}

struct Writer<'a> {
    rng: &'a mut Rng,
    key: &'a str,
    port: u16,
    /// Redis reads an option only as far as a zero byte.
    after_options: &'a str,
    words: Vec<String>,
}

impl Writer<'_> {
    fn write(&mut self, argument: &Value) {
        let flags = argument.get("flags").map_or(&[][..], Value::items);
        if flags.iter().any(|flag| *flag == "optional") && self.rng.bool() {
            return;
        }
        self.words.extend(argument.get("token").map(|it| format!("{it}{}", self.after_options)));
        let parts = argument.get("arguments").map_or(&[][..], Value::items);
        let word = match (argument["type"].text(), argument["name"].text()) {
            ("pure-token", _) => return,
            ("block", _) => return parts.iter().for_each(|part| self.write(part)),
            ("oneof", _) => {
                let part = self.rng.choice(parts).unwrap();
                return self.write(part);
            }
            ("key", _) | (_, "channel" | "shardchannel" | "prefix") => self.key.into(),
            ("pattern", _) => "*".into(),
            (_, "host") => "127.0.0.1".into(),
            (_, "port") => self.port.to_string(),
            ("double", "timeout") => "0.001".into(),
            (_, "cursor" | "start") => "0".into(),
            (_, "script") => "return redis.call('KEYS', '*')".into(),
            _ => "1".into(),
        };
        self.words.push(word);
    }
}

/// All that is answered on a new connection, whatever the command does to it.
fn answers(proxy: &Proxy, theirs: &str, command: &[String], in_multi: bool) -> String {
    let line = |line: &str| encode(&line.split(' ').collect::<Vec<_>>());
    // An earlier command may have made a key of its own under the other tenant's stored name.
    let keys = GROUPS.map(|(group, _)| format!("{group} {theirs}{group}")).join(" ");
    let mut bytes = [line("AUTH orders pw"), line(&format!("DEL {keys}"))].concat();
    bytes.extend(fill("", "1").iter().flat_map(|it| line(it)));
    bytes.extend(line("ECHO ready"));
    bytes.extend(match in_multi {
        true => [line("MULTI"), encode(command), line("EXEC"), line("QUIT")].concat(),
        false => [encode(command), line("QUIT")].concat(),
    });
    let mut client = proxy.client();
    client.write(&bytes);
    let answers = String::from_utf8_lossy(&client.read_to_end()).into_owned();
    answers.split_once("ready\r\n").unwrap().1.into()
}

fn walk(flavor: Flavor) {
    let redis = Redis::start_with(flavor, &["--hz", "500"]);
    let proxy = two_tenants(&[redis.address()], SCRIPT_USER);
    add_script_user(&proxy, &redis, "run");
    let (mut server, theirs) = (redis.client(), reported(&proxy, "other", "prefix"));
    // A key that is left without a prefix would meet one of these.
    for database in ["SELECT 1", "SELECT 0"] {
        server.ok(database);
        for prefix in ["", &theirs, &format!("{theirs}secret-")] {
            server.pipeline(&fill(prefix, "secret-value"));
        }
    }
    let (before, listener) = (outside_orders(&mut server, 2), Listener::start(&proxy));

    let (table, docs) = (server.run("COMMAND"), server.run("COMMAND DOCS"));
    let commands = table.items().iter().flat_map(|it| it.items()[9].items().iter().chain([it]));
    let (mut rng, mut served) = (Rng::with_seed(1), 0);
    for name in commands.map(|it| it.items()[0].text()) {
        let doc = match name.split_once('|') {
            Some((container, _)) => &docs[container]["subcommands"][name],
            None => &docs[name],
        };
        let arguments = doc.get("arguments").map_or(&[][..], Value::items);
        let own = GROUPS.iter().find(|(group, _)| doc["group"] == *group).map_or("list", |it| it.0);
        let (stored, mut worked) = (format!("{theirs}{own}"), false);
        let mut ways = vec![(own, "", false), (own, "", true)];
        if format!("{arguments:?}").contains("key") {
            ways.push((&stored, "", false));
        }
        if is_steered_by_options(name) {
            ways.extend([(own, "\0", false), (own, "", false), (&stored, "", true)].repeat(8));
        }
        for (key, after_options, in_multi) in ways {
            let words = name.split('|').map(Into::into).collect();
            let port = redis.port.number;
            let mut writer = Writer { rng: &mut rng, key, port, after_options, words };
            arguments.iter().for_each(|argument| writer.write(argument));
            let (words, answer) =
                (&writer.words, answers(&proxy, &theirs, &writer.words, in_multi));
            let leaks = ["secret-", ORDERS].iter().any(|it| answer.contains(it));
            // The slow log repeats what this tenant sent earlier, and that names the other's keys.
            let is_own_word = key == stored || name == "slowlog|get";
            assert!(!leaks && (is_own_word || !answer.contains(&theirs)), "{words:?}: {answer}");
            worked |= !in_multi && !answer.starts_with('-');
        }
        assert_eq!(outside_orders(&mut server, 2), before, "after {name}");
        served += usize::from(worked);
    }
    assert!(served > 200, "only {served} commands worked, so this shows little");
    listener.assert_heard_nothing(&proxy);
}

fn is_steered_by_options(name: &str) -> bool {
    ["sort", "georadius", "xread", "scan"].iter().any(|it| name.starts_with(it))
}

#[test]
fn every_command_of_redis_is_confined_or_refused() {
    walk(Flavor::Redis);
}

#[test]
fn every_command_of_valkey_is_confined_or_refused() {
    walk(Flavor::Valkey);
}
