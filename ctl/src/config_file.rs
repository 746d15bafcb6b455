//! A proxy's config, as far as it says how to reach the proxy and its backends. Other keys are
//! ignored, since the proxy may be newer than this program. A secret is read only when it is needed.

use std::collections::BTreeMap;
use std::fmt::Display;
use std::net::IpAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use respool_config::Source;
use serde::Deserialize;

use crate::resp::{Address, Connection, Error, Target, Tls, TlsFiles};
use crate::targets::DEFAULT_PORT;
use respool_config::text_file;

const REDIS_PORT: u16 = 6379;

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct ConfigFile {
    #[serde(skip)]
    reach: Reach,
    listener: Vec<Listener>,
    admin: Option<Admin>,
    pub limits: Limits,
    pub pools: BTreeMap<String, Pool>,
    tenants: BTreeMap<String, Tenant>,
}

/// What a config may refer to. Whoever can write to etcd must not be able to have just any file
/// sent to a server as its password.
#[derive(Clone, Default)]
pub struct Reach {
    /// Relative paths start here.
    folder: PathBuf,
    /// The folders and variables. `None` allows all.
    only: Option<(Vec<PathBuf>, Vec<String>)>,
}

#[derive(Deserialize)]
struct Tenant {
    scripts: Option<respool_config::Value>,
}

#[derive(Deserialize)]
struct Listener {
    address: String,
    protocol: Option<String>,
    tls: Option<serde::de::IgnoredAny>,
}

#[derive(Deserialize)]
struct Admin {
    password: Secret,
}

#[derive(Default, Deserialize)]
pub struct Limits {
    pub clients: Option<u64>,
}

#[derive(Default, Deserialize)]
#[serde(default)]
pub struct Pool {
    pub nodes: Vec<String>,
    pub kind: Option<String>,
    pub scheme: Option<String>,
    pub failover: Option<bool>,
    pub timeout: Option<respool_config::Period>,
    primary_name: Option<String>,
    groups: Vec<Group>,
    pub username: Option<String>,
    password: Option<Secret>,
    tls: Option<TlsKey>,
    sentinel_username: Option<String>,
    sentinel_password: Option<Secret>,
    sentinel_tls: Option<TlsKey>,
}

#[derive(Deserialize)]
struct Group {
    name: Option<String>,
    slots: Option<String>,
    nodes: Vec<String>,
    primary_name: Option<String>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a string, { file = \"PATH\" } or { env = \"NAME\" }")]
enum Secret {
    Written(String),
    File { file: PathBuf },
    Env { env: String },
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected true, false or a table such as { ca = \"PATH\" }")]
enum TlsKey {
    Switch(bool),
    Files(TlsFiles),
}

/// A backend, with the user and password that its pool has for it.
pub struct Backend {
    pub target: Target,
    pub login: Option<(String, Vec<u8>)>,
}

type Login<'a> = (&'a Option<String>, &'a Option<Secret>, Option<&'a TlsKey>);

impl Backend {
    pub async fn connect(&self) -> Result<Connection, Error> {
        let login =
            self.login.as_ref().map(|(user, password)| (user.as_str(), password.as_slice()));
        self.target.connect_as(login).await
    }
}

impl Reach {
    pub fn only(dirs: &[PathBuf], variables: &[String]) -> Self {
        Self {
            folder: dirs.first().cloned().unwrap_or_default(),
            only: Some((dirs.into(), variables.into())),
        }
    }

    fn file(&self, path: &Path) -> Result<PathBuf> {
        let path = self.folder.join(path);
        let Some((dirs, _)) = &self.only else { return Ok(path) };
        let mut dirs = dirs.iter().filter_map(|dir| dir.canonicalize().ok());
        let real = path.canonicalize().ok().filter(|real| dirs.any(|dir| real.starts_with(dir)));
        real.with_context(|| format!("there is no {} in any --secret-dir", path.display()))
    }

