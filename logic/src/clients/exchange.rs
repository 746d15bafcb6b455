//! An HTTP request, from its first byte to its response.

use respool_abi::BufferId;
use serde::{Deserialize, Serialize};

use crate::state::is_default;

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Exchange {
    pub stage: Stage,
    pub started_us: u64,
    #[serde(skip_serializing_if = "is_default")]
    pub manner: Manner,
    #[serde(skip_serializing_if = "is_default")]
    pub route: Route,
    /// The path and query, until the body is whole.
    #[serde(skip_serializing_if = "is_default")]
    pub target: BufferId,
    /// The body so far, and later the commands that it stood for, in RESP.
    #[serde(skip_serializing_if = "is_default")]
    pub content: BufferId,
}

#[derive(Clone, Copy, Serialize, Deserialize)]
pub enum Stage {
    /// The head stays in the shell's input. It does not end in the first `scanned` bytes.
    Head {
        scanned: usize,
    },
    Body(Framing),
    /// `next` is where in `content` the first command starts that has yet to be taken in.
    Commands {
        next: usize,
    },
}

impl Default for Stage {
    fn default() -> Self {
        Self::Head { scanned: 0 }
    }
}

/// What comes next in a body.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Framing {
    /// This many bytes, and then its end.
    Rest(usize),
    ChunkSize,
    /// This many bytes, and then a line end.
    Chunk(usize),
    /// This many bytes of trailers have been passed over.
    Trailers(usize),
}

/// How the response is to be written.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Manner {
    #[serde(skip_serializing_if = "is_default")]
    pub format: Format,
    /// The connection ends with it.
    #[serde(skip_serializing_if = "is_default")]
    pub last: bool,
    /// HTTP/1.0, in which a connection stays open only if both sides say so.
    #[serde(skip_serializing_if = "is_default")]
    pub old: bool,
    /// The method is HEAD.
    #[serde(skip_serializing_if = "is_default")]
    pub bodiless: bool,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Format {
    #[default]
    Json,
    /// JSON whose strings are in base64.
    Base64,
    Resp2,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Route {
    /// `/`, with the command in the body.
    #[default]
    Root,
    /// `/COMMAND/ARGUMENT/...`
    Path,
    Pipeline,
    Transaction,
}
