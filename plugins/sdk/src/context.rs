//! What a command can see and use during a step.

use std::any::Any;
use std::time::{Duration, SystemTime};

use respool_abi::{Level, PluginHost, StepInput};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::Result;
use crate::reply::parse_integer;

pub(crate) type Caches = Vec<Box<dyn Any>>;

/// The command being run. Its arguments are the same at every step.
pub struct Context<'a> {
    pub(crate) input: &'a StepInput<'a>,
    pub(crate) host: &'a mut dyn PluginHost,
    pub(crate) config: &'a dyn Any,
    pub(crate) caches: &'a mut Caches,
}

impl<'a> Context<'a> {
    /// A word of the request, of which the command's name is 0. Empty if there is no such word.
    /// Keys are as the client wrote them, without a namespace.
    pub fn arg(&self, index: usize) -> &'a [u8] {
        self.input.arguments.as_slice().get(index).map_or(&[], |word| word.as_slice())
    }

    /// The words from `first` on.
    pub fn args_from(
        &self,
        first: usize,
    ) -> impl ExactSizeIterator<Item = &'a [u8]> + Clone + use<'a> {
        self.input.arguments.as_slice().iter().skip(first).map(|word| word.as_slice())
    }

    /// How many words the request has, with the command's name.
    pub fn arg_count(&self) -> usize {
        self.input.arguments.len()
    }

    pub fn text(&self, index: usize) -> Result<&'a str> {
        str::from_utf8(self.arg(index)).map_err(|_| format!("argument {index} is not UTF-8").into())
    }

    /// A word as an integer, by Redis's rules and with its error.
    pub fn integer(&self, index: usize) -> Result<i64> {
        parse_integer(self.arg(index))
    }

    /// The plugin's section of the config, as it was when the command began.
    ///
    /// # Panics
    /// If `T` is not the `config` type of the declaration.
    #[track_caller]
    pub fn config<T: 'static>(&self) -> &'a T {
        self.config.downcast_ref().expect("this is not the config type that the plugin declares")
    }

    pub fn tenant(&self) -> Option<&'a str> {
        Some(self.input.tenant.as_str()).filter(|name| !name.is_empty())
    }

    /// The proxy's clock, which a test can set.
    pub fn now(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_micros(self.input.wall_us)
    }

    /// Writes a line to the proxy's log.
    pub fn log(&mut self, level: Level, message: impl AsRef<str>) {
        self.host.log(level, message.as_ref());
    }

    /// Adds to one of the plugin's counters in the proxy's metrics.
    pub fn count(&mut self, name: &'static str, amount: u64) {
        self.host.count(name, amount);
    }

    /// Reads a value that [`update`](Self::update) has kept.
    pub fn load<T: DeserializeOwned>(&mut self, name: &str) -> Result<Option<T>> {
        decode(name, &self.host.load(name).bytes)
    }

    /// Changes a value that the proxy's process keeps for this plugin, for all workers and tenants,
    /// across replacements and upgrades but not restarts. `change` runs again if another worker
    /// gets in between.
    ///
    /// Fields are stored by name, so a later version can add some with `#[serde(default)]`.
    pub fn update<T: Default + Serialize + DeserializeOwned, R>(
        &mut self,
        name: &str,
        mut change: impl FnMut(&mut T) -> R,
    ) -> Result<R> {
        loop {
            let record = self.host.load(name);
            let mut value = decode(name, &record.bytes)?.unwrap_or_default();
            let result = change(&mut value);
            if self.host.store(name, &rmp_serde::to_vec_named(&value)?, record.revision)? {
                return Ok(result);
            }
        }
    }

    /// Forgets a value that [`update`](Self::update) has kept.
    pub fn remove(&mut self, name: &str) -> Result<()> {
        loop {
            let revision = self.host.load(name).revision;
            if self.host.store(name, &[], revision)? {
                return Ok(());
            }
        }
    }

    /// A cache of this worker's, apart for each tenant and database. It may be emptied between
    /// any two steps, and other proxies change Redis behind it. Bound its size yourself.
    pub fn cache<T: Default + 'static>(&mut self) -> &mut T {
        if !self.caches.iter().any(|cache| cache.is::<T>()) {
            self.caches.push(Box::new(T::default()));
        }
        self.caches.iter_mut().find_map(|cache| cache.downcast_mut()).expect("it was just added")
    }
}

fn decode<T: DeserializeOwned>(name: &str, bytes: &[u8]) -> Result<Option<T>> {
    let value = (!bytes.is_empty()).then(|| rmp_serde::from_slice(bytes)).transpose();
    value.map_err(|cause| format!("the plugin cannot read its kept {name:?}: {cause}").into())
}
