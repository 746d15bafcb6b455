//! Builds the binary and the libraries that the tests load, so that plain `cargo test` works.

use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Once, OnceLock};

pub fn workspace() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap()
}

/// The folder of the profile that this program was built with, such as `target/debug`.
fn profile_dir() -> PathBuf {
    let program = std::env::current_exe().unwrap();
    let dir = program.parent().unwrap();
    if dir.ends_with("deps") { dir.parent().unwrap() } else { dir }.to_owned()
}

fn cargo_build(dir: &Path, target_dir: &Path, arguments: &[&str]) {
    let mut command = Command::new(env!("CARGO"));
    command.arg("build").args(arguments).arg("--target-dir").arg(target_dir).current_dir(dir);
    // Cargo sets these for the test itself, and build scripts that watch them would run again.
    for (name, _) in std::env::vars()
        .filter(|(name, _)| name.starts_with("CARGO_PKG") || name.starts_with("CARGO_MANIFEST"))
    {
        command.env_remove(name);
    }
    let output = command.output().unwrap();
    assert!(
        output.status.success(),
        "the build failed:\n{}",
        String::from_utf8_lossy(&output.stderr)
    );
}

/// A program or library of the workspace, by its file name.
pub fn built(name: &str) -> PathBuf {
    // A failed build poisons it, so that the other tests do not each try again.
    static BUILT: Once = Once::new();
    let dir = profile_dir();
    BUILT.call_once(|| {
        // Naming a test gives dependencies the features that `cargo test` built them with.
        let program = std::env::current_exe().unwrap();
        let test = program.file_name().unwrap().to_str().unwrap().split('-').next().unwrap();
        let what: &[_] = match dir.ends_with("release") {
            true => &["--release"],
            false => &[
                "--workspace",
                "--lib",
                "--bins",
                "--test",
                if test == "fleet" { test } else { "suite" },
            ],
        };
        cargo_build(workspace(), dir.parent().unwrap(), what);
    });
    dir.join(name)
}

pub fn binary() -> PathBuf {
    built("respool")
}

pub fn logic() -> PathBuf {
    built("librespool_logic.so")
}

pub fn plugin(name: &str) -> PathBuf {
    built(&format!("librespool_{name}.so"))
}

/// For `LD_PRELOAD`. `tests/resolver` says how to steer it.
pub fn resolver() -> PathBuf {
    built("librespool_resolver.so")
}

/// The real logic with one fault. `tests/faulty` lists them.
pub fn faulty(fault: &str) -> Vec<u8> {
    const MARKER: &[u8] = b"RESPOOL-FAULT:";
    let mut bytes = fs::read(built("librespool_faulty.so")).unwrap();
    let blank = [MARKER, &[b'.'; 16]].concat();
    let at = bytes.windows(blank.len()).position(|window| window == blank).unwrap() + MARKER.len();
    bytes[at..at + fault.len()].copy_from_slice(fault.as_bytes());
    bytes
}

/// Edits that make the next release out of today's source: the file, what is there, and what is
/// put before it.
const NEXT_RELEASE: [(&str, &str, &str); 5] = [
    // New fields in parked work and in records, which it always writes and the old code has to skip.
    (
        "logic/src/clients/entry.rs",
        "    #[serde(rename = \"st\"",
        "    pub added_later: [u64; 2],\n",
    ),
    (
        "logic/src/clients/client.rs",
        "    pub queue: Queue,",
        "    pub added_later: Option<String>,\n",
    ),
    ("logic/src/clients/session.rs", "    /// It has logged in as", "    pub pings: u64,\n"),
    // PING counts in the new field, so the two builds answer visibly differently.
    (
        "logic/src/handlers/local.rs",
        "        Local::Ping => return",
        "        Local::Ping if request.len() == 1 => {
            client.edit_session().pings += 1;
            out.bulk(format!(\"PONG {}\", client.session.pings))
        }\n",
    ),
    (
        "logic/src/handlers/local.rs",
        "        Local::Echo =>",
        "        Local::Echo if request.arg_is(1, \"panic\") => panic!(\"a bug in ECHO\"),\n",
    ),
];

pub const NEXT_VERSION: &str = "99.0.0";

/// A real build of the logic from edited source, with another version and more state.
pub fn next_release() -> Vec<u8> {
    static BUILT: OnceLock<PathBuf> = OnceLock::new();
    let path = BUILT.get_or_init(|| {
        let root = profile_dir().with_file_name("next-release");
        let source = root.join("source");
        let mut unapplied = NEXT_RELEASE.len();
        for name in ["Cargo.toml", "abi", "config", "fleet", "logic"] {
            copy_edited(Path::new(name), &source, &mut unapplied);
        }
        assert_eq!(unapplied, 0, "an edit no longer fits the source");
        fs::copy(workspace().join("Cargo.lock"), source.join("Cargo.lock")).unwrap();
        cargo_build(&source, &root, &["--offline", "--package", "respool-logic"]);
        root.join("debug/librespool_logic.so")
    });
    fs::read(path).unwrap()
}

fn copy_edited(path: &Path, to: &Path, unapplied: &mut usize) {
    let from = workspace().join(path);
    if from.is_dir() {
        let names = fs::read_dir(from).unwrap().map(|entry| entry.unwrap().file_name());
        return names.for_each(|name| copy_edited(&path.join(name), to, unapplied));
    }
    let Ok(mut text) = fs::read_to_string(from) else { return };
    for (_, anchor, addition) in NEXT_RELEASE.iter().filter(|(file, ..)| path == Path::new(file)) {
        *unapplied -= usize::from(text.contains(anchor));
        text = text.replacen(anchor, &format!("{addition}{anchor}"), 1);
    }
    if path == Path::new("Cargo.toml") {
        let members = text.lines().find(|line| line.starts_with("members")).unwrap();
        let defaults = text.lines().find(|line| line.starts_with("default-members")).unwrap();
        text = text.replacen(defaults, "", 1).replacen(members, "members = [\"logic/cdylib\"]", 1);
        let version = |version| format!("\nversion = \"{version}\"");
        text = text.replacen(&version(env!("CARGO_PKG_VERSION")), &version(NEXT_VERSION), 1);
    }
    // An unchanged file keeps its time, so that it is not compiled again.
    let to = to.join(path);
    if fs::read_to_string(&to).ok().as_ref() != Some(&text) {
        fs::create_dir_all(to.parent().unwrap()).unwrap();
        fs::write(to, text).unwrap();
    }
}
