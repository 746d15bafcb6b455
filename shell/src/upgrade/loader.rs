//! Turns a file into a checked library.
//!
//! Each step avoids a way in which loading goes wrong. The dynamic loader returns old code for a
//! path that it knows, and a mapped file that is overwritten crashes the process, so we load a
//! private copy named by its hash. A damaged file crashes `dlopen`, so a child goes first. The
//! layout checker keeps pointers into every library that it saw, so none is ever unloaded.
#![allow(unsafe_code, reason = "loading native code")]

use std::collections::HashMap;
use std::ffi::{CStr, c_int, c_void};
use std::fs::File;
use std::io::{Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use libloading::os::unix::{RTLD_LOCAL, RTLD_NOW};
use respool_abi::{ENTRY_SYMBOL, Entry, Library, LoadedPlugin, Settings};
use sha2::{Digest, Sha256};

use super::probe::Trial;
use super::{builtin, probe, trust};
use crate::config::Loading;

/// Each library takes a few of the 65,530 mappings that Linux allows a process.
const MAX_LIBRARIES: usize = 4096;
const PAGE_BYTES: usize = 4096;
/// Stands for both the path and the hash of the built-in copy.
pub const BUILT_IN: &str = "built-in";

/// A loaded library, and where it came from.
#[derive(Clone)]
pub struct Code {
    pub library: Library,
    pub sha256: String,
    pub path: String,
}

impl Code {
    pub fn built_in() -> Result<Self> {
        Ok(Self { library: builtin::library()?, sha256: BUILT_IN.into(), path: BUILT_IN.into() })
    }
}

pub struct Loader {
    copies: PathBuf,
    by_hash: HashMap<String, &'static Entry>,
    plugin_loads: u64,
}

impl Loader {
    pub fn new(copies: PathBuf) -> Self {
        Self { copies, by_hash: HashMap::new(), plugin_loads: 0 }
    }

    pub fn load(
        &mut self,
        path: &Path,
        wanted_sha256: Option<&str>,
        rules: &Loading,
        settings: &Settings,
        plugins: &[LoadedPlugin],
    ) -> Result<Code> {
        let plugins = self.copies_of(plugins);
        let trial = |copy| Trial::Logic { copy: Some(copy), settings: settings.clone(), plugins };
        let (entry, sha256) = self.open_tried(path, wanted_sha256, rules, trial)?;
        let library = Library::from_entry(entry).map_err(anyhow::Error::msg)?;
        Ok(Code { library, sha256, path: path.display().to_string() })
    }

    pub fn load_plugin(&mut self, path: &Path, rules: &Loading) -> Result<LoadedPlugin> {
        let (entry, sha256) = self.open_tried(path, None, rules, Trial::Plugin)?;
        self.plugin_loads += 1;
        as_plugin(entry, &sha256, self.plugin_loads, false)
    }

    /// Has loaded code take up loaded plugins, in a child.
    pub fn try_together(
        &self,
        code: &Code,
        rules: &Loading,
        settings: &Settings,
        plugins: &[LoadedPlugin],
    ) -> Result<()> {
        let copy = (code.sha256 != BUILT_IN).then(|| self.copy_of(&code.sha256));
        let trial =
            Trial::Logic { copy, settings: settings.clone(), plugins: self.copies_of(plugins) };
        probe::in_child(&trial, rules.probe_timeout.0)
    }

    fn open_tried(
        &mut self,
        path: &Path,
        wanted_sha256: Option<&str>,
        rules: &Loading,
        trial: impl FnOnce(PathBuf) -> Trial,
    ) -> Result<(&'static Entry, String)> {
        let bytes = trust::read_library(path, &rules.library_dirs)?;
        check_elf(&bytes)?;
        let sha256 = sha256(&bytes);
        if let Some(wanted) = wanted_sha256.filter(|wanted| !wanted.eq_ignore_ascii_case(&sha256)) {
            bail!("its SHA-256 is {sha256}, not {wanted}");
        }
        if !self.by_hash.contains_key(&sha256) {
            if self.by_hash.len() >= MAX_LIBRARIES {
                bail!("this process has loaded {MAX_LIBRARIES} different libraries; restart it");
            }
            let copy = self.copy_of(&sha256);
            let entry = write_copy(&copy, &bytes)
                .and_then(|()| probe::in_child(&trial(copy.clone()), rules.probe_timeout.0))
                .and_then(|()| open(&copy))
                .inspect_err(|_| drop(std::fs::remove_file(&copy)))?;
            self.by_hash.insert(sha256.clone(), entry);
        }
        Ok((self.by_hash[&sha256], sha256))
    }

    fn copies_of(&self, plugins: &[LoadedPlugin]) -> Vec<(PathBuf, bool)> {
        plugins.iter().map(|plugin| (self.copy_of(&plugin.sha256), plugin.retired)).collect()
    }

    fn copy_of(&self, sha256: &str) -> PathBuf {
        self.copies.join(format!("{sha256}.so"))
    }

    /// Reads every page of a library, so that the workers take no page faults in it.
    pub fn fault_in(&self, sha256: &str) {
        unsafe extern "C" fn visit(
            info: *mut libc::dl_phdr_info,
            _: usize,
            path: *mut c_void,
        ) -> c_int {
            // SAFETY: the C library passes a valid description of a loaded object, and `path` is
            // the `PathBuf` given below. Loadable, readable segments are mapped over their size.
            unsafe {
                let (info, path) = (&*info, &*path.cast::<PathBuf>());
                if CStr::from_ptr(info.dlpi_name).to_bytes() != path.as_os_str().as_bytes() {
                    return 0;
                }
                for segment in std::slice::from_raw_parts(info.dlpi_phdr, info.dlpi_phnum.into()) {
                    if segment.p_type == libc::PT_LOAD && segment.p_flags & libc::PF_W == 0 {
                        let start = (info.dlpi_addr + segment.p_vaddr) as *const u8;
                        for offset in (0..segment.p_filesz as usize).step_by(PAGE_BYTES) {
                            start.add(offset).read_volatile();
                        }
                    }
                }
                1
            }
        }
        let mut path = self.copy_of(sha256);
        // SAFETY: `visit` has the callback's signature, and `path` outlives the call.
        unsafe { libc::dl_iterate_phdr(Some(visit), (&raw mut path).cast()) };
    }
}

pub fn sha256(bytes: &[u8]) -> String {
    respool_config::hex(Sha256::digest(bytes))
}

fn write_copy(copy: &Path, bytes: &[u8]) -> Result<()> {
    let file = File::options().write(true).create_new(true).mode(0o400).open(copy);
    let written = file.and_then(|mut file| file.write_all(bytes));
    written.with_context(|| format!("cannot write its private copy, {}", copy.display()))
}

/// Names the common mistakes better than the dynamic loader does.
fn check_elf(bytes: &[u8]) -> Result<()> {
    const MAGIC: &[u8] = b"\x7fELF";
    const MACHINE: std::ops::Range<usize> = 18..20;
    if bytes.is_empty() {
        bail!("it is empty");
    }
    if !bytes.starts_with(&MAGIC[..bytes.len().min(MAGIC.len())]) {
        bail!("it is not a shared library: it has no ELF header");
    }
    // A linker writes the table of sections last, so a whole file reaches the table's end.
    let table_end = bytes.first_chunk::<64>().and_then(|header| {
        let start = u64::from_ne_bytes(*header[0x28..].first_chunk()?);
        let size = u16::from_ne_bytes(*header[0x3a..].first_chunk()?);
        let count = u16::from_ne_bytes(*header[0x3c..].first_chunk()?);
        let is_64_bit = header[4] == 2;
        Some(if is_64_bit { start.saturating_add(u64::from(size) * u64::from(count)) } else { 0 })
    });
    if table_end.is_none_or(|end| end > bytes.len() as u64) {
        bail!("it is truncated, at {} bytes", bytes.len());
    }
    // The dynamic loader would report this as "No such file or directory".
    let mut ours = [0; MACHINE.end];
    let known =
        File::open("/proc/self/exe").and_then(|mut file| file.read_exact(&mut ours)).is_ok();
    if known && bytes[MACHINE] != ours[MACHINE] {
        bail!("it was built for another kind of processor");
    }
    Ok(())
}

pub fn as_plugin(
    entry: &'static Entry,
    sha256: &str,
    serial: u64,
    retired: bool,
) -> Result<LoadedPlugin> {
    let label = entry.label().map_err(anyhow::Error::msg)?;
    Ok(LoadedPlugin { entry, label, sha256: sha256.into(), serial, retired })
}

/// Loads a library into this process for good.
pub fn open(copy: &Path) -> Result<&'static Entry> {
    // SAFETY: this runs the library's initialisers. The operator trusts it, and outside the
    // probe it has run in a child already. `RTLD_NOW` finds missing symbols here, not in traffic.
    let opened = unsafe { libloading::os::unix::Library::open(Some(copy), RTLD_NOW | RTLD_LOCAL) };
    let loaded = Box::leak(Box::new(opened.context("the system cannot load it")?));
    // SAFETY: a library that exports this name means an `Entry`, whose first fields are checked
    // before anything is called.
    let entry = unsafe { loaded.get::<*const Entry>(ENTRY_SYMBOL).ok().and_then(|e| e.as_ref()) };
    entry.with_context(|| format!("it is not a respool library: no {ENTRY_SYMBOL}"))
}
