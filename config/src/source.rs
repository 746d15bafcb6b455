//! Parsing, and errors with file, line and a suggestion. An error never quotes the file's lines,
//! since they may hold secrets.

use std::fmt::Display;
use std::ops::Range;

use serde::de::DeserializeOwned;

/// The text of a config file and its name.
#[derive(Clone, Copy)]
pub struct Source<'a> {
    pub origin: &'a str,
    pub text: &'a str,
}

impl Source<'_> {
    pub fn parse<T: DeserializeOwned>(&self) -> Result<T, String> {
        toml::from_str(self.text).map_err(|error| self.describe(&error))
    }

    pub fn describe(&self, error: &toml::de::Error) -> String {
        let message = explain(error.message());
        match error.span() {
            Some(span) => self.error_at(span, message),
            None => format!("{}: {message}", self.origin),
        }
    }

    /// `FILE:LINE: message`
    pub fn error_at(&self, span: Range<usize>, message: impl Display) -> String {
        let line = 1 + self.text.bytes().take(span.start).filter(|&byte| byte == b'\n').count();
        format!("{}:{line}: {message}", self.origin)
    }
}

/// Rewords serde's messages for someone who is editing a file.
pub fn explain(message: &str) -> String {
    if let Some(rest) = message.strip_prefix("invalid type: ") {
        // What follows the type's name is the value, which may be a misplaced password.
        let found = rest.split(['`', '"', ',']).next().unwrap_or_default().trim();
        let expected = rest.rsplit_once(", expected ").map_or("another type", |(_, tail)| tail);
        let expected = if expected.starts_with("struct ") { "a table" } else { expected };
        return format!("expected {expected}, found {found}").replace("sequence", "list");
    }
    let kind = match message {
        _ if message.starts_with("unknown field `") => "key",
        _ if message.starts_with("unknown variant `") => "value",
        _ => return message.trim_end().replace("missing field", "missing key"),
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let given = quoted.next().unwrap_or_default();
    let known: Vec<&str> = quoted.collect();
    let likeness = |name: &&str| strsim::jaro_winkler(&given.trim().to_lowercase(), name);
    let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b)));
    match nearest.filter(|name| likeness(name) > 0.8) {
        Some(name) => format!("unknown {kind} `{given}`; did you mean `{name}`?"),
        None => format!("unknown {kind} `{given}`; expected one of: {}", known.join(", ")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[derive(Debug, serde::Deserialize)]
    #[serde(deny_unknown_fields)]
    struct File {
        #[serde(rename = "workers")]
        _workers: Option<u32>,
    }

    fn error(text: &str) -> String {
        Source { origin: "a.toml", text }.parse::<File>().unwrap_err()
    }

    #[test]
    fn an_unknown_key_gets_its_line_and_a_suggestion() {
        assert_eq!(
            error("\nwokers = 1"),
            "a.toml:2: unknown key `wokers`; did you mean `workers`?"
        );
        assert_eq!(error("zzz = 1"), "a.toml:1: unknown key `zzz`; expected one of: workers");
    }

    #[test]
    fn a_misplaced_value_is_not_quoted() {
        assert_eq!(error("workers = 'hunter2'"), "a.toml:1: expected u32, found string");
        assert!(!error("workers = hunter2").contains("hunter2"));
    }
}
