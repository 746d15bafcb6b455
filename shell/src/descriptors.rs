//! The process's supply of file descriptors.

use std::fs::File;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Kept back from connections for listeners, event loops, loading and the control socket.
const RESERVED: u64 = 32;
const RESERVED_PER_WORKER: u64 = 3;
const TABLE_SIZE: u64 = 65_536;

/// Raises the soft limit to the hard one. Returns how many connections then fit.
pub fn raise_limit(workers: usize) -> u64 {
    let (soft, hard) = getrlimit(Resource::RLIMIT_NOFILE).unwrap_or((1024, 1024));
    let limit = if setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok() { hard } else { soft };
    grow_table(limit.min(TABLE_SIZE));
    limit.saturating_sub(RESERVED + RESERVED_PER_WORKER * workers as u64)
}

/// Once a process has threads, each doubling of the kernel's descriptor table blocks the thread
/// that caused it for many milliseconds. So grow it before there are any.
fn grow_table(size: u64) {
    if let Ok(file) = File::open("/dev/null")
        && let Ok(high) = fcntl(&file, FcntlArg::F_DUPFD_CLOEXEC(size as i32 - 1))
    {
        let _ = nix::unistd::close(high);
    }
}
