//! The shell's part of the config: flags, `[shell]` and `[[listener]]`. The rest of the file goes
//! to the logic unread.

mod secrets;
#[cfg_attr(not(feature = "etcd"), path = "no_store.rs")]
mod store;
mod supplement;
mod tls;
mod workers;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use respool_abi::{Pair, Settings};
use respool_config::{Period, Source, Spanned};
use serde::Deserialize;

use self::secrets::Reach;
pub use self::store::StoreConfig;
pub use self::supplement::Supplement;
pub use self::tls::Tls;
use self::workers::MAX_WORKERS;
use crate::logging::{LogFormat, LogLevel};
use crate::state_dir;

const DEFAULT_LISTENER: &str = "127.0.0.1:7379";
const LOGIC_FILE: &str = "librespool_logic.so";

/// Flags win over the file.
#[derive(clap::Args, Clone, Default)]
pub struct Flags {
    /// A server, or some nodes of a cluster; the proxy finds out which
    #[arg(long, value_name = "HOST:PORT[,...]", conflicts_with = "config")]
    backend: Option<String>,
    /// The config file
    #[arg(long, value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// Take the rest of the config from etcd; the file then holds only [shell] and [[listener]]
    #[arg(long, value_name = "URL[,...]", requires = "fleet", conflicts_with = "backend")]
    etcd: Option<String>,
    /// The name under which that config is published
    #[arg(long, value_name = "NAME", requires = "etcd")]
    pub fleet: Option<String>,
    /// HOST:PORT or unix:PATH; may be repeated [default: 127.0.0.1:7379]
    #[arg(long, value_name = "ADDR")]
    listen: Vec<String>,
    /// Event loops [default: the number of CPUs]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=MAX_WORKERS as i64))]
    workers: Option<u16>,
    /// The logic library [default: beside the binary, or the built-in copy]
    #[arg(long, value_name = "PATH")]
    logic: Option<PathBuf>,
    /// Where the control socket and copies of libraries go [default: under ~/.local/state/respool]
    #[arg(long, value_name = "DIR")]
    state_dir: Option<PathBuf>,
    /// [default: text]
    #[arg(long, value_name = "FORMAT")]
    log_format: Option<LogFormat>,
    /// [default: info]
    #[arg(long, value_name = "LEVEL")]
    log_level: Option<LogLevel>,
}

#[derive(Deserialize)]
struct File {
    #[serde(default)]
    shell: ShellTable,
    #[serde(default)]
    listener: Vec<ListenerTable>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
struct ShellTable {
    workers: Option<Spanned<i64>>,
    worker_cpus: Option<Spanned<Vec<usize>>>,
    logic: Option<PathBuf>,
    #[serde(default)]
    plugins: Vec<PathBuf>,
    library_dirs: Option<Vec<PathBuf>>,
    secret_dirs: Option<Vec<PathBuf>>,
    secret_env: Option<Vec<String>>,
    etcd: Option<Spanned<store::StoreTable>>,
    state_dir: Option<PathBuf>,
    audit_log: Option<PathBuf>,
    log_format: Option<LogFormat>,
    log_level: Option<LogLevel>,
    probe_timeout: Option<Period>,
    swap_timeout: Option<Period>,
    rollback_window: Option<Period>,
    stop_timeout: Option<Period>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct ListenerTable {
    address: Spanned<String>,
    /// The logic reads this one.
    protocol: Option<String>,
    tls: Option<Spanned<tls::ListenerTls>>,
}

/// What only a restart changes.
#[derive(Clone)]
pub struct Fixed {
    pub workers: usize,
    /// One for each worker, or none.
    pub worker_cpus: Vec<usize>,
    pub listeners: Vec<String>,
    /// What the logic speaks on each.
    pub protocols: Vec<Option<String>>,
    /// Which listeners have TLS. Their certificates can be reloaded.
    pub encrypted: Vec<bool>,
    pub state_dir: PathBuf,
    pub audit_log: Option<PathBuf>,
    pub log_format: LogFormat,
    pub log_level: LogLevel,
    pub stop_timeout: Period,
}

impl Fixed {
    pub fn same_listeners(&self, other: &Self) -> bool {
        (&self.listeners, &self.encrypted) == (&other.listeners, &other.encrypted)
    }

