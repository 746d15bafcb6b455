//! Which etcd, and which fleet.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use respool_config::text_file;
use respool_etcd::{Client, Endpoint, Settings};
use respool_fleet::keys;

use super::Fleet;
use crate::exit::BadUsage;
use crate::resp::{Tls, TlsFiles};

const PASSWORD_VARIABLE: &str = "RESPOOL_ETCD_PASSWORD";

#[derive(clap::Args)]
#[group(id = "which fleet")]
#[command(next_help_heading = "Which fleet")]
pub struct Flags {
    /// The members of etcd
    #[arg(
        long,
        value_name = "URL[,...]",
        global = true,
        env = "RESPOOL_ETCD",
        hide_env_values = true
    )]
    etcd: Option<String>,
    /// The fleet's name
    #[arg(long, value_name = "NAME", global = true, env = "RESPOOL_FLEET")]
    fleet: Option<String>,
    /// A user of etcd. The password is in RESPOOL_ETCD_PASSWORD, or in the file below
    #[arg(long, value_name = "NAME", global = true, env = "RESPOOL_ETCD_USER")]
    etcd_user: Option<String>,
    /// A file that holds that user's password
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_ETCD_PASSWORD_FILE")]
    etcd_password_file: Option<PathBuf>,
    /// The CA that signed etcd's certificates [default: the system's]
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_ETCD_CA")]
    etcd_ca: Option<PathBuf>,
    /// A client certificate for etcd
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_ETCD_CERT")]
    etcd_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_ETCD_KEY")]
    etcd_key: Option<PathBuf>,
}

impl Flags {
    pub fn are_given(&self) -> bool {
        self.etcd.is_some() || self.fleet.is_some()
    }

    pub fn open(&self, timeout: Duration) -> Result<Fleet> {
        let (Some(urls), Some(name)) = (&self.etcd, &self.fleet) else {
            return Err(
                anyhow!("give both --etcd URL and --fleet NAME").context(BadUsage("which fleet"))
            );
        };
        keys::check_name(name).map_err(|cause| anyhow!(cause).context(BadUsage("bad --fleet")))?;
        let endpoints = Endpoint::parse_list(urls)
            .map_err(|cause| anyhow!(cause).context(BadUsage("bad --etcd")))?;
        let (ca, cert, key) = (self.etcd_ca.clone(), self.etcd_cert.clone(), self.etcd_key.clone());
        let files = TlsFiles { ca, cert, key, server_name: None };
        ensure!(
            endpoints[0].tls || files == TlsFiles::default(),
            "with a certificate, --etcd needs https URLs"
        );
        let tls = endpoints[0].tls.then(|| Tls::read(&files)).transpose()?.map(|tls| tls.config);
        let login =
            self.etcd_user.clone().map(|user| anyhow::Ok((user, self.password()?))).transpose()?;
        let settings = Settings { endpoints, tls, server_name: None, login, timeout };
        Ok(Fleet { name: name.clone(), etcd: Client::new(settings) })
    }

    fn password(&self) -> Result<String> {
        match &self.etcd_password_file {
            Some(path) => Ok(text_file::read(path)?.trim_end_matches('\n').into()),
            None => std::env::var(PASSWORD_VARIABLE).ok().with_context(|| {
                format!("--etcd-user needs --etcd-password-file or {PASSWORD_VARIABLE}")
            }),
        }
    }
}
