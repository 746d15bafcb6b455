//! Longset and counter, beside Redis's sets and hashes.

mod counter;
mod longset;
mod rates;

use anyhow::{Result, ensure};
use clap::value_parser;
use respool_tests::{Client, Proxy, Redis};

use crate::machine::OneCore;
use crate::measure::{CLIENTS, Rounds};
use crate::report::Table;

/// The first INFO only allocates its own statistics.
const FLUSH_AND_WEIGH: &str = "
    local function used() return redis.call('INFO', 'memory'):match('used_memory:(%d+)') end
    used()
    local before = used()
    redis.call('FLUSHALL', 'SYNC')
    return before - used()";

#[derive(clap::Args)]
pub struct Options {
    /// Counter records for each kind of id
    #[arg(long, value_name = "N", default_value_t = 100_000)]
    #[arg(value_parser = value_parser!(u64).range(1000..=10_000_000))]
    records: u64,
}

pub fn run(options: &Options, rounds: Rounds) -> Result<()> {
    let _core = OneCore::pin()?;
    let server = Redis::start();
    let proxy = Proxy::to(&[server.address()]).plugins(&["longset", "counter"]);
    let rig = Rig { proxy: proxy.workers(1).upgrades(false).start(), server };
    let tables = [
        longset::memory(&rig)?,
        longset::loading(&rig)?,
        counter::memory(&rig, options.records)?,
        rates::measure(&rig, rounds)?,
    ];
    println!(
        "\n### Plugins\n\nEverything on one core: one Redis and one worker. Memory is by \
         Redis's `used_memory`. Rates are with {CLIENTS} clients, and are medians of {} runs \
         of about {} s.",
        rounds.rounds, rounds.seconds,
    );
    tables.iter().for_each(Table::print);
    Ok(())
}

struct Rig {
    proxy: Proxy,
    server: Redis,
}

impl Rig {
    /// The bytes that Redis needs for what `fill` writes through the proxy, keys included.
    fn memory_of(&self, fill: impl FnOnce(&mut Client) -> Result<()>) -> Result<f64> {
        let mut direct = self.server.client();
        direct.ok("FLUSHALL SYNC");
        fill(&mut self.proxy.client())?;
        // Measured as it is freed, so that scripts and statistics made on the way do not count.
        // One script does it, since clients' buffers would change between commands.
        Ok(direct.call(&["EVAL", FLUSH_AND_WEIGH, "0"]).integer() as f64)
    }
}

/// Runs commands in pipelines, and fails at an error.
fn run_all(client: &mut Client, commands: impl Iterator<Item = String>) -> Result<()> {
    let mut commands = commands.peekable();
    while commands.peek().is_some() {
        for reply in client.pipeline(&Vec::from_iter(commands.by_ref().take(1000))) {
            ensure!(!reply.is_error(), "{reply}");
        }
    }
    Ok(())
}
