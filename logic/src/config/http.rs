//! What each listener speaks, and `[http]`.

use serde::Deserialize;

use super::Reading;

pub struct Http {
    /// By the listener's place in the file.
    pub protocols: Vec<Protocol>,
}

/// The shell checks the other keys.
#[derive(Deserialize)]
pub struct ListenerTable {
    #[serde(default)]
    protocol: Protocol,
}

#[derive(Clone, Copy, Default, PartialEq, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Protocol {
    #[default]
    Resp,
}

#[derive(Deserialize, Default)]
#[serde(deny_unknown_fields)]
pub struct HttpTable {}

impl HttpTable {
    pub(super) fn check(self, listeners: &[ListenerTable], _: Reading) -> Result<Http, String> {
        Ok(Http { protocols: listeners.iter().map(|table| table.protocol).collect() })
    }
}
