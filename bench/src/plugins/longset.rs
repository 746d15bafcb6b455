//! The memory of a follow list, and the time to load one.

use std::time::Instant;

use anyhow::{Result, ensure};
use respool_longset_builder::build;
use respool_tests::{Client, encode};

use super::{Rig, run_all};
use crate::report::{Samples, Table, figure, milliseconds};

const MEMBERS: usize = 5000;
const SETS: usize = 100;
const LOADS: usize = 31;

fn ids() -> Vec<i64> {
    let mut random = fastrand::Rng::with_seed(1);
    (0..MEMBERS).map(|_| random.i64(0..)).collect()
}

fn spaced(ids: &[i64]) -> String {
    Vec::from_iter(ids.iter().map(i64::to_string)).join(" ")
}

pub fn memory(rig: &Rig) -> Result<Table> {
    eprintln!("plugins: the memory of sets");
    let ids = spaced(&ids());
    let per_member = |command| -> Result<_> {
        let commands = (0..SETS).map(|set| format!("{command} follows:{set} {ids}"));
        Ok(figure(rig.memory_of(|client| run_all(client, commands))? / (SETS * MEMBERS) as f64))
    };
    let mut table = Table::new("bytes a member", ["Redis set", "longset"].map(String::from));
    let cells = [per_member("SADD")?, per_member("LSCREATE")?];
    table.row(&format!("{MEMBERS} random 63-bit ids"), cells);
    Ok(table)
}

pub fn loading(rig: &Rig) -> Result<Table> {
    eprintln!("plugins: loading a set");
    let ids = ids();
    let each = Vec::from_iter(ids.iter().map(|id| encode(&["SADD", "s", &id.to_string()])));
    let all = |command| encode(&Vec::from_iter(format!("{command} s {}", spaced(&ids)).split(' ')));
    let lsset = || encode(&[b"LSSET".as_slice(), b"s", &build(&ids).expect("it is small")]);
    let (pipeline, sadd, lscreate, built) = (each.concat(), all("SADD"), all("LSCREATE"), lsset());

    let time = |mut client: Client, count: &str, load: &dyn Fn(&mut Client)| -> Result<f64> {
        let once = |_| {
            client.run("DEL s");
            let start = Instant::now();
            load(&mut client);
            let taken = milliseconds(start.elapsed());
            let members = client.call(&[count, "s"]);
            ensure!(members.integer() == MEMBERS as i64, "{members} members were loaded");
            Ok(taken)
        };
        Ok((0..LOADS).map(once).collect::<Result<Samples>>()?.median())
    };
    let plain = |load: &dyn Fn(&mut Client)| time(rig.server.client(), "SCARD", load);
    let plugin = |load: &dyn Fn(&mut Client)| time(rig.proxy.client(), "LSCARD", load);
    let rows = [
        ("SADD for each id, to Redis", plain(&|it| each.iter().for_each(|one| ask(it, one, 1)))?),
        ("the same in one pipeline", plain(&|it| ask(it, &pipeline, MEMBERS))?),
        ("one SADD of all ids, to Redis", plain(&|it| ask(it, &sadd, 1))?),
        ("LSCREATE", plugin(&|it| ask(it, &lscreate, 1))?),
        ("building the blob, then LSSET", plugin(&|it| ask(it, &lsset(), 1))?),
        ("LSSET", plugin(&|it| ask(it, &built, 1))?),
    ];
    let corner = format!("loading {MEMBERS} ids, median of {LOADS}");
    let mut table = Table::new(&corner, ["ms", "times LSSET's"].map(String::from));
    for (label, taken) in rows {
        table.row(label, [taken, taken / rows[rows.len() - 1].1].map(figure));
    }
    Ok(table)
}

fn ask(client: &mut Client, requests: &[u8], count: usize) {
    client.write(requests);
    (0..count).for_each(|_| drop(client.read()));
}
