//! The latency of a client that sends one GET at a time, alone and beside one that floods.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use respool_tests::encode;
use respool_tests::process::PATIENCE;

use crate::background::Background;
use crate::measure::{Contender, Rounds};
use crate::peers::lineup::Lineup;
use crate::peers::workload::VALUE_BYTES;
use crate::report::{Samples, Table, figure, milliseconds};

/// How many GETs the flooding client has sent and not had answered, at most.
const FLOOD: usize = 10_000;
/// Without a rest the client would send most of its requests in the flood's gaps.
const REST: Duration = Duration::from_micros(500);
/// Of each proxy in each case, so that a p99 is more than the maximum.
const LEAST_SAMPLES: usize = 300;

pub fn run(rounds: Rounds) -> Result<()> {
    let lineup = Lineup::start()?;
    let contenders = lineup.contenders()?;
    let contenders = &contenders[..contenders.len() - 1];
    let length = Duration::from_secs_f64(rounds.seconds / 2.0);
    let least = LEAST_SAMPLES.div_ceil(rounds.rounds.into());
    let mut results = vec![(Vec::new(), Vec::new(), Vec::new()); contenders.len()];
    for _ in 0..rounds.rounds {
        for (contender, (alone, beside, rates)) in contenders.iter().zip(&mut results) {
            alone.extend(latencies_ms(contender, length, least)?);
            let (start, flood) = (Instant::now(), flood(contender)?);
            beside.extend(latencies_ms(contender, length, least)?);
            rates.push(flood.finish()? as f64 / start.elapsed().as_secs_f64());
        }
    }
    println!(
        "\n### Beside a flood\n\nOne worker, not pinned. The flooding client sends pipelines of \
         {FLOOD} GETs. {}",
        lineup.description
    );
    let mut table = Table::new("one GET at a time", contenders.iter().map(|it| it.name.into()));
    let samples = |values: &Vec<f64>| Samples::from_iter(values.iter().copied());
    table.row("p99 alone, ms", results.iter().map(|it| figure(samples(&it.0).p99())));
    table.row(
        "median beside the flood, ms",
        results.iter().map(|it| figure(samples(&it.1).median())),
    );
    table.row("p99 beside the flood, ms", results.iter().map(|it| figure(samples(&it.1).p99())));
    table.row("GETs timed beside the flood", results.iter().map(|it| it.1.len().to_string()));
    table.row(
        "the flood's requests a second",
        results.iter().map(|it| figure(samples(&it.2).median())),
    );
    table.print();
    Ok(())
}

fn get(number: usize) -> [String; 2] {
    ["GET".into(), format!("key:{number:012}")]
}

fn latencies_ms(contender: &Contender, length: Duration, least: usize) -> Result<Vec<f64>> {
    let (mut client, end, mut latencies) =
        (contender.client(), Instant::now() + length, Vec::new());
    while Instant::now() < end || latencies.len() < least {
        std::thread::sleep(REST);
        let start = Instant::now();
        let reply = client.call(&get(latencies.len() % FLOOD));
        latencies.push(milliseconds(start.elapsed()));
        ensure!(!reply.is_error() && reply.bytes().len() == VALUE_BYTES, "GET gave {reply}");
    }
    Ok(latencies)
}

/// Counts its replies. It does not parse them, to leave the CPU to the others.
fn flood(contender: &Contender) -> Result<Background<usize>> {
    let mut socket = TcpStream::connect(("127.0.0.1", contender.port))?;
    socket.set_read_timeout(Some(PATIENCE))?;
    let requests = Vec::from_iter((0..FLOOD).flat_map(|number| encode(&get(number))));
    let reply = format!("${VALUE_BYTES}\r\n{}\r\n", "x".repeat(VALUE_BYTES));
    let mut replies = vec![0; FLOOD * reply.len()];
    Ok(Background::repeat(move |answered| {
        socket.write_all(&requests)?;
        socket.read_exact(&mut replies)?;
        ensure!(replies.ends_with(reply.as_bytes()), "the flood got a wrong reply");
        *answered += FLOOD;
        Ok(())
    }))
}
