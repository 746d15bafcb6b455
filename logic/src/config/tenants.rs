//! `[tenants.NAME]`

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use respool_config::{Period, Size, Spanned};
use serde::Deserialize;

use super::cache::CacheTable;
use super::migration::{self, MigrationTable};
use super::secret::{Keys, SecretSource};
use super::{Login, PoolConfig, Reading, Routes};
use crate::tenants::compression::{Codec, Compression};
use crate::tenants::meters::Rate;
use crate::tenants::rules::{Patterns, Rule, Rules};
use crate::tenants::{Scripts, Stamps, Tenant, namespace_prefix, stamp};

const DEFAULT_COMMANDS: [&str; 3] = ["+@all", "-@dangerous", "+info"];
const DEFAULT_MIN_SIZE: usize = 256;
/// Shorter values include every integer, which INCR must be able to read.
const LEAST_MIN_SIZE: usize = 32;
const MAX_NAME_BYTES: usize = 128;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct TenantTable {
    password: Spanned<Keys>,
    allow_from: Option<Spanned<Vec<Spanned<String>>>>,
    pool: Option<Spanned<String>>,
    #[serde(default)]
    routes: BTreeMap<String, Spanned<String>>,
    namespace: Option<Spanned<String>>,
    prefix: Option<Spanned<String>>,
    #[serde(default)]
    sees_other_tenants: bool,
    commands: Option<Vec<Spanned<String>>>,
    keys: Option<Vec<Spanned<String>>>,
    channels: Option<Vec<Spanned<String>>>,
    scripts: Option<Spanned<ScriptsKey>>,
    rate_limit: Option<Spanned<i64>>,
    rate_burst: Option<Spanned<i64>>,
    rate_scope: Option<Spanned<super::leases::Scope>>,
    byte_limit: Option<Size>,
    byte_burst: Option<Spanned<Size>>,
    max_connections: Option<Spanned<i64>>,
    max_key_size: Option<Size>,
    max_value_size: Option<Size>,
    max_keys: Option<Spanned<i64>>,
    max_ttl: Option<Spanned<Period>>,
    ttl_jitter: Option<Spanned<f64>>,
    quota: Option<Size>,
    compression: Option<CompressionTable>,
    cache: Option<CacheTable>,
    migration: Option<MigrationTable>,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    deny_unknown_fields,
    expecting = "expected \"trusted\" or { username = ..., password = ... }"
)]
enum ScriptsKey {
    Word(Trusted),
    User { username: String, password: SecretSource },
}

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum Trusted {
    Trusted,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct CompressionTable {
    codec: Codec,
    min_size: Option<Spanned<Size>>,
    keys: Option<Vec<Spanned<String>>>,
}

/// In the order of their names.
pub(super) fn check(
    tables: &BTreeMap<Spanned<String>, TenantTable>,
    pools: &[PoolConfig],
    shared_routes: Option<&Routes>,
    reading: Reading,
) -> Result<Vec<Tenant>, String> {
    let check = |(name, table): (_, &TenantTable)| table.check(name, pools, shared_routes, reading);
    let tenants: Vec<Tenant> = tables.iter().map(check).collect::<Result<_, _>>()?;
    // Two pools may well be the same servers under two names.
    let same_data = |a: usize, b: usize| {
        a == b || pools[a].addresses().any(|it| pools[b].addresses().any(|other| it == other))
    };
    for ((name, table), tenant) in tables.iter().zip(&tenants) {
        migration::check_neighbours(tenant, &tenants, pools)
            .map_err(|it| reading.error(name, it))?;
        let mut neighbours = tenants.iter().filter(|other| {
            let shares = |&a: &usize| other.routes.pools.iter().any(|&b| same_data(a, b));
            other.name != tenant.name && tenant.routes.pools.iter().any(shares)
        });
        // A backend user has one rule, so it can confine only one tenant.
        if let Some(user) = script_username(tenant)
            && (neighbours.clone().any(|other| script_username(other) == Some(user))
                || tenant.routes.pools.iter().any(|&pool| {
                    pools[pool].login.username.as_deref().unwrap_or("default") == user
                }))
        {
            return Err(reading.error(
                name,
                "its script user must be neither another tenant's nor the pool's own",
            ));
        }
        let exposed = neighbours.find(|other| {
            !table.sees_other_tenants
                && !other.prefix.is_empty()
                && other.prefix.starts_with(&tenant.prefix)
        });
        if let Some(other) = exposed {
            let advice = "give it a namespace of its own, or set sees_other_tenants = true";
            return Err(reading.error(
                name,
                format!(
                    "tenant {} could see the keys of tenant {}; {advice}",
                    tenant.name, other.name
                ),
            ));
        }
    }
    Ok(tenants)
}

fn script_username(tenant: &Tenant) -> Option<&str> {
    let Scripts::AsUser(login) = &tenant.scripts else { return None };
    login.username.as_deref()
}

fn is_plain_name(name: &str) -> bool {
    (1..=MAX_NAME_BYTES).contains(&name.len())
        && name.chars().all(|c| c.is_alphanumeric() || "-_.@".contains(c))
}

impl TenantTable {
    fn check(
        &self,
        name: &Spanned<String>,
        pools: &[PoolConfig],
        shared_routes: Option<&Routes>,
        reading: Reading,
    ) -> Result<Tenant, String> {
        if !is_plain_name(name.get_ref()) || name.get_ref() == "admin" {
            return Err(reading
                .error(name, "a tenant's name is letters, digits and - _ . @, and is not admin"));
        }
        let prefix = self.prefix(reading)?.into_bytes();
        let routes = match shared_routes {
            Some(routes) if self.pool.is_none() && self.routes.is_empty() => Some(routes.clone()),
            _ => reading.routes(&self.pool, &self.routes, pools)?,
        };
        let mut routes = routes
            .ok_or_else(|| {
                reading.error(name, "with several pools, the tenant needs pool = \"NAME\"")
            })?
            .under(&prefix);
        if let Some(table) = &self.migration {
            routes.migration =
                Some(table.check((name.get_ref(), &prefix), &routes, pools, reading)?);
        }
        let rules = Rules {
            commands: self.commands(reading)?,
            keys: reading.patterns(&self.keys, '~')?,
            channels: reading.patterns(&self.channels, '&')?,
        };
        let (allow_from, scripts) = (self.networks(reading)?, self.scripts(reading)?);
        let script_user =
            if let Scripts::AsUser(login) = &scripts { login.username.as_deref() } else { None };
        let networks: Vec<_> = allow_from.iter().map(IpNet::to_string).collect();
        let stamps = Stamps {
            place: stamp(&(&prefix, routes.stamp(pools))),
            next_place: routes
                .migration
                .as_ref()
                .map_or(0, |_| stamp(&(&prefix, routes.next_stamp(pools)))),
            rights: stamp(&(
                &self.commands.as_deref().map(texts),
                &rules.keys,
                &rules.channels,
                networks,
                script_user,
                scripts == Scripts::Trusted,
            )),
        };
        let size = |size: Option<Size>| size.map_or(usize::MAX, |size| size.0);
        Ok(Tenant {
            name: name.get_ref().clone(),
            keys: reading.key_hashes(&self.password)?,
            allowance: reading.allowance(
                &self.rate_scope,
                reading.rate(&self.rate_limit, &self.rate_burst)?,
                format!("tenant/{}", name.get_ref()),
            )?,
            commands_rate: reading.rate(&self.rate_limit, &self.rate_burst)?,
            bytes_rate: self.bytes_rate(reading)?,
            max_connections: reading.count(&self.max_connections, 1..=1 << 24, usize::MAX)? as u64,
            max_key_size: size(self.max_key_size),
            max_value_size: size(self.max_value_size),
            max_keys: reading.count(&self.max_keys, 1..=1 << 28, usize::MAX)?,
            max_ttl_ms: self.max_ttl_ms(reading)?,
            ttl_jitter: self.jitter(reading)?,
            quota: self.quota.map(|size| size.0 as u64),
            compression: self.compression.as_ref().map(|table| table.check(reading)).transpose()?,
            script_user: script_user.map(|user| stamp(&(name.get_ref(), user)).max(1)),
            cache: self
                .cache
                .as_ref()
                .map(|table| table.check(name.get_ref(), &prefix, reading))
                .transpose()?,
            scope: stamp(&(name.get_ref(), stamps.place)),
            meters: Default::default(),
            allow_from,
            routes,
            prefix,
            rules,
            scripts,
            stamps,
        })
    }

    fn prefix(&self, reading: Reading) -> Result<String, String> {
        match (&self.namespace, &self.prefix) {
            (Some(_), Some(prefix)) => {
                Err(reading.error(prefix, "give either namespace or prefix"))
            }
            (Some(name), None) if !is_plain_name(name.get_ref()) => {
                Err(reading.error(name, "a namespace is letters, digits and - _ . @"))
            }
            (Some(name), None) => namespace_prefix(name.get_ref()).ok_or_else(|| {
                reading.error(name, "no prefix exists for this name; choose another")
            }),
            (None, Some(prefix))
                if prefix.get_ref().is_empty()
                    || prefix
                        .get_ref()
                        .contains(|c: char| "*?[]\\ ".contains(c) || c.is_control()) =>
            {
                Err(reading.error(
                    prefix,
                    "a prefix is not empty, and has no space and none of * ? [ ] \\",
                ))
            }
            // Its channels would include the keyspace notifications of everyone.
            (None, Some(prefix))
                if "__key".starts_with(prefix.get_ref().as_str())
                    || prefix.get_ref().starts_with("__key") =>
            {
                Err(reading.error(prefix, "a prefix must not overlap __key, which is Redis's own"))
            }
            (None, prefix) => {
                Ok(prefix.as_ref().map(|it| it.get_ref().clone()).unwrap_or_default())
            }
        }
    }

    fn commands(&self, reading: Reading) -> Result<Vec<Rule>, String> {
        let Some(lines) = &self.commands else {
            return DEFAULT_COMMANDS.into_iter().map(|rule| Rule::parse(rule, |_| false)).collect();
        };
        let rules = lines
            .iter()
            .flat_map(|line| line.get_ref().split_whitespace().map(move |word| (line, word)));
        let is_plugins = |name: &str| crate::plugins::declares(reading.plugins, name);
        rules
            .map(|(line, word)| {
                Rule::parse(word, is_plugins).map_err(|cause| reading.error(line, cause))
            })
            .collect()
    }

    fn networks(&self, reading: Reading) -> Result<Vec<IpNet>, String> {
        let Some(list) = &self.allow_from else { return Ok(Vec::new()) };
        if list.get_ref().is_empty() {
            return Err(
                reading.error(list, "the list is empty; leave the key out to allow any address")
            );
        }
        let parse = |text: &Spanned<String>| {
            let plain = text.get_ref().trim();
            let network = plain.parse().or_else(|_| plain.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| {
                reading.error(text, "write an IP address, or a network such as 10.0.0.0/8")
            })
        };
        list.get_ref().iter().map(parse).collect()
    }

    fn scripts(&self, reading: Reading) -> Result<Scripts, String> {
        let Some(key) = &self.scripts else { return Ok(Scripts::Unset) };
        let ScriptsKey::User { username, password } = key.get_ref() else {
            return Ok(Scripts::Trusted);
        };
        let password = Some(reading.secret_at(password, key.span())?);
        Ok(Scripts::AsUser(Login {
            username: Some(username.clone()),
            password,
            tls: String::new(),
        }))
    }

    fn bytes_rate(&self, reading: Reading) -> Result<Option<Rate>, String> {
        match (self.byte_limit, &self.byte_burst) {
            (None, Some(burst)) => Err(reading.error(burst, "byte_burst needs byte_limit")),
            (limit, burst) => Ok(limit.map(|limit| {
                Rate::new(limit.0 as u64, burst.as_ref().map_or(limit, |it| *it.get_ref()).0 as u64)
            })),
        }
    }

    /// EXPIRE and its kind could not be cut to less than a second.
    fn max_ttl_ms(&self, reading: Reading) -> Result<Option<i64>, String> {
        match &self.max_ttl {
            Some(ttl) if ttl.get_ref().0.as_secs() == 0 => {
                Err(reading.error(ttl, "max_ttl is at least \"1s\""))
            }
            ttl => Ok(ttl.as_ref().map(|ttl| ttl.get_ref().0.as_millis() as i64)),
        }
    }

    fn jitter(&self, reading: Reading) -> Result<f64, String> {
        match &self.ttl_jitter {
            Some(share) if !(0.0..=0.5).contains(share.get_ref()) => {
                Err(reading.error(share, "ttl_jitter is a share from 0 to 0.5, such as 0.1"))
            }
            share => Ok(share.as_ref().map_or(0.0, |share| *share.get_ref())),
        }
    }
}

fn texts(list: &[Spanned<String>]) -> Vec<&String> {
    list.iter().map(Spanned::get_ref).collect()
}

impl CompressionTable {
    fn check(&self, reading: Reading) -> Result<Compression, String> {
        let min_size = match &self.min_size {
            Some(size) if size.get_ref().0 < LEAST_MIN_SIZE => {
                return Err(reading.error(size, format!("min_size is at least {LEAST_MIN_SIZE}B")));
            }
            size => size.as_ref().map_or(DEFAULT_MIN_SIZE, |size| size.get_ref().0),
        };
        Ok(Compression { codec: self.codec, min_size, keys: reading.patterns(&self.keys, '~')? })
    }
}

impl Reading<'_> {
    /// Each may start with the sign that it has in Redis's ACL.
    fn patterns(
        &self,
        list: &Option<Vec<Spanned<String>>>,
        sign: char,
    ) -> Result<Patterns, String> {
        let Some(list) = list else { return Ok(None) };
        if let Some(pattern) =
            list.iter().find(|it| it.get_ref().starts_with('%') && it.get_ref().contains('~'))
        {
            return Err(
                self.error(pattern, "patterns for only reading or only writing are not supported")
            );
        }
        let patterns: Vec<Vec<u8>> =
            texts(list).into_iter().map(|it| it.strip_prefix(sign).unwrap_or(it).into()).collect();
        Ok(Some(patterns).filter(|patterns| !patterns.iter().any(|it| it == b"*")))
    }

    /// The default burst is one second's worth.
    pub(super) fn rate(
        &self,
        limit: &Option<Spanned<i64>>,
        burst: &Option<Spanned<i64>>,
    ) -> Result<Option<Rate>, String> {
        const RANGE: std::ops::RangeInclusive<i64> = 1..=50_000_000;
        match (self.count(limit, RANGE, 0)?, burst) {
            (0, Some(burst)) => Err(self.error(burst, "rate_burst needs rate_limit")),
            (0, None) => Ok(None),
            (limit, _) => {
                Ok(Some(Rate::new(limit as u64, self.count(burst, RANGE, limit)? as u64)))
            }
        }
    }
}
