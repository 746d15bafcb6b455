//! Operations a second, beside the nearest plain command.

use std::slice;

use anyhow::{Result, ensure};
use respool_longset_builder::build_with_room;
use respool_tests::{Client, Redis};

use super::counter::SCHEMA;
use super::{Rig, run_all};
use crate::measure::{Contender, Load, RANDOM, Rounds, compare};
use crate::report::{Samples, Table, figure};

const MEMBERS: usize = 5000;
const RECORDS: usize = 10_000;
/// So many that most adds are of a new id.
const IDS_TO_ADD: usize = 2_000_000;

/// The plain command, the plugin's, and how many ids `ID` picks from.
const PAIRS: [(&str, &str, usize); 4] = [
    ("SISMEMBER set ID", "LSISMEMBER longset ID", 2 * MEMBERS),
    ("SADD big-set ID", "LSADD big-longset ID", IDS_TO_ADD),
    ("HVALS posts:ID", "CTR.GET posts ID", RECORDS),
    ("HINCRBY posts:ID likes 1", "CTR.INCRBY posts ID likes 1", RECORDS),
];

#[derive(Clone, Copy)]
struct Operation {
    line: &'static str,
    ids: usize,
    pipeline: u64,
}

impl Load for Operation {
    fn title(self) -> &'static str {
        self.line.split(' ').next().unwrap_or_default()
    }

    fn pipeline(self) -> u64 {
        self.pipeline
    }

    fn keys(self) -> usize {
        self.ids
    }

    fn keys_per_request(self) -> u64 {
        1
    }

    fn command(self) -> Vec<String> {
        self.line.split(' ').map(|word| word.replace("ID", RANDOM)).collect()
    }

    fn keys_served(self, server: &Redis) -> Result<u64> {
        let commands = [&self.title().to_lowercase(), "eval", "eval_ro"];
        Ok(commands.iter().map(|command| server.calls(command)).sum())
    }

    fn check_reply(self, client: &mut Client) -> Result<()> {
        let reply = client.run(&self.line.replace("ID", &padded(1)));
        ensure!(!reply.is_error() && reply != "[]", "it answered {reply}");
        Ok(())
    }
}

/// As redis-benchmark writes an id.
fn padded(id: usize) -> String {
    format!("{id:012}")
}

fn fill(client: &mut Client) -> Result<()> {
    client.ok("FLUSHALL SYNC");
    let members = Vec::from_iter((0..MEMBERS).map(padded)).join(" ");
    let first = ["SADD set", "LSCREATE longset"].map(|command| format!("{command} {members}"));
    client.ok(&format!("CTR.CREATE posts {SCHEMA}"));
    let records = (0..RECORDS).map(padded).flat_map(|id| {
        let hash = format!("HSET posts:{id} reposts 0 comments 0 likes 1 shares 0");
        [hash, format!("CTR.INCRBY posts {id} likes 1")]
    });
    run_all(client, first.into_iter().chain(records))
}

pub fn measure(rig: &Rig, rounds: Rounds) -> Result<Table> {
    fill(&mut rig.proxy.client())?;
    let empty = build_with_room(&[], IDS_TO_ADD)?;
    let backends = slice::from_ref(&rig.server);
    let proxy = Contender::of("respool", &rig.proxy, backends)?;
    let (port, process) = (rig.server.port.number, rig.server.process.id());
    let direct = Contender { name: "Redis", port, process, ..proxy };

    let columns = ["plain, to Redis", "plain, through respool", "plugin"];
    let mut table = Table::new("operations a second", columns.map(String::from));
    for ((plain, plugin, ids), pipeline) in PAIRS.into_iter().flat_map(|it| [(it, 1), (it, 16)]) {
        let [plain, plugin] = [plain, plugin].map(|line| Operation { line, ids, pipeline });
        let label = format!("{} and {}, pipeline {pipeline}", plain.title(), plugin.title());
        eprintln!("plugins: {label}");
        let rate = |contender: &Contender, operation| -> Result<String> {
            let mut client = rig.proxy.client();
            client.run("DEL big-set");
            let stored = client.call(&[b"LSSET".as_slice(), b"big-longset", &empty]);
            ensure!(stored == "OK", "LSSET answered {stored}");
            let runs = compare(slice::from_ref(contender), operation, rounds)?;
            let rates = Samples::from_iter(runs[0].iter().map(|run| run.requests_per_second));
            Ok(figure(rates.median()))
        };
        table.row(&label, [rate(&direct, plain)?, rate(&proxy, plain)?, rate(&proxy, plugin)?]);
    }
    Ok(table)
}