    fn variable(&self, name: &str) -> Result<Vec<u8>> {
        let is_allowed =
            self.only.as_ref().is_none_or(|(_, names)| names.iter().any(|it| it == name));
        ensure!(is_allowed, "the environment variable {name} needs --secret-env");
        let value = std::env::var_os(name);
        Ok(value
            .with_context(|| format!("the environment variable {name} is not set"))?
            .into_encoded_bytes())
    }
}

impl ConfigFile {
    pub fn read(path: &Path) -> Result<Self> {
        let reach =
            Reach { folder: path.parent().map(Path::to_owned).unwrap_or_default(), only: None };
        Self::parse(&path.display().to_string(), &text_file::read(path)?, reach)
    }

    pub fn parse(origin: &str, text: &str, reach: Reach) -> Result<Self> {
        Ok(Self { reach, ..Source { origin, text }.parse().map_err(|it| anyhow!("{it}"))? })
    }

    /// The backend users that tenants run scripts as.
    pub fn script_users(&self) -> impl Iterator<Item = &str> {
        self.tenants.values().filter_map(|it| it.scripts.as_ref()?.get("username")?.as_str())
    }

    /// A RESP listener, without TLS if there is one, and whether it has TLS.
    pub fn listener(&self) -> Result<(Address, bool)> {
        if self.listener.is_empty() {
            return Ok((Address::Tcp { host: "127.0.0.1".into(), port: DEFAULT_PORT }, false));
        }
        let speaks_resp = |it: &&Listener| it.protocol.as_deref().is_none_or(|it| it == "resp");
        let listener = self.listener.iter().filter(speaks_resp).min_by_key(|it| it.tls.is_some());
        let listener = listener.context("the config has no RESP listener")?;
        let address = match Address::parse(&listener.address, DEFAULT_PORT)? {
            Address::Unix(path) => Address::Unix(self.reach.folder.join(path)),
            Address::Tcp { host, port } => match host.parse::<IpAddr>() {
                Ok(ip) if ip.is_unspecified() => Address::Tcp {
                    host: if ip.is_ipv4() { "127.0.0.1" } else { "::1" }.into(),
                    port,
                },
                _ => Address::Tcp { host, port },
            },
        };
        Ok((address, listener.tls.is_some()))
    }

    pub fn admin_password(&self) -> Result<Option<Vec<u8>>> {
        let password = self.admin.as_ref().map(|admin| self.reveal(&admin.password));
        password.transpose().context("cannot get the admin password")
    }

    /// Each pool's name with each server that the file lists for it. Sentinels are left out.
    pub fn servers(&self) -> Vec<(String, String)> {
        let mut servers = Vec::new();
        for (name, pool) in &self.pools {
            let listed = pool.addresses().filter(|(_, is_sentinel)| !is_sentinel);
            servers.extend(listed.map(|(address, _)| (name.clone(), address.clone())));
        }
        servers
    }

    /// How to reach a server as the proxy does. For a pool that is not here, without a login.
    pub fn backend(&self, pool: &str, address: &str, timeout: Duration) -> Result<Backend> {
        self.node(pool, address, timeout, |pool| {
            (&pool.username, &pool.password, pool.tls.as_ref())
        })
    }

    pub fn sentinel(&self, pool: &str, address: &str, timeout: Duration) -> Result<Backend> {
        self.node(pool, address, timeout, |pool| {
            (
                &pool.sentinel_username,
                &pool.sentinel_password,
                pool.sentinel_tls.as_ref().or(pool.tls.as_ref()),
            )
        })
    }

    fn node(
        &self,
        pool: &str,
        address: &str,
        timeout: Duration,
        login: fn(&Pool) -> Login,
    ) -> Result<Backend> {
        let address = Address::parse(address, REDIS_PORT)?;
        let unknown = Pool::default();
        let pool = self.pools.get(pool).unwrap_or(&unknown);
        let (user, password, tls) = login(pool);
        let password = password.as_ref().map(|secret| self.reveal(secret)).transpose()?;
        let user = user.clone().unwrap_or_else(|| "default".into());
        let tls = self.tls(pool, tls, &address)?;
        Ok(Backend { target: Target { address, tls, timeout }, login: Some(user).zip(password) })
    }

