//! Huge replies that reach the proxy in small pieces.

use std::io::{self, Read, Write};
use std::net::{TcpListener, TcpStream};

use anyhow::{Result, ensure};
use respool_tests::{Proxy, Redis};

use crate::machine::cpu_time_ns;
use crate::measure::Rounds;
use crate::report::Samples;

const PIECE_BYTES: usize = 4096;
const MEGABYTE: usize = 1_000_000;
const ITEM_BYTES: usize = 100;
/// More than a proxy with one worker opens.
const MOST_LINKS: usize = 16;

/// For a string and for a list, the CPU per megabyte at 10 and at 100 of them.
pub fn measure(rounds: Rounds) -> Result<[(&'static str, [f64; 2]); 2]> {
    let redis = Redis::start();
    let proxy = Proxy::to(&[relay_to(redis.address())?]).workers(1).upgrades(false).start();
    let (mut direct, mut client) = (redis.client(), proxy.client());
    let mut cpu_us = |megabytes: usize, is_list: bool| -> Result<f64> {
        direct.run("DEL big");
        let items = if is_list { megabytes * MEGABYTE / ITEM_BYTES } else { 1 };
        let item = "x".repeat(megabytes * MEGABYTE / items);
        let (write, read) = if is_list { ("RPUSH", "LRANGE big 0 -1") } else { ("SET", "GET big") };
        for chunk in vec![item.as_str(); items].chunks(10_000) {
            direct.call(&[&[write, "big"], chunk].concat());
        }
        let head = if is_list { format!("*{items}\r\n") } else { String::new() };
        let expected = head + &format!("${}\r\n{item}\r\n", item.len()).repeat(items);
        let run = |_| {
            let before_ns = cpu_time_ns(proxy.process.id())?;
            client.send(read);
            ensure!(client.read_bytes(expected.len()) == expected.as_bytes(), "a wrong reply");
            Ok((cpu_time_ns(proxy.process.id())? - before_ns) as f64 / 1e3 / megabytes as f64)
        };
        Ok((0..rounds.rounds).map(run).collect::<Result<Samples>>()?.median())
    };
    Ok([
        ("a string", [cpu_us(10, false)?, cpu_us(100, false)?]),
        ("a list", [cpu_us(10, true)?, cpu_us(100, true)?]),
    ])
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
