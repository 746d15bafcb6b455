//! Ports, child processes and waiting.

use std::net::{TcpListener, UdpSocket};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};

pub use nix::sys::signal::Signal;
use nix::unistd::Pid;

/// How long any wait may take before the test fails. It is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Polls until `attempt` gives something.
#[track_caller]
pub fn eventually<T>(what: &str, mut attempt: impl FnMut() -> Option<T>) -> T {
    let deadline = Instant::now() + PATIENCE;
    loop {
        if let Some(result) = attempt() {
            return result;
        }
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[track_caller]
pub fn wait_until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, || condition().then_some(()));
}

/// A TCP port that no other test takes, even while its server is stopped.
pub struct Port {
    pub number: u16,
    _claim: UdpSocket,
}

impl Port {
    pub fn claim() -> Self {
        eventually("a port is free", || {
            // Below the range that the kernel uses for outgoing connections.
            let number = fastrand::u16(20_000..32_000);
            let claim = UdpSocket::bind(("127.0.0.1", number)).ok()?;
            TcpListener::bind(("127.0.0.1", number)).ok()?;
            Some(Self { number, _claim: claim })
        })
    }
}

/// Finds a program that `scripts/test` has installed, or that is on the PATH.
pub fn program(name: &str) -> PathBuf {
    find_program(name)
        .unwrap_or_else(|| panic!("{name} is not installed; scripts/test installs it"))
}

pub fn find_program(name: &str) -> Option<PathBuf> {
    let path = std::env::var_os("PATH").unwrap_or_default();
    let ours = crate::artifacts::workspace().join("target/tools/bin");
    let dirs = [ours].into_iter().chain(std::env::split_paths(&path)).chain(["/usr/sbin".into()]);
    dirs.map(|dir| dir.join(name)).find(|file| file.is_file())
}

/// A child that is killed when this is dropped, or when the thread that started it ends.
pub struct Process(Child);

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let die_with_parent = || Ok(nix::sys::prctl::set_pdeathsig(Signal::SIGKILL)?);
        #[allow(unsafe_code, reason = "a system call between fork and exec")]
        // SAFETY: the closure makes one system call and allocates nothing.
        let command = unsafe { command.pre_exec(die_with_parent) };
        Self(command.spawn().unwrap_or_else(|error| panic!("cannot start {command:?}: {error}")))
    }

    pub fn id(&self) -> u32 {
        self.0.id()
    }

    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(Pid::from_raw(self.id() as i32), signal).unwrap();
        if signal == Signal::SIGSTOP {
            wait_until("the process has stopped", || self.status_field("State").starts_with('T'));
        }
    }

    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.0.try_wait().unwrap()
    }

    pub fn wait(&mut self) -> ExitStatus {
        eventually("the process exits", || self.exit_status())
    }

    pub fn kill(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }

    /// Resident heap and stacks, without the pages of files, which the kernel can take back.
    pub fn memory_bytes(&self) -> usize {
        self.kibibytes("RssAnon")
    }

    pub fn peak_memory_bytes(&self) -> usize {
        self.kibibytes("VmHWM")
    }

    pub fn descriptors(&self) -> usize {
        std::fs::read_dir(format!("/proc/{}/fd", self.id())).unwrap().count()
    }

    fn kibibytes(&self, name: &str) -> usize {
        self.status_field(name).trim_end_matches(" kB").parse::<usize>().unwrap() << 10
    }

    fn status_field(&self, name: &str) -> String {
        let status = std::fs::read_to_string(format!("/proc/{}/status", self.id())).unwrap();
        let field = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        field.unwrap().trim().into()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
    }
}
