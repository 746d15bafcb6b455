//! The flags that say which proxies to talk to, and how.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;

use crate::resp::{Address, Target, Tls, TlsFiles};

#[derive(clap::Args)]
#[command(next_help_heading = "Which proxies")]
pub struct Flags {
    /// HOST[:PORT] or unix:PATH. Repeat it, or use commas, for several
    #[arg(short, long = "proxy", value_name = "ADDR", global = true, value_delimiter = ',')]
    #[arg(env = "RESPOOL_PROXY", default_value = "127.0.0.1:7379", value_parser = proxy_address)]
    proxies: Vec<Address>,
    /// How long to wait for a connection or a reply
    #[arg(long, value_name = "TIME", global = true, default_value = "5s", value_parser = period)]
    timeout: Duration,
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
}

impl Flags {
    /// At least one proxy, and none twice.
    pub fn resolve(&self) -> Result<Vec<Target>> {
        let files = TlsFiles {
            ca: self.tls_ca.clone(),
            cert: self.tls_cert.clone(),
            key: self.tls_key.clone(),
            server_name: self.tls_server_name.clone(),
        };
        let tls = (self.tls || files != TlsFiles::default()).then(|| Tls::read(&files));
        let tls = tls.transpose()?;
        let mut targets: Vec<Target> = Vec::new();
        for address in &self.proxies {
            if targets.iter().all(|target| target.address != *address) {
                let (address, tls) = (address.clone(), tls.clone());
                targets.push(Target { address, tls, timeout: self.timeout });
            }
        }
        Ok(targets)
    }
}

fn proxy_address(text: &str) -> Result<Address> {
    Address::parse(text, 7379)
}

/// A time with its unit, from a millisecond to a day.
pub fn period(text: &str) -> Result<Duration, &'static str> {
    let range = Duration::from_millis(1)..=Duration::from_secs(86_400);
    let period = humantime::parse_duration(text).ok().filter(|period| range.contains(period));
    period.ok_or("expected a time from 1ms to 1d, such as 500ms or 5s")
}
