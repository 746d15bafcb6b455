//! The logic has no I/O, so the shell reads every `{ file = "PATH" }` and `{ env = "NAME" }` in
//! the config for it, whatever key they stand under.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail};
use respool_abi::Pair;
use respool_config::Source;
use toml::de::{DeTable, DeValue};

/// What the logic's part of the config may refer to.
#[derive(Clone, Default)]
pub struct Reach {
    /// Relative paths start here.
    pub folder: PathBuf,
    pub secret_dirs: Vec<PathBuf>,
    /// `None` allows every variable.
    pub secret_env: Option<Vec<String>>,
}

impl Reach {
    pub fn file(&self, path: &Path) -> Result<PathBuf> {
        let path = self.folder.join(path);
        // For a missing file its folder counts, so that nothing is told about files out of reach.
        let real = path.ancestors().find_map(|path| path.canonicalize().ok()).unwrap_or_default();
        if !crate::upgrade::trust::is_within(&real, &self.secret_dirs) {
            bail!(
                "{} is outside secret_dirs; add its folder to that key in [shell]",
                path.display()
            );
        }
        path.canonicalize().with_context(|| format!("cannot read {}", path.display()))
    }

    fn variable(&self, name: &str) -> Result<String> {
        if self.secret_env.as_ref().is_some_and(|names| names.iter().all(|known| known != name)) {
            bail!(
                "the environment variable {name} is not in secret_env; add it to that key in [shell]"
            );
        }
        from_env(name)
    }
}

pub fn read_all(source: Source, reach: &Reach) -> Result<Vec<Pair>> {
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
                    "env" => reach.variable(name),
                    _ => reach.file(name.as_ref()).and_then(|path| from_file(&path)),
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

pub fn from_env(name: &str) -> Result<String> {
    let value = std::env::var_os(name);
    let value = value.with_context(|| format!("the environment variable {name} is not set"))?;
    value.into_string().map_err(|_| anyhow!("the environment variable {name} is not UTF-8"))
}

pub fn from_file(path: &Path) -> Result<String> {
    Ok(respool_config::text_file::read(path)?.trim_end_matches('\n').to_owned())
}