    /// The keys in which `other` differs.
    pub fn changes(&self, other: &Self) -> Vec<&'static str> {
        let keys = [
            ("shell.workers", self.workers != other.workers),
            ("shell.worker_cpus", self.worker_cpus != other.worker_cpus),
            ("listener", !self.same_listeners(other) || self.protocols != other.protocols),
            ("shell.state_dir", self.state_dir != other.state_dir),
            ("shell.audit_log", self.audit_log != other.audit_log),
            ("shell.log_format", self.log_format != other.log_format),
            ("shell.log_level", self.log_level != other.log_level),
            ("shell.stop_timeout", self.stop_timeout != other.stop_timeout),
        ];
        keys.into_iter().filter_map(|(key, differs)| differs.then_some(key)).collect()
    }
}

/// How code and secrets are loaded.
#[derive(Clone)]
pub struct Loading {
    logic: Option<PathBuf>,
    binary_dir: PathBuf,
    pub plugins: Vec<PathBuf>,
    pub library_dirs: Vec<PathBuf>,
    pub reach: Reach,
    pub probe_timeout: Period,
    pub swap_timeout: Period,
    pub rollback_window: Period,
}

impl Loading {
    /// The file that a start would load now. `None` means the built-in copy.
    pub fn configured_logic(&self) -> Option<PathBuf> {
        self.logic.clone().or_else(|| {
            let installed = self.binary_dir.parent().map(|prefix| prefix.join("lib/respool"));
            let dirs = [self.binary_dir.clone()].into_iter().chain(installed);
            dirs.map(|dir| dir.join(LOGIC_FILE)).find(|path| path.exists())
        })
    }

    fn default_dirs(&self) -> Vec<PathBuf> {
        let Some(logic) = self.configured_logic() else { return vec![self.binary_dir.clone()] };
        // If the logic is a link, both its folder and its target's count.
        let paths = [Some(logic.clone()), logic.canonicalize().ok()].into_iter().flatten();
        let mut dirs: Vec<_> = paths.filter_map(|path| Some(path.parent()?.to_owned())).collect();
        dirs.dedup();
        dirs
    }
}

pub struct Config {
    pub fixed: Fixed,
    pub loading: Loading,
    pub settings: Settings,
    pub tls: Tls,
    pub store: Option<StoreConfig>,
}

impl Config {
    /// Reads the file, and the secrets and certificates that it refers to. In a fleet the logic's
    /// text is the supplement, and the file reaches it among the flags.
    pub fn load(flags: &Flags, supplement: &Supplement) -> Result<Self> {
        let mut config = Self::load_without_secrets(flags)?;
        let reach = config.loading.reach.clone();
        let (origin, text) = (config.settings.origin.clone(), config.settings.text.clone());
        let file = Source { origin: &origin, text: &text };
        let File { shell, listener } = file.parse().map_err(|error| anyhow!(error))?;
        let listeners: Vec<_> = listener.into_iter().map(|table| table.tls).collect();
        config.tls = Tls::of_listeners(file, &reach.folder, &listeners)?;
        let (Some(urls), Some(fleet)) = (&flags.etcd, &flags.fleet) else {
            if let Some(table) = shell.etcd {
                bail!(file.error_at(table.span(), "this needs --etcd URL and --fleet NAME"));
            }
            config.settings.secrets = secrets::read_all(file, &reach)?.into();
            config.tls.add_profiles(file, &|path| Ok(reach.folder.join(path)))?;
            return Ok(config);
        };
        supplement::check_file(file)?;
        let table = shell.etcd.map(Spanned::into_inner).unwrap_or_default();
        config.store = Some(table.read(urls, &reach.folder)?);
        let own = [("fleet", fleet.as_str()), ("file-origin", &origin), ("file-text", &text)];
        let own = own.map(|(name, value)| Pair { name: name.into(), value: value.into() });
        config.settings.flags.extend(own);
        supplement.read_into(&mut config.settings, &mut config.tls, &reach)?;
        supplement.note_in(&mut config.settings);
        Ok(config)
    }

    pub fn state_dir_of(file: &Path) -> Result<PathBuf> {
        let flags = Flags { config: Some(file.into()), ..Flags::default() };
        Ok(Self::load_without_secrets(&flags)?.fixed.state_dir)
    }

