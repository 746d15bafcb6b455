//! The logic has no I/O, so the shell reads every `{ file = "PATH" }` and `{ env = "NAME" }` in
//! the config for it, whatever key they stand under.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use respool_abi::Pair;
use respool_config::Source;
use toml::de::{DeTable, DeValue};

pub fn read_all(source: Source, folder: &Path, secret_dirs: &[PathBuf]) -> Result<Vec<Pair>> {
    let root = DeTable::parse(source.text).map_err(|error| anyhow!("{}", error.message()))?;
    let mut pending: Vec<_> = root.get_ref().values().collect();
    let mut secrets = Vec::new();
    while let Some(value) = pending.pop() {
        match value.get_ref() {
            DeValue::Array(items) => pending.extend(items.iter()),
            DeValue::Table(table) => {
                let Some((kind, name)) = reference(table) else {
                    pending.extend(table.values());
                    continue;
                };
                let secret = match kind {
                    "env" => from_env(name),
                    _ => from_file(&folder.join(name), secret_dirs),
                };
                let at_line = |cause| anyhow!(source.error_at(value.span(), format!("{cause:#}")));
                let value = secret.map_err(at_line)?.into();
                secrets.push(Pair { name: format!("{kind}:{name}").into(), value });
            }
            _ => {}
        }
    }
    Ok(secrets)
}

fn reference<'a>(table: &'a DeTable) -> Option<(&'a str, &'a str)> {
    let (key, value) = table.iter().next().filter(|_| table.len() == 1)?;
    let kind = key.get_ref().as_ref();
    matches!(kind, "file" | "env").then_some((kind, value.get_ref().as_str()?))
}

fn from_env(name: &str) -> Result<String> {
    let value = std::env::var_os(name);
    let value = value.with_context(|| format!("the environment variable {name} is not set"))?;
    value.into_string().map_err(|_| anyhow!("the environment variable {name} is not UTF-8"))
}

fn from_file(path: &Path, secret_dirs: &[PathBuf]) -> Result<String> {
    let real = path.canonicalize().with_context(|| format!("cannot read {}", path.display()))?;
    if !crate::upgrade::trust::is_within(&real, secret_dirs) {
        bail!("{} is outside secret_dirs; add its folder to that key in [shell]", real.display());
    }
    Ok(respool_config::text_file::read(&real)?.trim_end_matches('\n').to_owned())
}
