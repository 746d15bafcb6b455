//! `keygen`

use anyhow::{Result, anyhow};
use respool_config::hex;
use serde_json::json;
use sha2::{Digest, Sha256};

use crate::exit::Exit;
use crate::output::{self, Format};

pub fn run(format: Format) -> Result<Exit> {
    let mut random = [0; 32];
    getrandom::fill(&mut random).map_err(|error| anyhow!("cannot get random bytes: {error}"))?;
    // Hexadecimal needs no quoting in a URL, a header or a shell.
    let password = hex(random);
    let sha256 = hex(Sha256::digest(&password));
    match format {
        Format::Json => output::print_json(&json!({ "password": password, "sha256": sha256 }))?,
        Format::Tables => output::print(&format!(
            "Give this to the tenant. It is stored nowhere:\n\n{password}\n\n\
             Put this under [tenants.NAME], and reload:\n\npassword = {{ sha256 = \"{sha256}\" }}\n"
        ))?,
    }
    Ok(Exit::Done)
}
