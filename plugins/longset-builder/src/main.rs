//! Builds and lists longsets from the command line.

use std::io::{self, BufRead, BufWriter, ErrorKind, IsTerminal, Read, Write};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use clap::builder::RangedU64ValueParser;
use respool_longset_builder::{Longset, MAX_MEMBERS, build_with_room};

/// Builds and lists the blobs that LSSET takes, from standard input to standard output.
#[derive(Parser)]
#[command(version)]
enum Cli {
    /// Turns decimal ids, with white space between them, into a blob
    Build {
        /// Leave room for this many members in all
        #[arg(long, value_name = "MEMBERS", default_value_t = 0)]
        #[arg(value_parser = RangedU64ValueParser::<usize>::new().range(..=MAX_MEMBERS as u64))]
        room: usize,
    },
    /// Checks a blob, and prints its members in ascending order
    List,
}

fn main() -> Result<()> {
    let output = match Cli::parse() {
        Cli::Build { room } => {
            ensure!(!io::stdout().is_terminal(), "a blob is binary; send it to a file or a pipe");
            io::stdout().write_all(&build_with_room(&read_ids()?, room)?)
        }
        Cli::List => print(&read_members()?),
    };
    match output.and_then(|()| io::stdout().flush()) {
        Err(error) if error.kind() == ErrorKind::BrokenPipe => Ok(()),
        other => other.context("cannot write"),
    }
}

fn read_ids() -> Result<Vec<i64>> {
    let mut ids = Vec::new();
    for (line, number) in io::stdin().lock().lines().zip(1_u64..) {
        for word in line.with_context(|| format!("cannot read line {number}"))?.split_whitespace() {
            let cause = || format!("line {number}: {word:?} is not a signed 64-bit integer");
            ids.push(word.parse().with_context(cause)?);
        }
    }
    Ok(ids)
}

fn read_members() -> Result<Vec<i64>> {
    let mut bytes = Vec::new();
    io::stdin().read_to_end(&mut bytes).context("cannot read")?;
    // redis-cli ends what it prints with a newline.
    let trimmed = bytes.strip_suffix(b"\n").and_then(|blob| Longset::open(blob).ok());
    let set = trimmed.map_or_else(|| Longset::open(&bytes), Ok);
    let set = set.and_then(|set| set.check().map(|()| set)).context("malformed longset")?;
    let mut members = Vec::from_iter(set.members());
    members.sort_unstable();
    Ok(members)
}

fn print(members: &[i64]) -> io::Result<()> {
    let mut output = BufWriter::new(io::stdout().lock());
    members.iter().try_for_each(|id| writeln!(output, "{id}"))?;
    output.flush()
}
