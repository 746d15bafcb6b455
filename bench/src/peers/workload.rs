//! The workloads, and the data that they read.

use anyhow::{Result, ensure};
use clap::ValueEnum;
use respool_tests::{Client, Redis, Value};

use crate::measure::{Load, RANDOM};

const KEYS: usize = 100_000;
pub const VALUE_BYTES: usize = 430;
const MGET_KEYS: usize = 50;
const LIST_ITEMS: usize = 300;
/// As long as the items of redis-benchmark's own LRANGE test.
const LIST_ITEM: &str = "xxx";
const LARGE_BYTES: usize = 16 << 10;
/// Lists and large values are fewer, to keep the servers small.
const LARGE_KEYS: usize = 1000;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Workload {
    Get,
    GetPipelined,
    SetPipelined,
    Mget,
    Lrange,
    GetLarge,
}

impl Load for Workload {
    fn title(self) -> &'static str {
        match self {
            Self::Get => "GET",
            Self::GetPipelined => "GET, pipeline 16",
            Self::SetPipelined => "SET, pipeline 16",
            Self::Mget => "MGET of 50 keys",
            Self::Lrange => "LRANGE of 300",
            Self::GetLarge => "GET of 16 KiB",
        }
    }

    fn pipeline(self) -> u64 {
        if matches!(self, Self::GetPipelined | Self::SetPipelined) { 16 } else { 1 }
    }

    fn keys(self) -> usize {
        if matches!(self, Self::Lrange | Self::GetLarge) { LARGE_KEYS } else { KEYS }
    }

    fn keys_per_request(self) -> u64 {
        if self == Self::Mget { MGET_KEYS as u64 } else { 1 }
    }

    fn command(self) -> Vec<String> {
        let line = match self {
            Self::Get | Self::GetPipelined => format!("GET key:{RANDOM}"),
            Self::SetPipelined => format!("SET key:{RANDOM} {}", "x".repeat(VALUE_BYTES)),
            Self::Mget => format!("MGET{}", format!(" key:{RANDOM}").repeat(MGET_KEYS)),
            Self::Lrange => format!("LRANGE list:{RANDOM} 0 {}", LIST_ITEMS - 1),
            Self::GetLarge => format!("GET large:{RANDOM}"),
        };
        line.split(' ').map(String::from).collect()
    }

    fn keys_served(self, server: &Redis) -> Result<u64> {
        Ok(match self {
            Self::SetPipelined => server.calls("set"),
            _ => server.info("keyspace_hits").parse()?,
        })
    }

    fn check_reply(self, client: &mut Client) -> Result<()> {
        let words = self.command().into_iter().enumerate();
        let words = words.map(|(index, word)| word.replace(RANDOM, &format!("{index:012}")));
        let reply = client.call(&Vec::from_iter(words));
        let blob = |bytes| Value::Blob(b'$', vec![b'x'; bytes]);
        let expected = match self {
            Self::Get | Self::GetPipelined => blob(VALUE_BYTES),
            Self::SetPipelined => Value::Line(b'+', b"OK".into()),
            Self::Mget => Value::List(b'*', vec![blob(VALUE_BYTES); MGET_KEYS]),
            Self::Lrange => Value::List(b'*', vec![blob(LIST_ITEM.len()); LIST_ITEMS]),
            Self::GetLarge => blob(LARGE_BYTES),
        };
        ensure!(reply == expected, "a wrong reply: {:.200}", reply.to_string());
        Ok(())
    }
}

/// Writes every key that a workload can ask for.
pub fn fill(client: &mut Client) -> Result<()> {
    let sets = [
        ("SET key", KEYS, "x".repeat(VALUE_BYTES)),
        ("SET large", LARGE_KEYS, "x".repeat(LARGE_BYTES)),
        ("RPUSH list", LARGE_KEYS, [LIST_ITEM; LIST_ITEMS].join(" ")),
    ];
    for (start, count, value) in sets {
        for numbers in Vec::from_iter(0..count).chunks(100) {
            let lines = numbers.iter().map(|number| format!("{start}:{number:012} {value}"));
            for reply in client.pipeline(&Vec::from_iter(lines)) {
                ensure!(!reply.is_error(), "cannot write the data: {reply}");
            }
        }
    }
    Ok(())
}
