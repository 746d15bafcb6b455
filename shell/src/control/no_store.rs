//! Stands in for `store` in a build without the feature `etcd`.

use std::sync::Arc;

use serde_json::Value;

use crate::config::StoreConfig;

pub enum Store {}

impl Store {
    pub fn start(config: StoreConfig) -> Arc<Self> {
        match config {}
    }

    pub async fn call(self: &Arc<Self>, _service: &str, _request: &[u8]) -> Result<Value, String> {
        match **self {}
    }

    pub fn state(&self) -> Value {
        match *self {}
    }

    pub async fn leave(&self) {
        match *self {}
    }
}