    fn load_without_secrets(flags: &Flags) -> Result<Self> {
        let (origin, text, folder) = match (&flags.config, &flags.backend) {
            (Some(file), _) => {
                let folder = std::path::absolute(file)?.parent().map(Path::to_owned);
                (
                    file.display().to_string(),
                    respool_config::text_file::read(file)?,
                    folder.unwrap_or_default(),
                )
            }
            (None, None) if flags.etcd.is_none() => {
                bail!("give either --backend HOST:PORT or --config FILE")
            }
            (None, _) => ("the command line".into(), String::new(), PathBuf::new()),
        };
        let source = Source { origin: &origin, text: &text };
        let File { shell, listener } = source.parse().map_err(|error| anyhow!(error))?;

        // A relative path means the same wherever the proxy is started.
        let in_folder = |paths: Vec<PathBuf>| paths.iter().map(|path| folder.join(path)).collect();
        let path_of = |flag: &Option<PathBuf>, key: Option<PathBuf>| match flag {
            Some(path) => std::path::absolute(path).map(Some),
            None => Ok(key.map(|path| folder.join(path))),
        };

        let listeners = listeners(flags, source, &listener, &folder)?;
        let (workers, worker_cpus) =
            workers::check(flags.workers, source, shell.workers, shell.worker_cpus)?;
        let fixed = Fixed {
            workers,
            worker_cpus,
            state_dir: path_of(&flags.state_dir, shell.state_dir)?
                .unwrap_or_else(|| state_dir::default_for(&listeners[0])),
            listeners,
            protocols: listener.iter().map(|table| table.protocol.clone()).collect(),
            encrypted: listener.iter().map(|table| table.tls.is_some()).collect(),
            audit_log: shell.audit_log.map(|path| folder.join(path)),
            log_format: flags.log_format.or(shell.log_format).unwrap_or_default(),
            log_level: flags.log_level.or(shell.log_level).unwrap_or_default(),
            stop_timeout: shell.stop_timeout.unwrap_or(Period::from_secs(10)),
        };
        let binary = std::env::current_exe().context("cannot find this program's own file")?;
        let mut loading = Loading {
            logic: path_of(&flags.logic, shell.logic)?,
            binary_dir: binary.parent().map(Path::to_owned).unwrap_or_default(),
            plugins: in_folder(shell.plugins),
            library_dirs: Vec::new(),
            reach: Reach::default(),
            probe_timeout: shell.probe_timeout.unwrap_or(Period::from_secs(5)),
            swap_timeout: shell.swap_timeout.unwrap_or(Period::from_secs(1)),
            rollback_window: shell.rollback_window.unwrap_or(Period::from_secs(300)),
        };
        loading.library_dirs = shell.library_dirs.map_or_else(|| loading.default_dirs(), in_folder);
        // Whoever writes the file may reach what is beside it. Whoever writes to etcd may not.
        let is_own = flags.etcd.is_none();
        let beside = || Vec::from_iter(is_own.then(|| folder.clone()));
        let secret_dirs = shell.secret_dirs.map_or_else(beside, in_folder);
        let secret_env = shell.secret_env.or((!is_own).then(Vec::new));
        loading.reach = Reach { folder, secret_dirs, secret_env };

        let backend = flags.backend.as_deref();
        let backend = backend.map(|value| Pair { name: "backend".into(), value: value.into() });
        let settings = Settings {
            origin: origin.into(),
            text: text.into(),
            flags: backend.into_iter().collect(),
            ..Settings::default()
        };
        Ok(Self { fixed, loading, settings, tls: Tls::default(), store: None })
    }
}

fn listeners(
    flags: &Flags,
    source: Source,
    tables: &[ListenerTable],
    folder: &Path,
) -> Result<Vec<String>> {
    if !flags.listen.is_empty() {
        if !tables.is_empty() {
            bail!("{} has a [[listener]]; use either that or --listen", source.origin);
        }
        let check = |flag: &String| listen_address(flag, "".as_ref()).context("bad --listen");
        return flags.listen.iter().map(check).collect();
    }
    if tables.is_empty() {
        return Ok(vec![DEFAULT_LISTENER.into()]);
    }
    let check = |ListenerTable { address, .. }: &ListenerTable| {
        listen_address(address.get_ref(), folder)
            .map_err(|cause| anyhow!(source.error_at(address.span(), cause)))
    };
    tables.iter().map(check).collect()
}

fn listen_address(address: &str, folder: &Path) -> Result<String> {
    let address = address.trim();
    if let Some(path) = address.strip_prefix("unix:").filter(|path| !path.is_empty()) {
        return Ok(format!("unix:{}", folder.join(path).display()));
    }
    let plain_host = |host: &str| !host.is_empty() && !host.contains([':', '/', ' ']);
    match address.rsplit_once(':') {
        _ if address.parse::<std::net::SocketAddr>().is_ok() => Ok(address.into()),
        Some((host, port)) if plain_host(host) && port.parse::<u16>().is_ok() => Ok(address.into()),
        _ => bail!(
            "write the address as HOST:PORT, [IPv6]:PORT or unix:PATH, such as 127.0.0.1:7379"
        ),
    }
}
