//! `--etcd` and `[shell.etcd]`

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use respool_config::Period;
use respool_etcd::{Endpoint, Settings};
use serde::Deserialize;

use super::secrets;
use super::tls::DialTls;

const DEFAULT_LEASE: Duration = Duration::from_secs(5);
const DEFAULT_TIMEOUT: Duration = Duration::from_secs(2);

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub struct StoreTable {
    username: Option<String>,
    password: Option<Password>,
    tls: Option<DialTls>,
    lease: Option<Period>,
    timeout: Option<Period>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, { file = \"PATH\" } or { env = \"NAME\" }")]
enum Password {
    Written(String),
    File { file: PathBuf },
    Env { env: String },
}

#[derive(Clone)]
pub struct StoreConfig {
    pub settings: Settings,
    pub lease: Duration,
}

impl StoreTable {
    pub fn read(self, urls: &str, folder: &Path) -> Result<StoreConfig> {
        let endpoints =
            Endpoint::parse_list(urls).map_err(|cause| anyhow!("bad --etcd: {cause}"))?;
        ensure!(
            self.tls.is_none() || endpoints[0].tls,
            "[shell.etcd] has tls, so --etcd needs https URLs"
        );
        let tls = endpoints[0]
            .tls
            .then(|| self.tls.unwrap_or_default().read(&|path| Ok(folder.join(path))));
        let tls = tls.transpose().context("tls in [shell.etcd]")?;
        let password = self.password.map(|password| match password {
            Password::Written(text) => Ok(text),
            Password::File { file } => secrets::from_file(&folder.join(file)),
            Password::Env { env } => secrets::from_env(&env),
        });
        let login = match (self.username, password.transpose().context("password in [shell.etcd]")?)
        {
            (Some(name), Some(password)) => Some((name, password)),
            (None, None) => None,
            _ => bail!("username and password go together in [shell.etcd]"),
        };
        let lease = self.lease.map_or(DEFAULT_LEASE, |lease| lease.0);
        ensure!((2..=3600).contains(&lease.as_secs()), "lease in [shell.etcd] must be 2s to 1h");
        let settings = Settings {
            endpoints,
            server_name: tls
                .as_ref()
                .and_then(|tls| Some(tls.server_name.as_ref()?.to_str().into())),
            tls: tls.map(|tls| tls.config),
            login,
            timeout: self.timeout.map_or(DEFAULT_TIMEOUT, |timeout| timeout.0),
        };
        Ok(StoreConfig { settings, lease })
    }
}
