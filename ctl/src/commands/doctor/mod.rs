//! `doctor`: checks this machine, the proxy and its backends. It changes nothing.

mod backend;
mod finding;
mod machine;
mod proxy;

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::Result;

use self::finding::{Findings, Level};
use super::status;
use crate::config_file::ConfigFile;
use crate::exit::Exit;
use crate::output::{self, Format};
use crate::proxies::{Answer, Proxies, side_by_side};
use crate::targets::Flags;

pub async fn run(flags: &Flags, format: Format) -> Result<Exit> {
    let config = flags.config()?.unwrap_or_default();
    let answers = Proxies::named_by(flags)?.ask(status::fetch).await?;
    let servers = servers(&answers, &config);

    let bar = output::progress(servers.len(), "Checking backends");
    let mut has_backend = false;
    let checks = servers.iter().map(|(address, pool)| {
        let backend = config.backend(pool, address, flags.timeout);
        has_backend |= backend.as_ref().is_ok_and(|backend| backend.target.address.is_local());
        let (findings, bar) = (Findings::about(format!("backend {address}")), bar.clone());
        async move {
            let findings = backend::check(backend, findings).await;
            bar.inc(1);
            findings
        }
    });
    let backends = side_by_side(checks).await;
    drop(bar);

    let mut all = vec![machine::check(Path::new("/"), has_backend)];
    all.extend(answers.iter().map(|answer| proxy::check(answer, &config)));
    all.extend(backends);
    match format {
        Format::Json => output::print_json(&finding::to_json(&all))?,
        Format::Tables => output::print(&finding::for_people(&all))?,
    }
    let found = all.iter().any(|findings| findings.count(Level::Warning) > 0);
    let failures = answers.iter().filter_map(|answer| answer.result.as_ref().err());
    Ok(failures.map(Exit::from).fold(if found { Exit::Attention } else { Exit::Done }, Exit::max))
}

/// Each backend with its pool: those that the proxies use, or if none answers, those in the file.
fn servers(answers: &[Answer<serde_json::Value>], config: &ConfigFile) -> BTreeMap<String, String> {
    let statuses: Vec<_> = answers.iter().filter_map(|it| it.result.as_ref().ok()).collect();
    if statuses.is_empty() {
        return config.servers().into_iter().map(|(pool, address)| (address, pool)).collect();
    }
    let nodes = statuses.into_iter().flat_map(status::nodes_in);
    let servers = nodes.filter(|node| node["role"] != "sentinel");
    servers
        .filter_map(|node| Some((node["address"].as_str()?.into(), node["pool"].as_str()?.into())))
        .collect()
}
