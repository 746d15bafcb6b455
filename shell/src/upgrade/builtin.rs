//! The copy of the logic that is linked into the binary. No other file of the shell names it.

use anyhow::Result;
use respool_abi::Library;

#[cfg(feature = "builtin-logic")]
pub fn library() -> Result<Library> {
    let entry = respool_abi::Entry::for_logic::<respool_logic_core::Proxy>();
    Library::from_entry(&entry).map_err(anyhow::Error::msg)
}

#[cfg(not(feature = "builtin-logic"))]
pub fn library() -> Result<Library> {
    anyhow::bail!("no logic library was found, and this build has none inside; use --logic PATH")
}
