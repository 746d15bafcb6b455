//! The flags that say which proxies to talk to, and how.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, ensure};

use crate::config_file::ConfigFile;
use crate::exit::BadUsage;
use crate::resp::{Address, Target, Tls, TlsFiles};
use respool_config::text_file;

pub const DEFAULT_PORT: u16 = 7379;
const PASSWORD_VARIABLE: &str = "RESPOOL_PASSWORD";

#[derive(clap::Args)]
#[command(next_help_heading = "Which proxies")]
pub struct Flags {
    /// HOST[:PORT] or unix:PATH. Repeat it, or use commas, for several [default: 127.0.0.1:7379]
    #[arg(short, long = "proxy", value_name = "ADDR", global = true, value_delimiter = ',')]
    #[arg(env = "RESPOOL_PROXY", hide_env_values = true)]
    proxies: Vec<String>,
    /// A proxy's config, for its address and logins
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_CONFIG")]
    config: Option<PathBuf>,
    /// A file that holds the admin password
    #[arg(long, value_name = "FILE", global = true, env = "RESPOOL_PASSWORD_FILE")]
    password_file: Option<PathBuf>,
    /// How long to wait for a connection or a reply
    #[arg(long, value_name = "TIME", global = true, default_value = "5s", value_parser = period)]
    pub timeout: Duration,
    /// Use TLS. The flags below imply it
    #[arg(long, global = true)]
    tls: bool,
    /// The CA that signed the proxies' certificates [default: the system's]
    #[arg(long, value_name = "FILE", global = true)]
    tls_ca: Option<PathBuf>,
    /// A client certificate
    #[arg(long, value_name = "FILE", global = true, requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// Its key
    #[arg(long, value_name = "FILE", global = true, requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// The name in the proxies' certificates [default: each one's host]
    #[arg(long, value_name = "NAME", global = true)]
    tls_server_name: Option<String>,
    /// A fleet's, which stand in for `--proxy`.
    #[arg(skip)]
    pub registered: Option<Vec<(String, Option<Address>)>>,
}

impl Flags {
    pub fn names_proxies(&self) -> bool {
        !self.proxies.is_empty()
    }

    /// At least one proxy, and none twice.
    pub fn resolve(&self) -> Result<Vec<Target>> {
        let files = TlsFiles {
            ca: self.tls_ca.clone(),
            cert: self.tls_cert.clone(),
            key: self.tls_key.clone(),
            server_name: self.tls_server_name.clone(),
        };
        let (addresses, needs_tls) = self.addresses()?;
        let needs_tls = needs_tls || self.tls || files != TlsFiles::default();
        let tls = needs_tls.then(|| Tls::read(&files)).transpose()?;
        let mut targets: Vec<Target> = Vec::new();
        for address in addresses {
            if targets.iter().all(|target| target.address != address) {
                targets.push(Target { address, tls: tls.clone(), timeout: self.timeout });
            }
        }
        Ok(targets)
    }

    /// With whether they need TLS.
    fn addresses(&self) -> Result<(Vec<Address>, bool)> {
        if let Some(registered) = &self.registered {
            ensure!(!registered.is_empty(), "the fleet has no live proxy");
            let address = |(id, address): &(String, Option<Address>)| {
                let advice = "name the proxies with --proxy";
                address
                    .clone()
                    .with_context(|| format!("{id} listens only on its own machine; {advice}"))
            };
            return Ok((registered.iter().map(address).collect::<Result<_>>()?, false));
        }
        if self.proxies.is_empty() {
            let listener = self.config()?.unwrap_or_default().listener()?;
            return Ok((vec![listener.0], listener.1));
        }
        let by_scheme = self.proxies.iter().any(|text| text.trim().starts_with("rediss://"));
        // Not left to clap, whose error would quote an address with a password in it.
        let parse = |text: &String| Address::parse(text, DEFAULT_PORT);
        let addresses: Result<_> = self.proxies.iter().map(parse).collect();
        Ok((addresses.map_err(|error| error.context(BadUsage("bad --proxy")))?, by_scheme))
    }

    pub fn config(&self) -> Result<Option<ConfigFile>> {
        self.config.as_deref().map(ConfigFile::read).transpose()
    }

    pub fn password(&self) -> Result<Option<Vec<u8>>> {
        if let Some(path) = &self.password_file {
            let password = text_file::read(path)?.trim_end_matches('\n').to_owned();
            ensure!(!password.is_empty(), "{} is empty", path.display());
            return Ok(Some(password.into()));
        }
        match std::env::var_os(PASSWORD_VARIABLE).filter(|password| !password.is_empty()) {
            Some(password) => Ok(Some(password.into_encoded_bytes())),
            None => self.config()?.unwrap_or_default().admin_password(),
        }
    }
}

pub fn period_or_zero(text: &str) -> Result<Duration, &'static str> {
    if humantime::parse_duration(text) == Ok(Duration::ZERO) {
        Ok(Duration::ZERO)
    } else {
        period(text)
    }
}

/// A time with its unit, from a millisecond to a day.
pub fn period(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let period = humantime::parse_duration(text).ok().filter(|period| range.contains(period));
    period.ok_or("expected a time from 1ms to 1d, such as 500ms or 5s")
}
