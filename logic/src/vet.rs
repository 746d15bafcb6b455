//! Checks a config without a shell, for `respoolctl`.

use respool_abi::Settings;

use crate::config::Config;

pub fn vet(settings: &Settings) -> Result<(), String> {
    Config::from_settings(settings, &[]).map(drop)
}
