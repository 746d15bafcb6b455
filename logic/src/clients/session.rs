//! What a client has set on its connection. This is the connection's record, so it needs no
//! parking, and outlives even a panic.

use respool_abi::{ConnId, Host, Shell};
use serde::{Deserialize, Serialize};
use serde_bytes::ByteBuf;

use crate::backends::link::Profile;
use crate::config::http::Protocol;
use crate::state::{self, is_default};

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Session {
    /// That of the listener that accepted it.
    #[serde(skip_serializing_if = "is_default")]
    pub protocol: Protocol,
    #[serde(skip_serializing_if = "is_default")]
    pub profile: Profile,
    /// It has logged in as `admin`.
    #[serde(skip_serializing_if = "is_default")]
    pub admin: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub tenant: Option<Box<str>>,
    /// Since it connected or sent RESET, so `limits.login_time` is no longer running.
    #[serde(skip_serializing_if = "is_default")]
    pub has_logged_in: bool,
    #[serde(skip_serializing_if = "is_default")]
    pub replies: Replies,
    #[serde(skip_serializing_if = "is_default")]
    pub labels: Option<Box<Labels>>,
    #[serde(skip_serializing_if = "is_default")]
    pub tracking: Option<Box<Tracking>>,
    /// How many channels, patterns and shard channels it is subscribed to.
    #[serde(skip_serializing_if = "is_default")]
    pub subscriptions: [u32; 3],
    #[serde(skip_serializing_if = "is_default")]
    pub subscription_bytes: usize,
}

/// `CLIENT REPLY`
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Replies {
    #[default]
    On,
    Off,
    SkipNext,
}

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Labels {
    pub name: String,
    pub library: String,
    pub library_version: String,
}

/// `CLIENT TRACKING`
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Tracking {
    pub mode: TrackingMode,
    pub no_loop: bool,
    pub prefixes: Vec<ByteBuf>,
    /// `CLIENT CACHING` has turned the mode round for the next command.
    pub exception: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum TrackingMode {
    #[default]
    Reads,
    Broadcast,
    OptIn,
    OptOut,
}

impl Tracking {
    /// Whether the backend must remember the next command's keys.
    pub fn tracks_next_read(&self) -> bool {
        match self.mode {
            TrackingMode::Reads | TrackingMode::Broadcast => true,
            TrackingMode::OptIn => self.exception,
            TrackingMode::OptOut => !self.exception,
        }
    }

    /// Turns it on for a link. Reads that are not to be tracked simply take a shared link.
    pub fn command(&self, tenant_prefix: &[u8]) -> Vec<Vec<u8>> {
        let broadcast = self.mode == TrackingMode::Broadcast;
        let options =
            [broadcast.then_some("BCAST"), self.no_loop.then_some("NOLOOP")].into_iter().flatten();
        let words = ["CLIENT", "TRACKING", "ON"].into_iter().chain(options).map(Vec::from);
        let everything = (broadcast && self.prefixes.is_empty()).then_some(&[][..]);
        let prefixes = self.prefixes.iter().map(|prefix| prefix.as_slice()).chain(everything);
        words
            .chain(prefixes.flat_map(|prefix| [b"PREFIX".into(), [tenant_prefix, prefix].concat()]))
            .collect()
    }
}

impl Session {
    pub fn load(shell: &Shell, conn: ConnId) -> Result<Self, String> {
        match shell.record(conn) {
            [] => Ok(Self::default()),
            record => state::decode(record),
        }
    }

    pub fn save(&self, shell: &mut Shell, conn: ConnId) {
        shell.set_record(conn, &if is_default(self) { Vec::new() } else { state::encode(self) });
    }

    #[inline]
    pub fn is_subscribed(&self) -> bool {
        self.subscriptions != [0; 3]
    }
}
