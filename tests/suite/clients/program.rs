//! Runs a client program, and keeps what it prints.

use std::fs::{self, File};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;
use respool_tests::artifacts::workspace;
use respool_tests::process::{Process, program};
use respool_tests::wait_until;
use tempfile::TempDir;

use super::{Deployment, Setup};

/// Settings in the environment that would override a program's address or login.
const OVERRIDES: [&str; 3] = ["CELERY_", "REDIS", "RQ_"];

pub fn tool(name: &str) -> Command {
    let mut command = Command::new(program(name));
    for (name, _) in std::env::vars_os() {
        if OVERRIDES.iter().any(|prefix| name.to_string_lossy().starts_with(prefix)) {
            command.env_remove(name);
        }
    }
    command
}

fn packages(language: &str) -> PathBuf {
    let folder = workspace().join("target/tools").join(language);
    assert!(
        folder.join("installed").is_file(),
        "the {language} clients are not installed; scripts/test installs them"
    );
    folder
}

impl Deployment {
    pub fn python(&self, file: &str) -> Command {
        let mut command = self.script("python3", "python", file);
        command.env("PYTHONPATH", packages("python")).env("PYTHONDONTWRITEBYTECODE", "1");
        // Optimizing would remove the assertions.
        command.env_remove("PYTHONOPTIMIZE").env("PYTHONUNBUFFERED", "1");
        command
    }

    pub fn javascript(&self, file: &str) -> Command {
        let mut command = self.script("node", "javascript", file);
        command.env("NODE_PATH", packages("javascript").join("node_modules"));
        command
    }

    fn script(&self, interpreter: &str, language: &str, file: &str) -> Command {
        let setup = match self.setup {
            Setup::Standalone => "standalone",
            Setup::Cluster => "cluster",
            Setup::ClusterMode => "cluster-mode",
        };
        let mut command = tool(interpreter);
        command.arg(workspace().join("tests/clients").join(language).join(file));
        command.env("PROXY_URL", self.url()).env("PROXY_SETUP", setup);
        command
    }

    /// Runs a program that must succeed, and be running during an upgrade.
    #[track_caller]
    pub fn run(&self, command: &mut Command) {
        let before = self.generation();
        let output = Program::start(command).finish();
        // Node.js also exits with 0 when all that is left is a promise that never settles.
        assert_eq!(output.lines().last(), Some("passed"), "{output}");
        assert!(self.generation() > before, "no upgrade happened");
    }
}

/// Dropping it kills the program and its children.
pub struct Program {
    process: Process,
    dir: TempDir,
}

impl Program {
    pub fn start(command: &mut Command) -> Self {
        let dir = TempDir::new().unwrap();
        let output = File::create(dir.path().join("output")).unwrap();
        command.current_dir(&dir).stdout(output.try_clone().unwrap()).stderr(output);
        Self { process: Process::spawn(command.process_group(0)), dir }
    }

    pub fn output(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.path().join("output")).unwrap()).into()
    }

    #[track_caller]
    pub fn wait_for_output(&mut self, text: &str) {
        wait_until(&format!("the program prints {text:?}"), || {
            let exit = self.process.exit_status();
            let found = self.output().contains(text);
            assert!(found || exit.is_none(), "the program ended with {exit:?}");
            found
        });
    }

    /// Waits for the program to succeed. Returns what it printed.
    #[track_caller]
    pub fn finish(mut self) -> String {
        let status = self.process.wait();
        assert!(status.success(), "the program ended with {status}");
        self.output()
    }
}

impl Drop for Program {
    fn drop(&mut self) {
        if self.process.exit_status().is_none() {
            let _ = killpg(Pid::from_raw(self.process.id() as i32), Signal::SIGKILL);
        }
        if std::thread::panicking() {
            eprintln!("the program printed:\n{}", self.output());
        }
    }
}