    fn tls(&self, pool: &Pool, key: Option<&TlsKey>, address: &Address) -> Result<Option<Tls>> {
        let mut files = match key {
            None | Some(TlsKey::Switch(false)) => return Ok(None),
            Some(TlsKey::Switch(true)) => TlsFiles::default(),
            Some(TlsKey::Files(files)) => files.clone(),
        };
        for path in [&mut files.ca, &mut files.cert, &mut files.key].into_iter().flatten() {
            *path = self.reach.file(path)?;
        }
        // As in the proxy, an IP address is checked against the pool's first host name.
        if files.server_name.is_none() && host_name(address).is_none() {
            let listed = pool.addresses().filter_map(|(it, _)| Address::parse(it, REDIS_PORT).ok());
            files.server_name = listed.filter_map(|address| host_name(&address)).next();
        }
        Tls::read(&files).map(Some)
    }

    fn reveal(&self, secret: &Secret) -> Result<Vec<u8>> {
        Ok(match secret {
            Secret::Written(text) => text.as_str().into(),
            Secret::File { file } => {
                text_file::read(&self.reach.file(file)?)?.trim_end_matches('\n').into()
            }
            Secret::Env { env } => self.reach.variable(env)?,
        })
    }
}

impl Pool {
    /// Whether it is sharded by slots, which can be moved.
    pub fn has_slots(&self) -> bool {
        !self.groups.is_empty() && self.scheme.as_deref() != Some("twemproxy")
    }

    /// Whether the nodes of the group with this name are sentinels.
    pub fn is_monitored(&self, name: &str) -> bool {
        self.primary_name_of(name).is_some()
    }

    /// What its sentinels call the group with this name.
    pub fn primary_name_of(&self, name: &str) -> Option<&str> {
        self.groups.iter().find_map(|group| {
            group.primary_name.as_deref().filter(|it| group.name.as_deref().unwrap_or(it) == name)
        })
    }

    /// Named as the proxy names them.
    pub fn groups(&self) -> Vec<respool_fleet::Group> {
        let group = |group: &Group| respool_fleet::Group {
            name: (group.name.clone().or(group.primary_name.clone())).unwrap_or_else(|| {
                respool_fleet::Group::name_after(&normal_address(
                    group.nodes.first().map_or("", |it| it),
                ))
            }),
            nodes: group.nodes.iter().map(|it| normal_address(it)).collect(),
            slots: group.slots.as_ref().and_then(|text| text.parse().ok()).unwrap_or_default(),
        };
        self.groups.iter().map(group).collect()
    }

    /// With whether each is a sentinel's.
    fn addresses(&self) -> impl Iterator<Item = (&String, bool)> {
        let groups = self.groups.iter().map(|group| (&group.nodes, &group.primary_name));
        let lists = [(&self.nodes, &self.primary_name)].into_iter().chain(groups);
        lists.flat_map(|(nodes, name)| nodes.iter().map(move |node| (node, name.is_some())))
    }
}

/// A backend's address as proxies write it.
pub fn normal_address(text: &str) -> String {
    respool_logic_core::backend_address(text).unwrap_or_else(|_| text.into())
}

/// The same, from the parts that a server announces.
pub fn announced_address(host: &str, port: impl Display) -> String {
    let host = if host.contains(':') { format!("[{host}]") } else { host.into() };
    normal_address(&format!("{host}:{port}"))
}

fn host_name(address: &Address) -> Option<String> {
    match address {
        Address::Tcp { host, .. } if host.parse::<IpAddr>().is_err() => Some(host.clone()),
        _ => None,
    }
}
