//! Huge replies that reach the proxy in small pieces.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use respool_tests::{Client, Proxy, Redis};

use super::Costs;
use crate::machine::cpu_time_ns;
use crate::measure::Rounds;

const PIECE_BYTES: usize = 4096;
const MEGABYTE: usize = 1_000_000;
const ITEM_BYTES: usize = 100;
/// More than a proxy with one worker opens.
const MOST_LINKS: usize = 16;

/// For a string and for a list, the CPU per megabyte at 10 and at 100 of them.
pub fn measure(rounds: Rounds) -> Result<[(&'static str, Costs); 2]> {
    let redis = Redis::start();
    let proxy = Proxy::to(&[relay_to(redis.address())?]).workers(1).upgrades(false).start();
    let (mut direct, mut client) = (redis.client(), proxy.client());
    let mut costs = |is_list: bool| -> Result<Costs> {
        direct.ok("FLUSHALL");
        let reads = [10, 100].map(|megabytes| (megabytes, store(&mut direct, megabytes, is_list)));
        let mut run = |(megabytes, (read, expected)): &(usize, (String, String))| -> Result<f64> {
            let before_ns = cpu_time_ns(proxy.process.id())?;
            client.send(read);
            ensure!(client.read_bytes(expected.len()) == expected.as_bytes(), "a wrong reply");
            Ok((cpu_time_ns(proxy.process.id())? - before_ns) as f64 / 1e3 / *megabytes as f64)
        };
        (0..rounds.rounds).map(|_| Ok([run(&reads[0])?, run(&reads[1])?])).collect()
    };
    Ok([("a string", costs(false)?), ("a list", costs(true)?)])
}

/// Returns the command that reads it, and its reply.
fn store(server: &mut Client, megabytes: usize, is_list: bool) -> (String, String) {
    let items = if is_list { megabytes * MEGABYTE / ITEM_BYTES } else { 1 };
    let (key, item) = (format!("big{megabytes}"), "x".repeat(megabytes * MEGABYTE / items));
    for chunk in vec![item.as_str(); items].chunks(10_000) {
        server.call(&[&[if is_list { "RPUSH" } else { "SET" }, &key], chunk].concat());
    }
    let values = format!("${}\r\n{item}\r\n", item.len()).repeat(items);
    match is_list {
        true => (format!("LRANGE {key} 0 -1"), format!("*{items}\r\n{values}")),
        false => (format!("GET {key}"), values),
    }
}

/// Stands between the proxy and a server, and lets the proxy run after each piece. Returns its address.
fn relay_to(server: String) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let address = listener.local_addr()?.to_string();
    std::thread::spawn(move || -> io::Result<()> {
        for near in listener.incoming().take(MOST_LINKS) {
            let (near, far) = (near?, TcpStream::connect(&server)?);
            for (from, to) in [(near.try_clone()?, far.try_clone()?), (far, near)] {
                std::thread::spawn(move || pass_on(from, to));
            }
        }
        Ok(())
    });
    Ok(address)
}

fn pass_on(mut from: TcpStream, mut to: TcpStream) -> io::Result<()> {
    to.set_nodelay(true)?;
    let mut piece = [0; PIECE_BYTES];
    while let count @ 1.. = from.read(&mut piece)? {
        to.write_all(&piece[..count])?;
        std::thread::yield_now();
    }
    Ok(())
}
