//! Which files may be loaded as code.

use std::fs::{File, Metadata};
use std::io::Read;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use nix::unistd::{Gid, Group, Uid, User, geteuid};

const MAX_LIBRARY_BYTES: u64 = 512 << 20;

/// Whether a path without links lies in one of `dirs`.
pub fn is_within(real: &Path, dirs: &[PathBuf]) -> bool {
    dirs.iter().filter_map(|dir| dir.canonicalize().ok()).any(|dir| real.starts_with(dir))
}

/// Reads a library, if it lies in `library_dirs` and no other user could have written it.
pub fn read_library(path: &Path, library_dirs: &[PathBuf]) -> Result<Vec<u8>> {
    let real = path.canonicalize()?;
    if !is_within(&real, library_dirs) {
        let dirs: Vec<_> = library_dirs.iter().map(|dir| dir.display().to_string()).collect();
        bail!("it is outside library_dirs ({})", dirs.join(", "));
    }
    check_ancestors(&real)?;
    let file = open_regular(&real)?;
    check_writers(&real, &file.metadata()?, false)?;
    read_bounded(file)
}

/// Opens without blocking on a pipe or a device.
pub fn open_regular(path: &Path) -> Result<File> {
    let file = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path)?;
    if !file.metadata()?.is_file() {
        bail!("it is not a regular file");
    }
    Ok(file)
}

pub fn read_bounded(mut file: File) -> Result<Vec<u8>> {
    let size = file.metadata()?.len();
    if size > MAX_LIBRARY_BYTES {
        bail!("it is larger than {} MiB", MAX_LIBRARY_BYTES >> 20);
    }
    let mut bytes = vec![0; size as usize];
    file.read_exact(&mut bytes).context("it shrank while it was read")?;
    Ok(bytes)
}

/// Checks that no other user can put anything into the folder, or replace it.
pub fn check_own_folder(real: &Path) -> Result<()> {
    check_ancestors(real)?;
    check_writers(real, &real.metadata()?, false)
}

fn check_ancestors(real: &Path) -> Result<()> {
    real.ancestors().skip(1).try_for_each(|dir| check_writers(dir, &dir.metadata()?, true))
}

/// In a sticky folder such as `/tmp`, others can add files but cannot replace ours.
fn check_writers(path: &Path, file: &Metadata, sticky_is_enough: bool) -> Result<()> {
    let (path, mode) = (path.display(), file.mode());
    if file.uid() != 0 && file.uid() != geteuid().as_raw() {
        bail!("other users could have written it: {path} belongs to uid {}", file.uid());
    }
    let open_to_others = mode & 0o002 != 0 || (mode & 0o020 != 0 && !has_private_group(file));
    if open_to_others && !(sticky_is_enough && mode & 0o1000 != 0) {
        let mode = mode & 0o7777;
        bail!("other users could have written it: {path} has mode {mode:o}; run chmod go-w on it");
    }
    Ok(())
}

/// Many systems give each user a group of their own, and make new files writable by it.
fn has_private_group(file: &Metadata) -> bool {
    let user = User::from_uid(Uid::from_raw(file.uid()));
    let (Ok(Some(user)), Ok(Some(group))) = (user, Group::from_gid(Gid::from_raw(file.gid())))
    else {
        return false;
    };
    group.gid == user.gid && group.name == user.name && group.mem.iter().all(|m| *m == user.name)
}
