//! Which proxies the page shows, and their fleet.

use serde_json::Value as Json;

use crate::fleet::{Live, overview, registered};
use crate::resp::Target;

pub const MAX_PROXIES: usize = 1000;

#[derive(Default)]
pub struct Roster {
    pub named: Vec<Target>,
    /// With its name.
    pub fleet: Option<(String, Live)>,
    /// If the proxies are the registered ones: how to reach one, but for its address.
    pub pattern: Option<Target>,
}

impl Roster {
    pub fn targets(&self) -> Vec<Target> {
        let Some(((_, live), pattern)) = self.fleet.as_ref().zip(self.pattern.as_ref()) else {
            return self.named.clone();
        };
        let addresses = registered::addresses(&live.now()).into_iter().filter_map(|(_, it)| it);
        addresses.take(MAX_PROXIES).map(|address| Target { address, ..pattern.clone() }).collect()
    }

    pub fn overview(&self) -> Json {
        let Some((name, live)) = &self.fleet else { return Json::Null };
        let mut overview = overview::of(name, &live.now());
        overview["stale"] = live.is_stale().into();
        overview
    }
}
