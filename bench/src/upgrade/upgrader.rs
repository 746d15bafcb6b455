//! Upgrades to libraries that the proxy has never seen.

use std::collections::HashSet;
use std::fs;
use std::time::Instant;

use anyhow::{Result, ensure};
use respool_tests::{Client, Proxy, artifacts};

use crate::report::milliseconds;

pub struct Upgrader<'a> {
    proxy: &'a Proxy,
    admin: Client,
    library: Vec<u8>,
    hashes: HashSet<String>,
}

pub struct Timing {
    pub pause_us: f64,
    pub whole_ms: f64,
}

impl<'a> Upgrader<'a> {
    pub fn new(proxy: &'a Proxy) -> Result<Self> {
        let library = fs::read(artifacts::logic())?;
        Ok(Self { proxy, admin: proxy.client(), library, hashes: HashSet::new() })
    }

    pub fn upgrade(&mut self) -> Result<Timing> {
        // The loader ignores a trailing byte, but the new hash rules out reusing a loaded copy.
        self.library.push(0);
        let path = self.proxy.install("next.so", &self.library);
        let start = Instant::now();
        let reply = self.admin.call(&["UPGRADE", &path]);
        let whole_ms = milliseconds(start.elapsed());
        ensure!(!reply.is_error(), "UPGRADE gave {reply}");
        ensure!(self.hashes.insert(reply["sha256"].text().into()), "a hash was repeated: {reply}");
        fs::remove_file(path)?;
        Ok(Timing { pause_us: reply["pause_us"].integer() as f64, whole_ms })
    }
}
