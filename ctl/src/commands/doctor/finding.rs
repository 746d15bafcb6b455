//! What the checks found.

use console::style;
use serde::Serialize;
use serde_json::{Value as Json, json};

use crate::text::printable;

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Level {
    Ok,
    /// Worth knowing, but no reason to act here.
    Note,
    Warning,
    /// The check could not be made.
    Unknown,
}

struct Finding {
    /// Scripts match on it.
    check: &'static str,
    level: Level,
    found: String,
    advice: Option<String>,
}

/// All findings about one machine, proxy or backend.
pub struct Findings {
    subject: String,
    list: Vec<Finding>,
}

impl Findings {
    pub fn about(subject: impl Into<String>) -> Self {
        Self { subject: subject.into(), list: Vec::new() }
    }

    /// The advice is dropped if all is well.
    pub fn add(&mut self, check: &'static str, level: Level, found: impl ToString, advice: &str) {
        let advice = (level != Level::Ok && !advice.is_empty()).then(|| advice.into());
        self.list.push(Finding { check, level, found: found.to_string(), advice });
    }

    pub fn expect(&mut self, check: &'static str, good: bool, found: impl ToString, advice: &str) {
        self.add(check, if good { Level::Ok } else { Level::Warning }, found, advice);
    }

    pub fn count(&self, level: Level) -> usize {
        self.list.iter().filter(|finding| finding.level == level).count()
    }

    #[cfg(test)]
    pub fn levels(&self) -> Vec<Level> {
        self.list.iter().map(|finding| finding.level).collect()
    }
}

pub fn to_json(all: &[Findings]) -> Json {
    let mut rows = Vec::new();
    for Findings { subject, list } in all {
        rows.extend(list.iter().map(|Finding { check, level, found, advice }| {
            json!({ "subject": subject, "check": check, "level": level, "found": found, "advice": advice })
        }));
    }
    rows.into()
}

pub fn for_people(all: &[Findings]) -> String {
    let mut text = String::new();
    for findings in all {
        text += &format!("{}\n", style(printable(&findings.subject)).bold());
        for Finding { check, level, found, advice } in &findings.list {
            let level = match level {
                Level::Ok => style("ok").green(),
                Level::Note => style("note").cyan(),
                Level::Warning => style("WARNING").red(),
                Level::Unknown => style("unknown").yellow(),
            };
            text += &format!("  {level:7}  {check:12}  {}\n", printable(found));
            text.extend(advice.iter().map(|advice| format!("{:25}{}\n", "", printable(advice))));
        }
        text += "\n";
    }
    let count = |level| all.iter().map(|findings| findings.count(level)).sum::<usize>();
    let (warnings, unknown) = (count(Level::Warning), count(Level::Unknown));
    text + &format!("Passed: {}. Warnings: {warnings}. Not checked: {unknown}.\n", count(Level::Ok))
}
