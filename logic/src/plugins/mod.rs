//! The plugins that are loaded. `handlers::plugin` runs their commands.

mod declared;
pub mod health;
pub mod host;

use std::cell::OnceCell;
use std::sync::atomic::AtomicU64;

use respool_abi::{LoadedPlugin, PluginLibrary};
use serde::{Deserialize, Serialize};

pub use self::declared::{Declared, declares};
use crate::commands::CommandTable;
use crate::config::Config;

/// The active plugins, then the older versions that commands in flight began on.
#[derive(Default, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Plugins(Vec<Plugin>);

/// One library with one config. A command keeps to the one that it began on.
#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Plugin {
    /// The same in every generation.
    pub id: u32,
    pub name: String,
    pub sha256: String,
    serial: u64,
    /// JSON, which may hold secrets.
    pub config: String,
    /// `None` if this logic has not been given the library.
    #[serde(skip)]
    pub library: Option<PluginLibrary>,
    /// Empty unless it is active.
    #[serde(skip)]
    pub commands: Vec<Declared>,
    #[serde(skip)]
    pub version: &'static str,
    #[serde(skip)]
    cells: OnceCell<&'static [AtomicU64]>,
}

impl Plugins {
    /// Checks the active plugins, and adds their commands to the table.
    pub fn start(
        loaded: &[LoadedPlugin],
        config: &Config,
        table: &mut CommandTable,
    ) -> Result<Self, String> {
        let mut plugins = Self::default();
        for loaded in loaded.iter().filter(|loaded| !loaded.retired) {
            let name = loaded.label.name.as_str();
            let plugin = plugins.check(loaded, table);
            let mut plugin = plugin.map_err(|cause| format!("plugin {name:?}: {cause}"))?;
            let section = config.plugins.get(name);
            plugin.config = section.map_or("{}", |section| &section.json).into();
            if let Some(Err(cause)) = plugin.library.map(|it| it.check_config(&plugin.config)) {
                return Err(match section {
                    Some(section) => section.complaint(name, &cause),
                    None => format!(
                        "plugin {name:?} needs [plugins.{name}]: {}",
                        respool_config::explain(&cause)
                    ),
                });
            }
            plugin.id = crate::tenants::stamp(&(plugin.serial, &plugin.config)) as u32;
            plugins.0.push(plugin);
        }
        Ok(plugins)
    }

    fn check(&self, loaded: &LoadedPlugin, table: &mut CommandTable) -> Result<Plugin, String> {
        let library = PluginLibrary::from_entry(loaded.entry)?;
        let commands = declared::check(&loaded.label, self.0.len(), &library.commands()?)?;
        for Declared { command, .. } in &commands {
            if !table.add(*command) {
                let has_it =
                    |it: &&Plugin| it.commands.iter().any(|it| it.command.name == command.name);
                let owner =
                    self.0.iter().find(has_it).map(|other| format!("plugin {:?}", other.name));
                let owner = owner.unwrap_or_else(|| "Redis or the proxy".into());
                return Err(format!("the command name {:?} is taken by {owner}", command.name));
            }
        }
        Ok(Plugin {
            name: loaded.label.name.into(),
            sha256: loaded.sha256.as_str().into(),
            serial: loaded.serial,
            library: Some(library),
            version: loaded.label.version.as_str(),
            commands,
            ..Plugin::default()
        })
    }

    /// Takes over those of the parked versions that are still needed.
    pub fn adopt(&mut self, parked: Self, loaded: &[LoadedPlugin], in_use: impl Fn(u32) -> bool) {
        for mut old in parked.0 {
            if self.by_id(old.id).is_none() && in_use(old.id) {
                let same = loaded.iter().find(|loaded| loaded.sha256 == old.sha256.as_str());
                old.library = same.and_then(|same| PluginLibrary::from_entry(same.entry).ok());
                self.0.push(old);
            }
        }
    }

    pub fn at(&self, index: u8) -> &Plugin {
        &self.0[usize::from(index)]
    }

    pub fn by_id(&self, id: u32) -> Option<&Plugin> {
        self.0.iter().find(|plugin| plugin.id == id)
    }

    pub fn active(&self) -> impl Iterator<Item = &Plugin> {
        self.0.iter().filter(|plugin| !plugin.commands.is_empty())
    }
}
