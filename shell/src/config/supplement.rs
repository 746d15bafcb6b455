//! The logic's part of the config, when the logic itself hands it in. The last one is kept in the
//! state folder, so that the process can start without whatever it came from.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{ErrorKind, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use respool_abi::{Pair, Settings};
use respool_config::{Source, Spanned};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::Tls;
use super::secrets::{self, Reach};

const FILE: &str = "last-config.json";
const NOTE: &str = "note:";

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Supplement {
    /// What `--fleet` was, so that a process of another fleet does not start with it.
    pub owner: String,
    pub origin: String,
    pub text: String,
    /// They reach the logic among its flags.
    pub notes: BTreeMap<String, String>,
    /// Fields that `status` shows while it runs.
    pub shown: serde_json::Map<String, serde_json::Value>,
}

impl Supplement {
    pub fn kept_in(state_dir: &Path, owner: &str) -> Result<Option<Self>> {
        let path = state_dir.join(FILE);
        let bytes = match fs::read(&path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.with_context(|| format!("cannot read {}", path.display()))?,
        };
        let kept: Self =
            serde_json::from_slice(&bytes).map_err(|_| anyhow!("{} is damaged", path.display()))?;
        Ok(Some(kept).filter(|kept| kept.owner == owner))
    }

    /// A crash leaves the old file or the new one.
    pub fn keep_in(&self, state_dir: &Path) -> Result<()> {
        let (path, next) = (state_dir.join(FILE), state_dir.join(format!("{FILE}.new")));
        let write = || {
            let mut options = File::options();
            let mut file =
                options.write(true).create(true).truncate(true).mode(0o600).open(&next)?;
            file.write_all(&serde_json::to_vec(self)?)?;
            file.sync_all()?;
            fs::rename(&next, &path)
        };
        write().with_context(|| format!("cannot write {}", path.display()))
    }

    /// Makes it the logic's text, with the secrets and certificates that it refers to.
    pub fn read_into(&self, settings: &mut Settings, tls: &mut Tls, reach: &Reach) -> Result<()> {
        let source = Source { origin: &self.origin, text: &self.text };
        if let Some(name) = tables(source)?.find(is_the_shells) {
            bail!(source.error_at(name.span(), "this table belongs in each proxy's own file"));
        }
        tls.add_profiles(source, &|path| reach.file(path))?;
        settings.secrets = secrets::read_all(source, reach)?.into();
        (settings.origin, settings.text) = (source.origin.into(), source.text.into());
        Ok(())
    }

    pub fn note_in(&self, settings: &mut Settings) {
        settings.flags.retain(|flag| !flag.name.starts_with(NOTE));
        settings.flags.extend(self.notes.iter().map(|(name, value)| Pair {
            name: format!("{NOTE}{name}").into(),
            value: value.as_str().into(),
        }));
    }
}

/// Beside a supplement, the file has only the shell's tables.
pub fn check_file(file: Source) -> Result<()> {
    let Some(name) = tables(file)?.find(|name| !is_the_shells(name)) else { return Ok(()) };
    let rule = "with --etcd this file holds only [shell] and [[listener]]";
    bail!(
        file.error_at(
            name.span(),
            format!("{rule}; publish the rest with `respoolctl config apply`")
        )
    )
}

fn tables(source: Source) -> Result<impl Iterator<Item = Spanned<String>>> {
    let tables: BTreeMap<_, IgnoredAny> = source.parse().map_err(|cause| anyhow!(cause))?;
    Ok(tables.into_keys())
}

fn is_the_shells(name: &Spanned<String>) -> bool {
    matches!(name.get_ref().as_str(), "shell" | "listener")
}
