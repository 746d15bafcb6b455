//! respoolctl, against real proxies.

mod changes;
mod doctor;
mod import;
mod logins;
mod views;

use std::fs;
use std::process::{Command, Output, Stdio};

use respool_tests::process::{Port, Process, Signal, program};
use respool_tests::{Client, Proxy, ProxyBuilder, Redis, artifacts, eventually, wait_until};
use serde_json::Value as Json;
use tempfile::TempDir;

const PASSWORD: &str = "open-sesame";

/// A proxy whose admin has `PASSWORD`.
fn guarded(redis: &Redis) -> ProxyBuilder {
    Proxy::to(&[redis.address()]).config(&format!("[admin]\npassword = '{PASSWORD}'"))
}

/// With nothing from the environment of whoever runs the tests.
fn respoolctl(words: &[&str]) -> Command {
    let mut command = Command::new(artifacts::built("respoolctl"));
    command.args(words).env_clear().stdin(Stdio::null());
    command
}

/// As the admin of these proxies.
fn ctl_at(addresses: &[&str], words: &[&str]) -> Command {
    let mut command = respoolctl(words);
    command.args(["--timeout", "60s", "--proxy", &addresses.join(",")]);
    command.env("RESPOOL_PASSWORD", PASSWORD);
    command
}

fn ctl(proxies: &[&Proxy], words: &[&str]) -> Run {
    run(&mut ctl_at(&proxies.iter().map(|proxy| proxy.address()).collect::<Vec<_>>(), words))
}

fn run(command: &mut Command) -> Run {
    command.output().unwrap().into()
}

#[derive(Debug)]
struct Run {
    code: Option<i32>,
    out: String,
    err: String,
}

impl From<Output> for Run {
    /// No run may show the password, or anything that a terminal would act on.
    fn from(Output { status, stdout, stderr }: Output) -> Self {
        let [out, err] = [stdout, stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        for text in [&out, &err] {
            assert!(!text.contains(PASSWORD), "{text}");
            assert!(!text.contains(|c: char| c.is_control() && c != '\n'), "{text:?}");
        }
        Self { code: status.code(), out, err }
    }
}

impl Run {
    #[track_caller]
    fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "\n{}{}", self.out, self.err);
        self
    }

    /// Some line has all of these.
    #[track_caller]
    fn says(self, words: &[&str]) -> Self {
        let mut lines = self.out.lines().chain(self.err.lines());
        let found = lines.any(|line| words.iter().all(|word| line.contains(word)));
        assert!(found, "no line has {words:?}:\n{}{}", self.out, self.err);
        self
    }

    #[track_caller]
    fn json(&self) -> Json {
        serde_json::from_str(&self.out).unwrap_or_else(|error| panic!("{error}: {self:?}"))
    }
}

/// An address at which nothing listens.
fn nowhere() -> (Port, String) {
    let port = Port::claim();
    let address = format!("127.0.0.1:{}", port.number);
    (port, address)
}

/// respoolctl at a terminal, by way of script(1).
struct Terminal {
    process: Process,
    keys: std::io::PipeWriter,
    dir: TempDir,
}

impl Terminal {
    fn run(arguments: &str) -> Self {
        let (dir, (input, keys)) = (TempDir::new().unwrap(), std::io::pipe().unwrap());
        let mut script = Command::new(program("script"));
        script.env_clear().env("PATH", std::env::var_os("PATH").unwrap()).env("TERM", "xterm");
        script.env("CTL", artifacts::built("respoolctl"));
        let line = format!("stty rows 30 cols 120; tty; exec \"$CTL\" --timeout 60s {arguments}");
        script.args(["--quiet", "--return", "--command", &line, "/dev/null"]).stdin(input);
        script.stdout(fs::File::create(dir.path().join("screen")).unwrap());
        Self { process: Process::spawn(&mut script), keys, dir }
    }

    fn shown(&self) -> String {
        String::from_utf8_lossy(&fs::read(self.dir.path().join("screen")).unwrap()).into()
    }

    #[track_caller]
    fn wait_for(&self, text: &str) {
        wait_until(&format!("the terminal shows {text:?}"), || self.shown().contains(text));
    }

    fn wait_until_echo_is_off(&self) {
        let device = self.shown().lines().next().unwrap().trim().to_owned();
        wait_until("the terminal echoes nothing", || {
            let settings = Command::new("stty").args(["-F", &device]).output().unwrap().stdout;
            String::from_utf8_lossy(&settings).split_whitespace().any(|flag| flag == "-echo")
        });
    }

    fn press(&mut self, keys: &str) {
        std::io::Write::write_all(&mut self.keys, keys.as_bytes()).unwrap();
    }
}
