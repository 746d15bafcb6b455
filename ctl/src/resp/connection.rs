//! Connecting, logging in and calling, each within a time limit.

use std::time::Duration;
use std::{fmt, io};

use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, BufReader};
use tokio::net::{TcpStream, UnixStream};
use tokio_rustls::TlsConnector;

use super::{Address, Tls, Value, reader};
use crate::text::printable;

/// A swap probes a library in a child process first, and may have to wait for another swap.
const SWAP_TIME: Duration = Duration::from_secs(60);

/// A server, and how to reach it. It displays as its address.
#[derive(Clone)]
pub struct Target {
    pub address: Address,
    pub tls: Option<Tls>,
    pub timeout: Duration,
}

/// Each message is printable, and holds no password.
#[derive(Clone, Debug)]
pub enum Error {
    /// No connection, or no usable reply. The connection is of no further use.
    Unreachable(String),
    /// The password is missing or wrong, or is not the admin's.
    Denied(String),
    /// The server answered with this error.
    Refused(String),
}

trait Stream: AsyncRead + AsyncWrite + Send + Sync + Unpin {}
impl<T: AsyncRead + AsyncWrite + Send + Sync + Unpin> Stream for T {}

/// A RESP3 connection.
pub struct Connection {
    stream: BufReader<Box<dyn Stream>>,
    timeout: Duration,
    /// After a call that failed or was dropped, the next reply could be that call's.
    owes_reply: bool,
}

impl Target {
    /// Connects to a proxy as its admin, and checks that it is one. With no password, that works
    /// only on loopback and if the proxy's config has no login.
    pub async fn connect(&self, password: Option<&[u8]>) -> Result<Connection, Error> {
        let mut connection = self.connect_as(password.map(|password| ("admin", password))).await?;
        connection.call(&["PROXY", "NODES"]).await.map_err(|error| match error {
            Error::Refused(cause) => Error::Refused(format!("this is not respool: {cause}")),
            other => other,
        })?;
        Ok(connection)
    }

    /// Connects to any Redis server, with a user and password or with neither.
    pub async fn connect_as(&self, login: Option<(&str, &[u8])>) -> Result<Connection, Error> {
        let stream = BufReader::new(within(self.timeout, self.dial()).await?);
        let mut connection = Connection { stream, timeout: self.timeout, owes_reply: false };
        let mut hello: Vec<&[u8]> = vec![b"HELLO", b"3"];
        hello
            .extend(login.iter().flat_map(|(user, password)| [b"AUTH", user.as_bytes(), password]));
        match connection.call(&hello).await {
            Ok(_) => Ok(connection),
            // Such a server quotes the arguments, and with them the password.
            Err(Error::Refused(cause)) if cause.starts_with("ERR unknown command") => Err(
                Error::Refused("it does not know HELLO, so it is not respool or Redis 7".into()),
            ),
            Err(Error::Refused(cause)) if cause.starts_with("RATELIMITED") => {
                Err(Error::Denied(cause))
            }
            Err(other) => Err(other),
        }
    }

    async fn dial(&self) -> io::Result<Box<dyn Stream>> {
        let (stream, host): (Box<dyn Stream>, &str) = match &self.address {
            Address::Unix(path) => (Box::new(UnixStream::connect(path).await?), "localhost"),
            Address::Tcp { host, port } => {
                let stream = TcpStream::connect((host.as_str(), *port)).await?;
                stream.set_nodelay(true)?;
                (Box::new(stream), host)
            }
        };
        let Some(tls) = &self.tls else { return Ok(stream) };
        let name = ServerName::try_from(tls.server_name.as_deref().unwrap_or(host).to_owned());
        let handshake =
            TlsConnector::from(tls.config.clone()).connect(name.map_err(io::Error::other)?, stream);
        Ok(Box::new(handshake.await.map_err(|error| io::Error::other(format!("TLS: {error}")))?))
    }
}

impl Connection {
    pub async fn call(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Value, Error> {
        self.exchange(encode(command), self.timeout).await
    }

    /// Like `call`, with a minute more: for an upgrade, a rollback, a reload or a plugin.
    pub async fn swap(&mut self, command: &[impl AsRef<[u8]>]) -> Result<Value, Error> {
        self.exchange(encode(command), self.timeout + SWAP_TIME).await
    }

    /// In one pipeline, which must be short enough for the server to take before it is read from.
    pub async fn call_all<const N: usize>(
        &mut self,
        commands: &[[&[u8]; N]],
    ) -> Result<Vec<Value>, Error> {
        let request = commands.iter().flat_map(|command| encode(command)).collect();
        self.pipeline(request, commands.len(), self.timeout)
            .await?
            .into_iter()
            .map(Self::check)
            .collect()
    }

    async fn exchange(&mut self, request: Vec<u8>, limit: Duration) -> Result<Value, Error> {
        Self::check(self.pipeline(request, 1, limit).await?.pop().unwrap_or(Value::Null))
    }

    async fn pipeline(
        &mut self,
        request: Vec<u8>,
        count: usize,
        limit: Duration,
    ) -> Result<Vec<Value>, Error> {
        if std::mem::replace(&mut self.owes_reply, true) {
            return Err(Error::Unreachable("an earlier command got no reply".into()));
        }
        let replies = within(limit, async {
            self.stream.write_all(&request).await?;
            self.stream.flush().await?;
            let mut replies = Vec::new();
            while replies.len() < count {
                replies.push(reader::read(&mut self.stream).await?);
            }
            Ok(replies)
        });
        let replies = replies.await?;
        self.owes_reply = false;
        Ok(replies)
    }

    fn check(reply: Value) -> Result<Value, Error> {
        let Value::Error(cause) = reply else { return Ok(reply) };
        let cause = printable(cause);
        Err(match cause.split(' ').next() {
            Some("NOAUTH") => Error::Denied("NOAUTH it needs a password".into()),
            Some("WRONGPASS" | "NOPERM" | "DENIED") => Error::Denied(cause),
            _ => Error::Refused(cause),
        })
    }
}

fn encode(command: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut request = format!("*{}\r\n", command.len()).into_bytes();
    for argument in command.iter().map(AsRef::as_ref) {
        request.extend(format!("${}\r\n", argument.len()).bytes());
        request.extend([argument, b"\r\n"].concat());
    }
    request
}

async fn within<T>(limit: Duration, work: impl Future<Output = io::Result<T>>) -> Result<T, Error> {
    let cause = match tokio::time::timeout(limit, work).await {
        Ok(Ok(done)) => return Ok(done),
        Ok(Err(error)) => printable(error.to_string()),
        Err(_) => format!("no answer within {}", humantime::format_duration(limit)),
    };
    Err(Error::Unreachable(cause))
}

impl fmt::Display for Target {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.address.fmt(out)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (Self::Unreachable(cause) | Self::Denied(cause) | Self::Refused(cause)) = self;
        out.write_str(cause)
    }
}

impl std::error::Error for Error {}
