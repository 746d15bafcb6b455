//! What `respoolctl` must do exactly as the proxy does, to move slots.

use crate::backends::placement::Placement;

pub fn slot_of(key: &[u8], is_codis: bool) -> u16 {
    if is_codis { Placement::Codis } else { Placement::Cluster }.slot_of(key)
}

/// In its normal form.
pub fn backend_address(text: &str) -> Result<String, &'static str> {
    crate::config::address::parse(text, true)
}
