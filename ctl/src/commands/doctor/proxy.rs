//! What a proxy says about itself.

use serde_json::Value as Json;

use super::finding::{Findings, Level};
use crate::commands::status;
use crate::config_file::ConfigFile;
use crate::output::Kind::Text;
use crate::proxies::Answer;

const DEFAULT_CLIENTS: u64 = 65_536;

pub fn check(answer: &Answer<Json>, config: &ConfigFile) -> Findings {
    let mut findings = Findings::about(format!("proxy {}", answer.proxy));
    let status = match &answer.result {
        Ok(status) => status,
        Err(error) => {
            let advice = "Without a proxy, only the servers listed in --config are checked.";
            findings.add("connection", Level::Warning, error, advice);
            return findings;
        }
    };
    let number = |name: &str| status[name].as_u64().unwrap_or(0);

    let (room, wanted) =
        (number("max_connections"), config.limits.clients.unwrap_or(DEFAULT_CLIENTS));
    findings.expect(
        "file_limit",
        room >= wanted,
        format!("the file limit leaves room for {room} connections; limits.clients is {wanted}"),
        "Raise the hard limit (LimitNOFILE in the unit, or ulimit -Hn), and restart the proxy.",
    );
    let (clients, limit) = (number("connections"), room.min(wanted));
    findings.expect(
        "clients",
        clients <= limit - limit / 10,
        format!("{clients} of {limit} are connected"),
        "New clients will soon be refused. Raise limits.clients, or add a proxy.",
    );
    let panics = number("logic_panics");
    findings.expect("panics", panics == 0, format!("{panics} since the start"), "See the log.");
    check_code(status, &mut findings);

    let outages = status::outages(status);
    if outages.is_empty() {
        findings.add("backends", Level::Ok, "none is down", "");
    }
    outages.iter().for_each(|outage| findings.add("backends", Level::Warning, outage, ""));
    findings
}

fn check_code(status: &Json, findings: &mut Findings) {
    let [logic, shell] = ["logic_version", "shell_version"].map(|name| Text.show(&status[name]));
    if status::differs_from_config(status) {
        let advice = "Upgrade to the configured file, or put the running library in its place.";
        findings.add("logic", Level::Warning, status::DIFFERS, advice);
    } else {
        let level = if logic == shell { Level::Ok } else { Level::Note };
        let advice = "They work together. The shell changes only with a restart.";
        findings.add("logic", level, format!("logic {logic} runs in shell {shell}"), advice);
    }
}
