//! Which plugins an instance is given. The shell knows their names and nothing else of them.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use anyhow::{Context, Result, bail};
use respool_abi::LoadedPlugin;
use serde_json::{Value, json};

use super::loader::Loader;
use crate::config::Loading;

const MAX_ACTIVE: usize = 64;

/// Oldest first, each file once. Retired ones stay, as a command may still be in flight on them.
#[derive(Clone, Default)]
pub struct Plugins(Vec<Plugin>);

#[derive(Clone)]
struct Plugin {
    loaded: LoadedPlugin,
    path: PathBuf,
    at: SystemTime,
    by: String,
}

impl Plugins {
    pub fn all(&self) -> Vec<LoadedPlugin> {
        self.0.iter().map(|plugin| plugin.loaded.clone()).collect()
    }

    fn active(&self) -> impl Iterator<Item = &Plugin> {
        self.0.iter().filter(|plugin| !plugin.loaded.retired)
    }

    /// Returns its name.
    pub fn load(
        &mut self,
        loader: &mut Loader,
        rules: &Loading,
        path: &Path,
        by: &str,
    ) -> Result<&'static str> {
        let loaded = loader.load_plugin(path, rules).with_context(|| path.display().to_string())?;
        let name = loaded.label.name.as_str();
        self.retire(|plugin| plugin.loaded.label.name == name);
        if self.active().count() >= MAX_ACTIVE {
            bail!("{MAX_ACTIVE} plugins are loaded already");
        }
        self.0.retain(|plugin| plugin.loaded.sha256 != loaded.sha256);
        self.0.push(Plugin { loaded, path: path.into(), at: SystemTime::now(), by: by.into() });
        Ok(name)
    }

    pub fn unload(&mut self, name: &str) -> Result<()> {
        if !self.active().any(|plugin| plugin.loaded.label.name == name) {
            bail!("no plugin called {name:?} is loaded");
        }
        self.retire(|plugin| plugin.loaded.label.name == name);
        Ok(())
    }

    fn retire(&mut self, which: impl Fn(&Plugin) -> bool) {
        self.0.iter_mut().for_each(|plugin| plugin.loaded.retired |= which(plugin));
    }

    /// Applies the change from the `old` list of the config to that of `rules`. What the operator
    /// has loaded or unloaded by command stays so. Returns whether anything was loaded.
    pub fn follow_config(
        &mut self,
        loader: &mut Loader,
        old: &[PathBuf],
        rules: &Loading,
        by: &str,
    ) -> Result<bool> {
        self.retire(|plugin| old.contains(&plugin.path) && !rules.plugins.contains(&plugin.path));
        let added: Vec<_> = rules.plugins.iter().filter(|path| !old.contains(path)).collect();
        for path in &added {
            let before = self.clone();
            let name = self.load(loader, rules, path, by).context("cannot load a plugin")?;
            let twin = before.active().find(|plugin| {
                plugin.loaded.label.name == name
                    && plugin.path != **path
                    && rules.plugins.contains(&plugin.path)
            });
            if let Some(twin) = twin {
                bail!(
                    "{} and {} are both the plugin {name:?}",
                    twin.path.display(),
                    path.display()
                );
            }
        }
        Ok(!added.is_empty())
    }

    /// An older list, which still lets commands finish that began on `newer`.
    pub fn with_retired(&self, newer: &Self) -> Self {
        let is_new = |it: &&Plugin| self.0.iter().all(|own| own.loaded.sha256 != it.loaded.sha256);
        let mut added = Self(newer.0.iter().filter(is_new).cloned().collect());
        added.retire(|_| true);
        Self([added.0, self.0.clone()].concat())
    }

    pub fn describe(&self, rules: &Loading) -> Value {
        let describe = |Plugin { loaded, path, at, by }: &Plugin| {
            json!({
                "name": loaded.label.name.as_str(),
                "version": loaded.label.version.as_str(),
                "sha256": loaded.sha256.as_str(),
                "path": path.display().to_string(),
                "at": humantime::format_rfc3339_seconds(*at).to_string(),
                "by": by,
                "in_config": rules.plugins.contains(path),
            })
        };
        self.active().map(describe).collect()
    }
}
