//! The connections that stay open through the upgrades, and the proof that each survived.

use std::io::{BufReader, Write};
use std::net::TcpStream;

use anyhow::{Context, Result, ensure};
use respool_tests::process::PATIENCE;
use respool_tests::{Cluster, Proxy, Value, encode, wait_until};

const LARGE_BYTES: usize = 100_000;

/// Unlike the harness's client, it takes one descriptor and keeps no buffer.
struct Connection(TcpStream);

impl Connection {
    fn open(proxy: &Proxy) -> Result<Self> {
        let stream = TcpStream::connect(proxy.address())?;
        stream.set_read_timeout(Some(PATIENCE))?;
        Ok(Self(stream))
    }

    fn send(&mut self, line: &str) -> Result<()> {
        Ok(self.0.write_all(&encode(&Vec::from_iter(line.split(' '))))?)
    }

    /// Only one reply is ever on its way, so the buffer can go.
    fn read(&mut self) -> Result<Value> {
        Ok(Value::read(&mut BufReader::new(&self.0))?)
    }

    fn run(&mut self, line: &str) -> Result<Value> {
        self.send(line)?;
        let reply = self.read()?;
        ensure!(!reply.is_error(), "{line} gave {reply}");
        Ok(reply)
    }
}

/// Each has written and read a large value. A quarter also have a name, and another quarter speak RESP3.
pub struct Idle(Vec<Connection>);

fn name_of(number: usize) -> Option<String> {
    number.is_multiple_of(4).then(|| format!("client-{number}"))
}

fn speaks_resp3(number: usize) -> bool {
    number % 4 == 1
}

impl Idle {
    pub fn open(proxy: &Proxy, count: usize) -> Result<Self> {
        let large = "x".repeat(LARGE_BYTES);
        let open = |number| -> Result<_> {
            let mut connection = Connection::open(proxy)?;
            if let Some(name) = name_of(number) {
                connection.run(&format!("CLIENT SETNAME {name}"))?;
            }
            if speaks_resp3(number) {
                connection.run("HELLO 3")?;
            }
            connection.run(&format!("SET large:{} {large}", number % 64))?;
            let value = connection.run(&format!("GET large:{}", number % 64))?;
            ensure!(value.bytes().len() == LARGE_BYTES, "the value has changed");
            Ok(connection)
        };
        let open =
            |number| open(number).with_context(|| format!("cannot open connection {number}"));
        Ok(Self((0..count).map(open).collect::<Result<_>>()?))
    }

    pub fn check(self) -> Result<()> {
        for (number, mut connection) in self.0.into_iter().enumerate() {
            let expected = match name_of(number) {
                Some(name) => Value::Blob(b'$', name.into()),
                None if speaks_resp3(number) => Value::Line(b'_', Vec::new()),
                None => Value::Nil(b'$'),
            };
            let reply = connection.run("CLIENT GETNAME");
            let reply = reply.with_context(|| format!("connection {number} was dropped"))?;
            ensure!(reply == expected, "connection {number} lost its session: {reply:?}");
        }
        Ok(())
    }
}

/// Half are blocked in BLPOP and half are subscribed, each on a name of its own.
pub struct Waiting(Vec<Connection>);

fn is_blocked(number: usize) -> bool {
    number.is_multiple_of(2)
}

impl Waiting {
    pub fn open(proxy: &Proxy, cluster: &Cluster, count: usize) -> Result<Self> {
        let mut connections = Vec::new();
        for number in 0..count {
            let mut connection = Connection::open(proxy)?;
            if is_blocked(number) {
                connection.send(&format!("BLPOP wait:{number} 0"))?;
            } else {
                connection.run(&format!("SUBSCRIBE wait:{number}"))?;
            }
            connections.push(connection);
        }
        wait_until("the backends hold every blocked client", || {
            let blocked = cluster.nodes.iter().map(|node| node.info("blocked_clients"));
            blocked.flat_map(|count| count.parse::<usize>()).sum::<usize>() == count.div_ceil(2)
        });
        Ok(Self(connections))
    }

    pub fn check(self, proxy: &Proxy) -> Result<()> {
        let mut waker = Connection::open(proxy)?;
        for (number, mut connection) in self.0.into_iter().enumerate() {
            let (command, kind) =
                if is_blocked(number) { ("RPUSH", "") } else { ("PUBLISH", "message, ") };
            waker.run(&format!("{command} wait:{number} hello"))?;
            let reply = connection.read();
            let reply = reply.with_context(|| format!("waiting client {number} was dropped"))?;
            let expected = format!("[{kind}wait:{number}, hello]");
            ensure!(reply == expected.as_str(), "waiting client {number} got {reply}");
        }
        Ok(())
    }
}
