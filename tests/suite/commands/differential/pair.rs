//! A connection to the plain server and one to the proxy, which are sent the same bytes.

use std::collections::BTreeSet;

use respool_tests::{Client, Redis, Value, encode};

use super::agreement::agree;
use super::generator::{Words, words};
use super::{Catalog, Subject, tenant};

/// After a few, the two sides hold different data and the rest say nothing new.
const MOST_FAULTS: usize = 25;

pub struct Pair<'a> {
    subject: Subject<'a>,
    catalog: &'a Catalog,
    protocol: u8,
    plain: Client,
    proxied: Client,
    /// For asking the plain server about commands.
    oracle: Client,
    queued: Vec<Words>,
    pub sent: BTreeSet<String>,
    pub succeeded: BTreeSet<String>,
    pub faults: Vec<String>,
}

impl<'a> Pair<'a> {
    pub fn connect(
        subject: Subject<'a>,
        plain: &Redis,
        catalog: &'a Catalog,
        protocol: u8,
    ) -> Self {
        let mut pair = Self {
            subject,
            catalog,
            protocol,
            plain: plain.client(),
            proxied: subject.proxy.client(),
            oracle: plain.client(),
            queued: Vec::new(),
            sent: BTreeSet::new(),
            succeeded: BTreeSet::new(),
            faults: Vec::new(),
        };
        pair.greet();
        pair
    }

    fn greet(&mut self) {
        if let Some(login) = self.subject.login {
            self.plain.ok(login);
            self.proxied.ok(login);
        }
        self.send(&[words(&format!("HELLO {}", self.protocol))], false);
    }

    /// Sends a pipeline, and compares the replies.
    pub fn send(&mut self, commands: &[Words], inline: bool) {
        let is_reset = |it: &Words| it.len() == 1 && it[0].eq_ignore_ascii_case(b"reset");
        for run in commands.split_inclusive(is_reset) {
            let write = |it: &Words| if inline { as_line(it) } else { encode(it) };
            let bytes: Vec<_> = run.iter().flat_map(write).collect();
            self.plain.write(&bytes);
            self.proxied.write(&bytes);
            for command in run {
                let wanted = self.plain.read();
                match self.proxied.try_read() {
                    Ok(got) => self.check(command, &wanted, &got),
                    Err(error) => panic!("{}: {error}\n{}", show(command), self.faults.join("\n")),
                }
            }
            if run.last().is_some_and(is_reset) {
                self.greet();
            }
        }
    }

    fn check(&mut self, command: &Words, wanted: &Value, got: &Value) {
        let name = self.catalog.name_of(command);
        if *wanted == "QUEUED" && *got == "QUEUED" {
            return self.queued.push(command.clone());
        }
        let ends = name == "exec" || name == "reset" || (name == "discard" && !wanted.is_error());
        let queued = if ends { std::mem::take(&mut self.queued) } else { Vec::new() };
        match (wanted, got) {
            (Value::List(b'*', wanted), Value::List(b'*', got))
                if name == "exec" && wanted.len() == got.len() =>
            {
                assert_eq!(queued.len(), got.len(), "{}", self.faults.join("\n"));
                (0..got.len()).for_each(|at| self.check(&queued[at], &wanted[at], &got[at]));
            }
            _ if agree(&name, command, wanted, got) => {}
            _ if tenant::agree(self.subject, &name, wanted, got) => {}
            _ => self.fault(format!("{}\n  plain {wanted:?}\n  proxy {got:?}", show(command))),
        }
        if !got.is_error() {
            self.succeeded.insert(name.clone());
        }
        self.sent.insert(name);
    }

    fn fault(&mut self, text: String) {
        let lines: Vec<_> = text.lines().map(|line| format!("{line:.400}")).collect();
        self.faults.push(format!("RESP{} {}", self.protocol, lines.join("\n")));
        assert!(self.faults.len() < MOST_FAULTS, "{}", self.faults.join("\n"));
    }

    /// Whether damage has left a command's keys in one slot, as far as that matters.
    pub fn stays_under(&mut self, command: &Words, tag: &str) -> bool {
        let splits = ["mget", "mset", "del", "unlink", "exists", "touch"];
        let is_spread =
            command.iter().any(|it| it.starts_with(b"{") && !it.starts_with(tag.as_bytes()));
        if !self.subject.sharded || (is_spread && splits.contains(&&*self.catalog.name_of(command)))
        {
            return true;
        }
        // GETKEYS does not count a shard channel as a key.
        if self.catalog.name_of(command) == "spublish" {
            return command.get(1).is_none_or(|channel| channel.starts_with(tag.as_bytes()));
        }
        match self.oracle.call(&[words("COMMAND GETKEYS"), command.clone()].concat()) {
            Value::List(_, keys) => keys.iter().all(|key| key.bytes().starts_with(tag.as_bytes())),
            // A command whose keys cannot be found is wrong in some other way too.
            error => !error.to_string().contains("Invalid arguments"),
        }
    }

    pub fn expect_refusal(&mut self, command: &Words) {
        let reply = self.proxied.call(command).to_string();
        if !reply.starts_with("-NOPERM") && !reply.contains("is not available through the proxy: ")
        {
            self.fault(format!("{} is not refused: {reply}", show(command)));
        }
    }

    /// Compares what every key holds, and what a whole SCAN finds.
    pub fn compare_data(&mut self) {
        let keys = self.plain.run("KEYS *");
        for key in keys.items().iter().map(Value::bytes) {
            let mut read = words(match self.plain.call(&[b"TYPE", key]).text() {
                "string" => "GET",
                "list" => "LRANGE 0 -1",
                "hash" => "HGETALL",
                "set" => "SMEMBERS",
                "zset" => "ZRANGE 0 -1 WITHSCORES",
                _ => "XRANGE - +",
            });
            read.insert(1, key.into());
            self.send(&[read, vec![b"TTL".into(), key.into()]], false);
        }
        let (mut found, mut cursor) = (BTreeSet::new(), "0".to_owned());
        loop {
            let reply = self.proxied.run(&format!("SCAN {cursor}"));
            found.extend(reply.items()[1].items().to_vec());
            cursor = reply.items()[0].text().into();
            if cursor == "0" {
                break;
            }
        }
        if found != keys.items().iter().cloned().collect() {
            self.fault(format!("SCAN\n  plain {keys:?}\n  proxy {found:?}"));
        }
    }
}

fn show(command: &Words) -> String {
    command
        .iter()
        .map(|word| format!("{:.60}", word.escape_ascii().to_string()))
        .collect::<Vec<_>>()
        .join(" ")
}

/// The inline form, with quotes where they are needed.
fn as_line(command: &Words) -> Vec<u8> {
    let quote = |word: &Vec<u8>| {
        let text = word.escape_ascii().to_string();
        if text.is_empty() || text.contains([' ', '\\']) { format!("\"{text}\"") } else { text }
    };
    (command.iter().map(quote).collect::<Vec<_>>().join(" ") + "\r\n").into()
}
