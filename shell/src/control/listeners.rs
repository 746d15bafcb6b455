//! Accepts connections and hands each to the worker that has the fewest.

use std::fs::File;
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileTypeExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use socket2::{SockAddr, Socket, TcpKeepalive, Type};
use tokio::io::Interest;
use tokio::io::unix::AsyncFd;
use tracing::warn;

use crate::address;
use crate::worker::{Accepted, FULL, Mail, Process};

/// The kernel lowers this to `net.core.somaxconn`.
const BACKLOG: i32 = 65_535;
const KEEPALIVE: TcpKeepalive =
    TcpKeepalive::new().with_time(Duration::from_secs(300)).with_interval(Duration::from_secs(30));
const ACCEPTS_PER_WAKE: usize = 64;
const WARN_EVERY: Duration = Duration::from_secs(10);
const RETRY_AFTER: Duration = Duration::from_millis(20);

static LAST_SERIAL: AtomicU64 = AtomicU64::new(0);

pub struct Listener {
    /// As bound, so with the real port if the config asked for port 0.
    pub address: String,
    socket: Socket,
    /// Given up for a moment when descriptors run out, to accept a connection and close it.
    /// Otherwise its client would wait in the backlog for ever.
    spare: Option<File>,
    warned: Option<Instant>,
}

impl Listener {
    pub fn bind_all(addresses: &[String]) -> Result<Vec<Self>> {
        let bind = |name: &String| {
            // `[::]` takes IPv4 too, unless another listener is there for that.
            let port = name.rsplit(':').next();
            let shares_port = addresses.iter().filter(|a| a.rsplit(':').next() == port).count() > 1;
            Self::bind(name, shares_port).with_context(|| format!("cannot listen on {name}"))
        };
        addresses.iter().map(bind).collect()
    }

    fn bind(name: &str, only_v6: bool) -> Result<Self> {
        let mut addresses = address::resolve(name)?;
        addresses.sort_by_key(SockAddr::is_ipv6);
        let address = addresses.first().context("the name has no address")?;
        let socket = Socket::new(address.domain(), Type::STREAM.nonblocking(), None)?;
        if let Some(path) = address.as_pathname() {
            remove_if_stale(path);
        } else {
            socket.set_reuse_address(true)?;
            // Accepted sockets inherit these two.
            socket.set_tcp_nodelay(true)?;
            socket.set_tcp_keepalive(&KEEPALIVE)?;
        }
        if address.is_ipv6() {
            socket.set_only_v6(only_v6)?;
        }
        socket.bind(address)?;
        socket.listen(BACKLOG)?;
        let address = address::display(&socket.local_addr()?);
        Ok(Self { address, socket, spare: File::open("/dev/null").ok(), warned: None })
    }

    /// Accepts until the returned future is dropped, which closes the listener.
    pub fn accept_all(
        mut self,
        index: u32,
        process: Arc<Process>,
    ) -> io::Result<impl Future<Output = ()>> {
        let socket = self.socket.try_clone()?;
        #[allow(unsafe_code, reason = "registering a raw descriptor")]
        // SAFETY: a `Socket` owns its descriptor and keeps it open until it is dropped.
        let polled = unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?;
        Ok(async move {
            while let Ok(mut ready) = polled.readable().await {
                match (0..ACCEPTS_PER_WAKE).try_for_each(|_| self.accept_one(index, &process)) {
                    Ok(()) => tokio::task::yield_now().await,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => ready.clear_ready(),
                    Err(error) => {
                        self.warn(&error.to_string());
                        tokio::time::sleep(RETRY_AFTER).await;
                    }
                }
            }
        })
    }

    fn accept_one(&mut self, listener: u32, process: &Process) -> io::Result<()> {
        let (socket, peer) = match self.socket.accept4(libc::SOCK_NONBLOCK | libc::SOCK_CLOEXEC) {
            Err(error) if error.kind() == ErrorKind::ConnectionAborted => return Ok(()),
            Err(error) if matches!(error.raw_os_error(), Some(libc::EMFILE | libc::ENFILE)) => {
                self.spare = None;
                let refused = self.socket.accept().map(drop);
                self.spare = File::open("/dev/null").ok();
                return refused.inspect(|()| self.warn(FULL));
            }
            accepted => accepted?,
        };
        let open = process.accepted() + 1;
        if process.is_full() {
            self.warn(FULL);
            return Ok(());
        }
        let local = socket.local_addr().map(|local| address::display(&local)).unwrap_or_default();
        let peer = if peer.is_unix() { local.clone() } else { address::display(&peer) };
        let serial = LAST_SERIAL.fetch_add(1, Relaxed) + 1;
        // Ties go round, so that short connections do not all land on the first worker.
        let count = process.workers.len();
        let in_turn = (0..count).map(|step| &process.workers[(serial as usize + step) % count]);
        if let Some(worker) = in_turn.min_by_key(|worker| worker.accepted.load(Relaxed)) {
            worker.accepted.fetch_add(1, Relaxed);
            worker.send(Mail::Accepted(Accepted { socket, serial, open, listener, peer, local }));
        }
        Ok(())
    }

    fn warn(&mut self, cause: &str) {
        if self.warned.is_none_or(|warned| warned.elapsed() > WARN_EVERY) {
            self.warned = Some(Instant::now());
            warn!(address = self.address, "refusing new connections: {cause}");
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        if let Some(path) = self.address.strip_prefix("unix:") {
            let _ = std::fs::remove_file(path);
        }
    }
}

/// Removes a socket file that a killed process left behind, and nothing else.
fn remove_if_stale(path: &Path) {
    let is_socket = path.symlink_metadata().is_ok_and(|file| file.file_type().is_socket());
    let refused = |error: io::Error| error.kind() == ErrorKind::ConnectionRefused;
    if is_socket && UnixStream::connect(path).is_err_and(refused) {
        let _ = std::fs::remove_file(path);
    }
}
