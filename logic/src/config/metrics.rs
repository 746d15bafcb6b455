//! `[metrics]`

use respool_config::Period;
use serde::Deserialize;

use super::Reading;

pub struct Metrics {
    pub slow_us: u64,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub(super) struct MetricsTable {
    slow_time: Option<Period>,
}

impl MetricsTable {
    pub(super) fn check(&self, _: Reading) -> Result<Metrics, String> {
        Ok(Metrics { slow_us: self.slow_time.map_or(10_000, Period::as_us) })
    }
}
