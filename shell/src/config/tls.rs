//! Certificates and keys, read into rustls's settings.
//!
//! A `tls` key in a `[[listener]]` is for that listener. One anywhere else makes a *profile* for
//! dialing, which the logic asks for by the key's dotted path, such as `pools.main.tls`.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail};
use respool_config::{Source, Spanned};
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName};
use rustls::server::WebPkiClientVerifier;
use rustls::{
    ClientConfig, ClientConnection, Connection, RootCertStore, ServerConfig, ServerConnection,
};
use serde::Deserialize;
use toml::de::{DeTable, DeValue, ValueDeserializer};

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ListenerTls {
    cert: PathBuf,
    key: PathBuf,
    client_ca: Option<PathBuf>,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub struct DialTls {
    ca: Option<PathBuf>,
    cert: Option<PathBuf>,
    key: Option<PathBuf>,
    server_name: Option<String>,
}

/// Turns a path of the config into one that may be read.
type Locate<'a> = &'a dyn Fn(&Path) -> Result<PathBuf>;

#[derive(Clone)]
pub struct Profile {
    pub config: Arc<ClientConfig>,
    pub server_name: Option<ServerName<'static>>,
}

#[derive(Clone, Default)]
pub struct Tls {
    listeners: Vec<Option<Arc<ServerConfig>>>,
    profiles: HashMap<String, Profile>,
}

impl Tls {
    pub fn of_listeners(
        source: Source,
        folder: &Path,
        listeners: &[Option<Spanned<ListenerTls>>],
    ) -> Result<Self> {
        let mut tls = Self::default();
        for table in listeners {
            let read = |table: &Spanned<ListenerTls>| {
                table
                    .get_ref()
                    .read(folder)
                    .map_err(|cause| anyhow!(source.error_at(table.span(), format!("{cause:#}"))))
            };
            tls.listeners.push(table.as_ref().map(read).transpose()?);
        }
        Ok(tls)
    }

    pub fn add_profiles(&mut self, source: Source, locate: Locate) -> Result<()> {
        let root = DeTable::parse(source.text).map_err(|error| anyhow!("{}", error.message()))?;
        self.find_profiles(source, locate, "", root.get_ref())
    }

    fn find_profiles(
        &mut self,
        source: Source,
        locate: Locate,
        prefix: &str,
        table: &DeTable,
    ) -> Result<()> {
        for (key, value) in table {
            let path = format!("{prefix}{}", key.get_ref());
            // The first two levels are sections and the names of things, which may be `tls` too.
            let is_tls = prefix.matches('.').count() >= 2
                && (path.ends_with(".tls") || path.ends_with("_tls"));
            let options = match value.get_ref() {
                DeValue::Boolean(true) if is_tls => DialTls::default(),
                DeValue::Table(_) if is_tls => {
                    let options = DialTls::deserialize(ValueDeserializer::from(value.clone()));
                    options.map_err(|error| anyhow!(source.describe(&error)))?
                }
                DeValue::Table(inner) => {
                    self.find_profiles(source, locate, &format!("{path}."), inner)?;
                    continue;
                }
                _ => continue,
            };
            let at_line = |cause| anyhow!(source.error_at(value.span(), format!("{cause:#}")));
            self.profiles.insert(path, options.read(locate).map_err(at_line)?);
        }
        Ok(())
    }

    /// Listeners stay as they were started. So if the file's have changed, keep these settings.
    pub fn keep_listeners_of(&mut self, running: &Self) {
        self.listeners.clone_from(&running.listeners);
    }

    pub fn accept(&self, listener: u32) -> Option<Result<Connection, rustls::Error>> {
        let config = self.listeners.get(listener as usize)?.clone()?;
        Some(ServerConnection::new(config).map(Connection::from))
    }

    pub fn dial(&self, profile: &str, host: &str) -> Result<Connection> {
        let profile =
            self.profiles.get(profile).with_context(|| format!("the config has no {profile}"))?;
        let name = profile.server_name.clone().map_or_else(|| server_name(host), Ok)?;
        Ok(ClientConnection::new(profile.config.clone(), name)?.into())
    }
}

impl ListenerTls {
    fn read(&self, folder: &Path) -> Result<Arc<ServerConfig>> {
        let builder = ServerConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            Some(path) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(
                    roots(&folder.join(path))?.into(),
                    provider(),
                )
                .build()?;
                builder.with_client_cert_verifier(verifier)
            }
            None => builder.with_no_client_auth(),
        };
        let config = builder.with_single_cert(
            certificates(&folder.join(&self.cert))?,
            key(&folder.join(&self.key))?,
        );
        Ok(config.context(MISMATCH)?.into())
    }
}

const MISMATCH: &str = "the key and the certificate cannot be used together";

impl DialTls {
    pub fn read(self, locate: Locate) -> Result<Profile> {
        let roots = match self.ca {
            Some(path) => roots(&locate(&path)?)?,
            None => system_roots()?,
        };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        let config = match (self.cert, self.key) {
            (None, None) => builder.with_no_client_auth(),
            (Some(cert), Some(path)) => builder
                .with_client_auth_cert(certificates(&locate(&cert)?)?, key(&locate(&path)?)?)
                .context(MISMATCH)?,
            _ => bail!("cert and key go together"),
        };
        Ok(Profile {
            config: config.into(),
            server_name: self.server_name.as_deref().map(server_name).transpose()?,
        })
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
fn provider() -> Arc<CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn server_name(host: &str) -> Result<ServerName<'static>> {
    ServerName::try_from(host.to_owned())
        .map_err(|_| anyhow!("{host:?} is not a name that a certificate can have"))
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let text = respool_config::text_file::read(path)?;
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
    let found = found.ok().filter(|found| !found.is_empty());
    found.with_context(|| format!("{} has no certificate in PEM form", path.display()))
}

/// The parser's own error could quote the key.
fn key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    let key = PrivateKeyDer::from_pem_slice(respool_config::text_file::read(path)?.as_bytes()).ok();
    key.with_context(|| format!("{} has no unencrypted private key in PEM form", path.display()))
}

fn roots(path: &Path) -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    for certificate in certificates(path)? {
        roots
            .add(certificate)
            .with_context(|| format!("{} has a bad certificate", path.display()))?;
    }
    Ok(roots)
}

fn system_roots() -> Result<RootCertStore> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    if roots.is_empty() {
        bail!("this system has no CA certificates; name a file with tls = {{ ca = \"PATH\" }}");
    }
    Ok(roots)
}
