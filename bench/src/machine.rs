//! The hardware, versions, CPU time and limits.

use std::fs;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use respool_tests::artifacts;
use respool_tests::process::program;

pub fn describe() -> Result<String> {
    let respool = version(&artifacts::binary())?;
    let build = if cfg!(debug_assertions) { "a DEBUG build" } else { "release build" };
    let redis = version(&program("redis-server"))?;
    let cpu = field("/proc/cpuinfo", "model name").unwrap_or_else(|_| "unknown CPU".into());
    let cores = std::thread::available_parallelism()?;
    let memory_kib: f64 = field("/proc/meminfo", "MemTotal")?.trim_end_matches(" kB").parse()?;
    let kernel = fs::read_to_string("/proc/sys/kernel/osrelease")?;
    let load = fs::read_to_string("/proc/loadavg")?;
    Ok(format!(
        "respool {respool} ({build}) and Redis {redis}, on {cores} cores of {cpu} with {:.0} GiB, \
         Linux {} ({}). Load average at the start: {}.",
        memory_kib / f64::from(1 << 20),
        kernel.trim(),
        std::env::consts::ARCH,
        load.split(' ').next().unwrap_or_default(),
    ))
}

/// The first dotted number that `--version` prints.
pub fn version(program: &Path) -> Result<String> {
    let output = Command::new(program).arg("--version").output();
    let output = output.with_context(|| format!("cannot run {}", program.display()))?;
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let mut numbers = text.split(|c: char| !c.is_ascii_digit() && c != '.');
    let dotted = numbers.find(|number| number.split('.').filter(|it| !it.is_empty()).count() >= 3);
    Ok(dotted.unwrap_or("(unknown version)").into())
}

/// The time that all threads of a process have spent on a CPU, the kernel's share included.
pub fn cpu_time_ns(process: u32) -> Result<u64> {
    let mut total = 0;
    for task in fs::read_dir(format!("/proc/{process}/task"))? {
        let path = task?.path().join("schedstat");
        let text =
            fs::read_to_string(&path).with_context(|| format!("cannot read {}", path.display()))?;
        total += text.split(' ').next().unwrap_or_default().parse::<u64>()?;
    }
    Ok(total)
}

pub fn raise_file_limit(needed: u64) -> Result<()> {
    let (_, hard) = getrlimit(Resource::RLIMIT_NOFILE)?;
    ensure!(
        hard >= needed,
        "the upgrade benchmark needs {needed} open files per process, but the hard limit \
         (ulimit -Hn) is {hard}; raise it, or lower --connections"
    );
    Ok(setrlimit(Resource::RLIMIT_NOFILE, hard, hard)?)
}

/// While it lives, the main thread and every process that it starts run on one core.
pub struct OneCore {
    allowed_before: String,
}

impl OneCore {
    pub fn pin() -> Result<Self> {
        let allowed_before = field("/proc/self/status", "Cpus_allowed_list")?;
        // The last one, since the first usually serves more interrupts.
        allow_cores(allowed_before.rsplit([',', '-']).next().unwrap_or_default())?;
        Ok(Self { allowed_before })
    }
}

impl Drop for OneCore {
    fn drop(&mut self) {
        allow_cores(&self.allowed_before).expect("cannot leave the core");
    }
}

fn allow_cores(list: &str) -> Result<()> {
    let process = std::process::id().to_string();
    let output = Command::new("taskset").args(["--pid", "--cpu-list", list, &process]).output();
    let output = output.context("cannot run taskset, which is part of util-linux")?;
    ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    Ok(())
}

fn field(file: &str, name: &str) -> Result<String> {
    let text = fs::read_to_string(file)?;
    let mut fields = text.lines().filter_map(|line| line.split_once(':'));
    let found = fields.find(|(key, _)| key.trim() == name);
    Ok(found.with_context(|| format!("{file} has no {name}"))?.1.trim().into())
}
