//! The process's supply of file descriptors, memory and CPUs.

use std::fs::File;

use nix::fcntl::{FcntlArg, fcntl};
use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use nix::unistd::Pid;

/// Kept back from connections for listeners, event loops, loading and the control socket.
const RESERVED: u64 = 32;
const RESERVED_PER_WORKER: u64 = 3;
const TABLE_SIZE: u64 = 65_536;

/// Raises the soft limit to the hard one. Returns how many connections then fit.
pub fn raise_file_limit(workers: usize) -> u64 {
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

/// glibc keeps freed memory in the middle of its heaps until it is asked to let go.
pub fn return_memory() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code, reason = "a call into the C library")]
    // SAFETY: it takes no pointer, and may be called from any thread at any time.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// glibc raises this bound as large blocks are freed, up to 32 MiB, and then keeps twice that in
/// each thread's heap for good.
pub fn keep_large_blocks_mapped() {
    #[cfg(target_env = "gnu")]
    #[allow(unsafe_code, reason = "a call into the C library")]
    // SAFETY: it takes no pointer, and is called before there are threads.
    unsafe {
        libc::mallopt(libc::M_MMAP_THRESHOLD, 4 << 20);
        libc::mallopt(libc::M_TRIM_THRESHOLD, 8 << 20);
    }
}

pub fn may_run_on(cpu: usize) -> bool {
    sched_getaffinity(Pid::this()).and_then(|allowed| allowed.is_set(cpu)).unwrap_or(false)
}

pub fn pin_this_thread(cpu: usize) -> nix::Result<()> {
    let mut only = CpuSet::new();
    only.set(cpu)?;
    sched_setaffinity(Pid::from_raw(0), &only)
}
