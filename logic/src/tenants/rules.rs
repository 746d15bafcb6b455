//! Which commands, keys and channels a tenant may use, in the terms of Redis's ACL.

use crate::commands::flags::{self, Flags};
use crate::commands::{self, Command};
use crate::glob;
use crate::protocol::request::Request;

/// Commands of servers newer than the built-in table. With these, the plugins' and those of
/// modules, which have a dot, any other name in a rule is a typing mistake, and might leave a
/// command open.
const NEWER: [&str; 22] = [
    "delex",
    "delifeq",
    "digest",
    "hexpire",
    "hexpireat",
    "hexpiretime",
    "hgetdel",
    "hgetex",
    "hpersist",
    "hpexpire",
    "hpexpireat",
    "hpexpiretime",
    "hpttl",
    "hsetex",
    "httl",
    "msetex",
    "vadd",
    "vrem",
    "vsetattr",
    "vsim",
    "xackdel",
    "xdelex",
];

enum Subject {
    All,
    Slow,
    Category(Flags),
    /// A command with all its subcommands, or `command|subcommand`.
    Name(String),
}

pub struct Rule {
    allows: bool,
    subject: Subject,
}

impl Rule {
    pub fn parse(text: &str, is_plugins: impl Fn(&str) -> bool) -> Result<Self, String> {
        let text = text.trim().to_ascii_lowercase();
        let text = match text.as_str() {
            "allcommands" => "+@all",
            "nocommands" => "-@all",
            other => other,
        };
        let Some((sign @ ("+" | "-"), name)) = text.split_at_checked(1) else {
            return Err(format!("the rule {text:?} must start with + or -"));
        };
        let is_known = || {
            let first_word = name.split('|').next().unwrap_or(name);
            name.contains('.')
                || NEWER.contains(&first_word)
                || commands::built_in().any(|command| command.name == name)
                || is_plugins(name)
        };
        let subject = match name.strip_prefix('@') {
            Some("all") => Subject::All,
            Some("slow") => Subject::Slow,
            Some(category) => Subject::Category(
                flags::category(category)
                    .ok_or_else(|| format!("there is no category @{category}"))?,
            ),
            None if is_known() => Subject::Name(name.into()),
            None => return Err(format!("there is no command {name:?}")),
        };
        Ok(Self { allows: sign == "+", subject })
    }

    #[inline]
    fn covers(&self, command: &Command, words: [&[u8]; 2]) -> bool {
        match &self.subject {
            Subject::All => true,
            Subject::Slow => !command.has(flags::FAST),
            Subject::Category(category) => command.has(*category),
            Subject::Name(name) if words[0].eq_ignore_ascii_case(name.as_bytes()) => true,
            Subject::Name(name) => {
                command.has(flags::SUBCOMMAND)
                    && name.split_once('|').is_some_and(|(first, second)| {
                        words[0].eq_ignore_ascii_case(first.as_bytes())
                            && words[1].eq_ignore_ascii_case(second.as_bytes())
                    })
            }
        }
    }
}

/// `None` allows every name.
pub type Patterns = Option<Vec<Vec<u8>>>;

pub struct Rules {
    /// The last one that covers a command decides. If none does, it is refused.
    pub commands: Vec<Rule>,
    pub keys: Patterns,
    pub channels: Patterns,
}

impl Rules {
    #[inline]
    pub fn allows(&self, command: &Command, request: &Request) -> bool {
        self.allows_words(command, [request.arg(0), request.arg(1)])
    }

    /// For a command of the built-in table.
    pub fn allows_by_name(&self, command: &Command) -> bool {
        let (first, second) = command.name.split_once('|').unwrap_or((command.name, ""));
        self.allows_words(command, [first.as_bytes(), second.as_bytes()])
    }

    #[inline]
    fn allows_words(&self, command: &Command, words: [&[u8]; 2]) -> bool {
        self.commands
            .iter()
            .rev()
            .find(|rule| rule.covers(command, words))
            .is_some_and(|rule| rule.allows)
    }

    pub fn has_patterns(&self) -> bool {
        self.keys.is_some() || self.channels.is_some()
    }

    #[inline]
    pub fn allows_key(&self, key: &[u8]) -> bool {
        self.keys.as_ref().is_none_or(|patterns| patterns.iter().any(|it| glob::matches(it, key)))
    }

    /// As in Redis, a pattern to subscribe to must be one of the allowed ones, letter for letter.
    pub fn allows_channel(&self, name: &[u8], is_pattern: bool) -> bool {
        let fits = |allowed: &Vec<u8>| {
            if is_pattern { allowed == name } else { glob::matches(allowed, name) }
        };
        self.channels.as_ref().is_none_or(|patterns| patterns.iter().any(fits))
    }
}
