//! A blocking client that never retries and never reconnects.

use std::io::{self, BufReader, ErrorKind, Read, Write};
use std::net::{Shutdown, TcpStream};
use std::os::unix::net::UnixStream;

use socket2::Socket;

use crate::Value;
use crate::process::PATIENCE;

pub trait Stream: Read + Write + Send {}

impl<T: Read + Write + Send> Stream for T {}

pub struct Client {
    stream: BufReader<Box<dyn Stream>>,
    socket: Socket,
}

pub fn encode(words: &[impl AsRef<[u8]>]) -> Vec<u8> {
    let mut bytes = format!("*{}\r\n", words.len()).into_bytes();
    for word in words.iter().map(AsRef::as_ref) {
        bytes.extend([format!("${}\r\n", word.len()).as_bytes(), word, b"\r\n"].concat());
    }
    bytes
}

impl Client {
    #[track_caller]
    pub fn connect(address: &str) -> Self {
        Self::try_connect(address)
            .unwrap_or_else(|error| panic!("cannot connect to {address}: {error}"))
    }

    pub fn try_connect(address: &str) -> io::Result<Self> {
        Self::connect_through(address, |socket| Box::new(socket))
    }

    /// `wrap` can put a layer such as TLS over the socket.
    pub fn connect_through(
        address: &str,
        wrap: impl FnOnce(Socket) -> Box<dyn Stream>,
    ) -> io::Result<Self> {
        let socket: Socket = match address.strip_prefix("unix:") {
            Some(path) => UnixStream::connect(path)?.into(),
            None => TcpStream::connect(address)
                .and_then(|tcp| tcp.set_nodelay(true).map(|()| tcp))?
                .into(),
        };
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.set_write_timeout(Some(PATIENCE))?;
        Ok(Self { stream: BufReader::new(wrap(socket.try_clone()?)), socket })
    }

    /// Runs a command whose words are split at spaces.
    #[track_caller]
    pub fn run(&mut self, line: &str) -> Value {
        self.send(line);
        self.read()
    }

    #[track_caller]
    pub fn call(&mut self, words: &[impl AsRef<[u8]>]) -> Value {
        self.write(&encode(words));
        self.read()
    }

    #[track_caller]
    pub fn ok(&mut self, line: &str) {
        assert_eq!(self.run(line), "OK", "{line}");
    }

    /// Sends the commands in one write, and reads a reply for each.
    #[track_caller]
    pub fn pipeline(&mut self, lines: &[impl AsRef<str>]) -> Vec<Value> {
        self.write(&lines.iter().flat_map(|line| encode_line(line.as_ref())).collect::<Vec<_>>());
        lines.iter().map(|_| self.read()).collect()
    }

    #[track_caller]
    pub fn send(&mut self, line: &str) {
        self.write(&encode_line(line));
    }

    #[track_caller]
    pub fn write(&mut self, bytes: &[u8]) {
        self.try_write(bytes).expect("cannot write");
    }

    pub fn try_write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.stream.get_mut().write_all(bytes)?;
        self.stream.get_mut().flush()
    }

    #[track_caller]
    pub fn read(&mut self) -> Value {
        self.try_read().expect("no reply")
    }

    pub fn try_read(&mut self) -> io::Result<Value> {
        Value::read(&mut self.stream)
    }

    #[track_caller]
    pub fn read_bytes(&mut self, count: usize) -> Vec<u8> {
        let mut bytes = vec![0; count];
        self.stream.read_exact(&mut bytes).expect("too few bytes");
        bytes
    }

    /// Reads until the other side closes or resets the connection.
    #[track_caller]
    pub fn read_to_end(&mut self) -> Vec<u8> {
        let mut bytes = Vec::new();
        if let Err(error) = self.stream.read_to_end(&mut bytes) {
            let closed =
                matches!(error.kind(), ErrorKind::ConnectionReset | ErrorKind::UnexpectedEof);
            assert!(closed, "the connection is still open: {error}");
        }
        bytes
    }

    /// Half-closes the connection.
    pub fn end_input(&mut self) {
        self.socket.shutdown(Shutdown::Write).unwrap();
    }

    /// For writing from another thread. It bypasses any layer over the socket.
    pub fn writer(&self) -> Socket {
        self.socket.try_clone().unwrap()
    }
}

fn encode_line(line: &str) -> Vec<u8> {
    encode(&line.split(' ').collect::<Vec<_>>())
}
