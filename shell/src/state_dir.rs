//! The folder that holds the control socket and the private copies of libraries.

use std::fs::{self, DirBuilder, File, TryLockError};
use std::os::fd::AsRawFd;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::unistd::{AccessFlags, access, geteuid};

use crate::upgrade::trust;

const LOCK: &str = "lock";
const SOCKET: &str = "control.sock";
const COPIES: &str = "libraries";

/// A state folder that this process alone uses. Dropping it removes what the process put there.
pub struct StateDir {
    pub path: PathBuf,
    _lock: File,
}

impl StateDir {
    pub fn claim(path: &Path) -> Result<Self> {
        let claim = || {
            DirBuilder::new().recursive(true).mode(0o700).create(path)?;
            let path = path.canonicalize()?;
            trust::check_own_folder(&path)?;
            let lock = File::create(path.join(LOCK))?;
            match lock.try_lock() {
                Err(TryLockError::WouldBlock) => bail!("another respool is using it"),
                other => other?,
            }
            let dir = Self { path, _lock: lock };
            dir.clear();
            DirBuilder::new().mode(0o700).create(dir.copies())?;
            Ok(dir)
        };
        claim().with_context(|| format!("cannot use the state folder {}", path.display()))
    }

    pub fn copies(&self) -> PathBuf {
        self.path.join(COPIES)
    }

    fn clear(&self) {
        let _ = fs::remove_file(self.path.join(SOCKET));
        // Only our own files, in case the operator named a folder that holds others.
        for entry in fs::read_dir(self.copies()).into_iter().flatten().flatten() {
            let name = entry.file_name();
            let hash = name.to_str().and_then(|name| name.strip_suffix(".so"));
            if hash.is_some_and(|hash| hash.len() == 64) {
                let _ = fs::remove_file(entry.path());
            }
        }
        let _ = fs::remove_dir(self.copies());
    }
}

impl Drop for StateDir {
    fn drop(&mut self) {
        self.clear();
    }
}

/// Calls `bind_or_connect` with a path to the control socket. A socket's path may have only
/// 107 bytes, so a deep folder is reached through a descriptor.
pub fn with_socket_path<T>(
    dir: &Path,
    bind_or_connect: impl FnOnce(&Path) -> std::io::Result<T>,
) -> std::io::Result<T> {
    let path = dir.join(SOCKET);
    if path.as_os_str().len() < 100 {
        return bind_or_connect(&path);
    }
    let dir = File::open(dir)?;
    bind_or_connect(format!("/proc/self/fd/{}/{SOCKET}", dir.as_raw_fd()).as_ref())
}

/// The default is named after the first listener, so that one user can run several proxies.
pub fn default_for(listener: &str) -> PathBuf {
    let keep = |c: char| if c.is_ascii_alphanumeric() || c == '.' { c } else { '-' };
    default_parent().join(listener.chars().map(keep).collect::<String>())
}

fn default_parent() -> PathBuf {
    let writable = |variable| {
        let dir = PathBuf::from(std::env::var_os(variable)?);
        (dir.is_absolute() && access(&dir, AccessFlags::W_OK).is_ok()).then_some(dir)
    };
    let state = writable("XDG_STATE_HOME").or_else(|| Some(writable("HOME")?.join(".local/state")));
    match state {
        Some(state) => state.join("respool"),
        None => std::env::temp_dir().join(format!("respool-{}", geteuid())),
    }
}

/// The default state folder of this user's only running proxy.
pub fn find_running() -> Result<PathBuf> {
    let parent = default_parent();
    let dirs = fs::read_dir(&parent).into_iter().flatten().flatten().map(|entry| entry.path());
    let answers = |dir: &PathBuf| {
        with_socket_path(dir, |path| std::os::unix::net::UnixStream::connect(path)).is_ok()
    };
    let mut running: Vec<PathBuf> = dirs.filter(answers).collect();
    running.sort();
    match running.as_slice() {
        [only] => Ok(only.clone()),
        [] => bail!(
            "no running proxy found under {}; name one with --config or --state-dir",
            parent.display()
        ),
        several => {
            let choices = several.iter().map(|dir| format!("\n  --state-dir {}", dir.display()));
            bail!("several proxies are running; choose one:{}", choices.collect::<String>())
        }
    }
}
