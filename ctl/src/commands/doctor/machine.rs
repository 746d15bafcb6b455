//! The kernel's settings.

use std::path::Path;

use super::finding::{Findings, Level};

/// The kernel's own default since Linux 5.4.
const LEAST_SOMAXCONN: u64 = 4096;
const MOST_SWAPPINESS: u64 = 10;
const LEAST_FILE_MAX: u64 = 131_072;

struct Kernel<'a> {
    root: &'a Path,
    findings: Findings,
}

/// Two of the settings hurt a Redis that forks, and not the proxy. So they are warnings only with
/// a backend on this machine.
pub fn check(root: &Path, has_backend: bool) -> Findings {
    let mut kernel = Kernel { root, findings: Findings::about("this machine") };
    let for_redis = if has_backend { Level::Warning } else { Level::Note };
    kernel.sysctl(
        ("file_max", "fs.file-max"),
        |files| if files >= LEAST_FILE_MAX { Level::Ok } else { Level::Warning },
        "All processes share this many files and sockets. Run: sysctl -w fs.file-max=1048576",
    );
    kernel.sysctl(
        ("somaxconn", "net.core.somaxconn"),
        |backlog| if backlog >= LEAST_SOMAXCONN { Level::Ok } else { Level::Warning },
        "A burst of new clients overflows the queue. Run: sysctl -w net.core.somaxconn=4096, \
         then restart the proxy",
    );
    kernel.sysctl(
        ("overcommit", "vm.overcommit_memory"),
        |mode| if mode == 1 { Level::Ok } else { for_redis },
        "Redis may fail to fork for a save or a replica. Where Redis runs: \
         sysctl -w vm.overcommit_memory=1",
    );
    if kernel.read("proc/swaps").is_ok_and(|swaps| swaps.lines().count() <= 1) {
        kernel.findings.add("swappiness", Level::Ok, "there is no swap", "");
    } else {
        kernel.sysctl(
            ("swappiness", "vm.swappiness"),
            |share| if share <= MOST_SWAPPINESS { Level::Ok } else { Level::Warning },
            "A page that was swapped out stalls every client of a worker. Run: sysctl -w vm.swappiness=1",
        );
    }
    kernel.huge_pages(for_redis);
    kernel.findings
}

impl Kernel<'_> {
    fn read(&self, file: &str) -> Result<String, String> {
        let text = std::fs::read_to_string(self.root.join(file));
        text.map_err(|error| format!("cannot read /{file}: {error}"))
    }

    fn sysctl(&mut self, names: (&'static str, &str), judge: impl Fn(u64) -> Level, advice: &str) {
        let (check, name) = names;
        let text = self.read(&format!("proc/sys/{}", name.replace('.', "/")));
        match text.and_then(|it| it.trim().parse().map_err(|_| format!("{name} is not a number"))) {
            Ok(value) => {
                self.findings.add(check, judge(value), format!("{name} is {value}"), advice)
            }
            Err(cause) => self.findings.add(check, Level::Unknown, cause, ""),
        }
    }

    fn huge_pages(&mut self, if_always: Level) {
        const FILE: &str = "sys/kernel/mm/transparent_hugepage/enabled";
        let text = match self.read(FILE) {
            Ok(text) => text,
            Err(cause) => return self.findings.add("huge_pages", Level::Unknown, cause, ""),
        };
        let (level, mode) = match text.split(['[', ']']).nth(1) {
            Some("always") => (if_always, "always"),
            Some(mode) => (Level::Ok, mode),
            None => (Level::Unknown, "unknown"),
        };
        let advice = format!(
            "After a fork, one write can copy 2 MiB. Where Redis runs: echo madvise >/{FILE}"
        );
        self.findings.add("huge_pages", level, format!("transparent huge pages: {mode}"), &advice);
    }
}

#[cfg(test)]
mod tests {
    use super::Level::{Note, Ok, Unknown, Warning};
    use super::*;

    fn levels(values: [&str; 6], has_backend: bool) -> Vec<Level> {
        let root = tempfile::tempdir().unwrap();
        let files = [
            "proc/sys/fs/file-max",
            "proc/sys/net/core/somaxconn",
            "proc/sys/vm/overcommit_memory",
            "proc/sys/vm/swappiness",
            "proc/swaps",
            "sys/kernel/mm/transparent_hugepage/enabled",
        ];
        for (file, value) in files.iter().zip(values).filter(|(_, value)| !value.is_empty()) {
            let path = root.path().join(file);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, format!("{value}\n")).unwrap();
        }
        check(root.path(), has_backend).levels()
    }

    #[test]
    fn each_setting_is_judged() {
        let swap = "Filename Type\n/swap file";
        let good = ["9223372036854775807", "4096", "1", "10", swap, "always [madvise] never"];
        let bad = ["8192", "128", "0", "60", swap, "[always] madvise never"];
        assert_eq!(levels(good, true), [Ok; 5]);
        assert_eq!(levels(bad, true), [Warning; 5]);
        assert_eq!(levels(bad, false), [Warning, Warning, Note, Warning, Note]);
        assert_eq!(levels(["", "x", "", "", "", "?"], true), [Unknown; 5]);
        assert_eq!(levels(["", "", "", "60", "Filename Type", ""], true)[3], Ok);
    }
}
