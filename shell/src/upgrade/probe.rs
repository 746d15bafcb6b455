//! Tries a library in a child process, where a crash or a hang costs nothing.

use std::io::{Read, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use nix::sys::resource::{Resource, setrlimit};
use nix::sys::signal::Signal;
use respool_abi::{Library, LoadedPlugin, Placement, Settings};
use serde::{Deserialize, Serialize};

use super::{builtin, loader};

/// Marks the verdict, since the library may print things of its own.
const VERDICT: &str = "\nrespool-probe:";
const MAX_OUTPUT_BYTES: u64 = 1 << 20;
pub const REJECTS_CONFIG: &str = "it rejects the config: ";

/// The place of an instance that is made only to be checked.
pub const TRIAL: Placement =
    Placement { worker: 0, workers: 1, max_connections: 1 << 20, random_seed: 0 };

/// What the child tries.
#[derive(Serialize, Deserialize)]
pub enum Trial {
    /// Opening it.
    Plugin(PathBuf),
    /// Without a copy, the built-in logic. Each plugin comes with whether it is retired.
    Logic { copy: Option<PathBuf>, settings: Settings, plugins: Vec<(PathBuf, bool)> },
}

pub fn in_child(trial: &Trial, timeout: Duration) -> Result<()> {
    let deadline = Instant::now() + timeout;
    let (mut ours, theirs) = UnixStream::pair()?;
    // This link leads to the running binary even after its file has been replaced.
    let mut child = Command::new("/proc/self/exe")
        .arg0("respool")
        .arg("probe")
        .stdin(OwnedFd::from(theirs.try_clone()?))
        .stdout(OwnedFd::from(theirs))
        .stderr(Stdio::null())
        .spawn()
        .context("cannot start the child process that tries it")?;

    // Secrets go through the socket, never through the arguments.
    ours.set_write_timeout(Some(timeout))?;
    let _ = ours.write_all(&serde_json::to_vec(trial)?);
    let _ = ours.shutdown(std::net::Shutdown::Write);
    let output = read_until(ours, deadline);
    let status = loop {
        match child.try_wait()? {
            Some(status) => break status,
            None if Instant::now() < deadline => std::thread::sleep(Duration::from_micros(200)),
            None => {
                let _ = child.kill();
                let _ = child.wait();
                bail!("it hung while loading: no result within probe_timeout ({timeout:?})");
            }
        }
    };
    judge(status, &String::from_utf8_lossy(&output))
}

fn read_until(stream: UnixStream, deadline: Instant) -> Vec<u8> {
    let (mut output, mut piece) = (Vec::new(), [0; 4096]);
    let mut stream = stream.take(MAX_OUTPUT_BYTES);
    let left = || Some(deadline.saturating_duration_since(Instant::now()));
    while stream.get_ref().set_read_timeout(left()).is_ok()
        && let Ok(count @ 1..) = stream.read(&mut piece)
    {
        output.extend_from_slice(&piece[..count]);
    }
    output
}

fn judge(status: ExitStatus, output: &str) -> Result<()> {
    if let Some(signal) = status.signal() {
        let name = Signal::try_from(signal).map_or("an unknown signal", Signal::as_str);
        bail!("it crashed while loading, with {name}");
    }
    match output.rsplit_once(VERDICT).and_then(|(_, verdict)| verdict.lines().next()) {
        Some(verdict) => {
            serde_json::from_str::<Result<(), String>>(verdict)?.map_err(|e| anyhow!(e))
        }
        None => bail!("it ended the process while loading ({status})"),
    }
}

pub fn run_as_child() -> Result<()> {
    // A core file would hold the config's secrets.
    let _ = setrlimit(Resource::RLIMIT_CORE, 0, 0);
    let _ = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL);
    let verdict = run_trial(serde_json::from_reader(std::io::stdin().lock())?);
    println!("{VERDICT}{}", serde_json::to_string(&verdict.map_err(|e| format!("{e:#}")))?);
    Ok(())
}

/// Where the config is not in question, the logic's own words say enough.
pub fn without_preface(cause: anyhow::Error) -> anyhow::Error {
    match cause.to_string().strip_prefix(REJECTS_CONFIG) {
        Some(fault) => anyhow!("{fault}"),
        None => cause,
    }
}

fn run_trial(trial: Trial) -> Result<()> {
    let open_plugin = |serial, (copy, retired): (PathBuf, bool)| {
        loader::as_plugin(loader::open(&copy)?, &copy.to_string_lossy(), serial, retired)
    };
    match trial {
        Trial::Plugin(copy) => open_plugin(0, (copy, false)).map(drop),
        Trial::Logic { copy, settings, plugins } => {
            let library = match copy {
                Some(copy) => {
                    Library::from_entry(loader::open(&copy)?).map_err(anyhow::Error::msg)?
                }
                None => builtin::library()?,
            };
            let plugins: Result<Vec<_>> =
                (0..).zip(plugins).map(|(n, it)| open_plugin(n, it)).collect();
            exercise(&library, &settings, &plugins?)
        }
    }
}

/// Makes the calls that a swap will make.
pub fn exercise(library: &Library, settings: &Settings, plugins: &[LoadedPlugin]) -> Result<()> {
    let start = || {
        library.start(settings, plugins, TRIAL).map_err(|cause| anyhow!("{REJECTS_CONFIG}{cause}"))
    };
    let parked = start()?.park().map_err(|cause| anyhow!("it cannot park: {cause}"))?;
    start()?.resume(&parked).map_err(|cause| anyhow!("it cannot resume its own state: {cause}"))
}
