//! Stands in for `store` in a build without the feature `etcd`.

use std::path::Path;

use anyhow::{Result, bail};
use serde::Deserialize;

#[derive(Deserialize, Default)]
pub struct StoreTable {}

#[derive(Clone)]
pub enum StoreConfig {}

impl StoreTable {
    pub fn read(self, _urls: &str, _folder: &Path) -> Result<StoreConfig> {
        bail!("this respool was built without the feature `etcd`")
    }
}
