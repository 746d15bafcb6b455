//! A config and its changes, without the passwords.

use std::ops::Range;
use std::time::Duration;

use similar::{ChangeTag, TextDiff};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::text::printable;

const HIDDEN: &str = "(hidden)";
/// Plugins and later versions have keys of their own, so it goes by the name.
const SECRET_WORDS: [&str; 6] = ["passw", "secret", "token", "credential", "api_key", "apikey"];
const CONTEXT_LINES: usize = 3;
const DIFF_WITHIN: Duration = Duration::from_secs(2);

fn names_a_secret(text: &str) -> bool {
    let text = text.to_ascii_lowercase();
    SECRET_WORDS.iter().any(|word| text.contains(word))
}

/// Every line keeps its number. The result is not TOML, so that it cannot be applied by mistake.
pub fn mask(text: &str) -> String {
    let Ok(root) = DeTable::parse(text) else {
        return format!("{HIDDEN}\n").repeat(text.lines().count());
    };
    let mut spans = Vec::new();
    for (section, value) in root.get_ref() {
        let has_names = ["pools", "tenants", "plugins"].contains(&section.get_ref().as_ref());
        match value.get_ref() {
            DeValue::Table(named) if has_names => {
                named.values().for_each(|it| find(it, false, &mut spans))
            }
            _ => find(value, names_a_secret(section.get_ref()), &mut spans),
        }
    }
    spans.sort_by_key(|span| span.start);
    let (mut masked, mut done) = (String::new(), 0);
    for span in spans {
        masked.extend([&text[done..span.start], HIDDEN]);
        masked.extend(text[span.clone()].matches('\n'));
        done = span.end;
    }
    mask_comments(&(masked + &text[done..]))
}

/// The parser has bounded the depth.
fn find(value: &Spanned<DeValue>, is_secret: bool, spans: &mut Vec<Range<usize>>) {
    match value.get_ref() {
        DeValue::Array(items) => items.iter().for_each(|item| find(item, is_secret, spans)),
        DeValue::Table(table) => {
            for (key, value) in table {
                let key = key.get_ref().as_ref();
                let is_reference = ["file", "env"].contains(&key);
                find(value, !is_reference && (is_secret || names_a_secret(key)), spans);
            }
        }
        _ if is_secret => spans.push(value.span()),
        _ => {}
    }
}

/// An old password is often left in a comment, in any form. So a comment goes whole if its line
/// speaks of a secret, and so do the comment lines after it.
fn mask_comments(text: &str) -> String {
    let (mut masked, mut is_secret, mut open_lists) = (String::new(), false, 0usize);
    for line in text.split_inclusive('\n') {
        let has_login = line.split_once("://").is_some_and(|(_, rest)| rest.contains('@'));
        let goes_on = open_lists > 0 || line.trim_start().starts_with('#');
        is_secret =
            (is_secret && goes_on) || has_login || names_a_secret(line) || line.contains(HIDDEN);
        if is_secret {
            let [opened, closed] = ['[', ']'].map(|sign| line.matches(sign).count());
            open_lists = (open_lists + opened).saturating_sub(closed);
        }
        match line.split_once('#').filter(|_| is_secret) {
            Some((code, _)) => {
                masked.extend([code, "# ", HIDDEN, if line.ends_with('\n') { "\n" } else { "" }])
            }
            None => masked += line,
        }
    }
    masked
}

/// The real lines are compared, so a password that changes shows as a changed line.
pub fn difference(old: &str, new: &str, show_secrets: bool) -> String {
    let shown = [old, new].map(|text| if show_secrets { text.into() } else { mask(text) });
    let [old_lines, new_lines] = shown.each_ref().map(|text| Vec::from_iter(text.lines()));
    let [old, new] = [old, new].map(|text| Vec::from_iter(text.lines()));
    let diff = TextDiff::configure().timeout(DIFF_WITHIN).diff_slices(&old, &new);
    let mut text = String::new();
    for hunk in diff.unified_diff().context_radius(CONTEXT_LINES).iter_hunks() {
        text += &format!("{}\n", hunk.header());
        for change in hunk.iter_changes() {
            let line = match change.tag() {
                ChangeTag::Delete => change.old_index().and_then(|at| old_lines.get(at)),
                _ => change.new_index().and_then(|at| new_lines.get(at)),
            };
            text += &format!("{}{}\n", change.tag(), line.unwrap_or(&""));
        }
    }
    text
}

/// Lines and tabs stay as they are.
pub fn fit_to_print(text: &str) -> String {
    let line = |line: &str| line.split('\t').map(printable).collect::<Vec<_>>().join("\t");
    text.split('\n').map(line).collect::<Vec<_>>().join("\n")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_a_password_is_hidden_and_nothing_else() {
        let text = "admin.password = '''\nhunter1'''\n# password = 'hunter2'\n\
                    [tenants.secret-service]\npool = 'main'\n\
                    password = ['hunter3', { sha256 = 'hunter4' }, { file = 'kept' }]\n\
                    scripts = { username = 'kept', \"pass\\u0077ord\" = 'hunter5' }\n";
        let masked = mask(text);
        assert!(!masked.contains("hunter"), "{masked}");
        assert!(masked.contains("'main'") && masked.matches("'kept'").count() == 2, "{masked}");
        assert_eq!(masked.lines().count(), text.lines().count());
        assert!(!mask("password = hunter").contains("hunter"));
    }

    #[test]
    fn comments_about_a_password_are_hidden() {
        let text = "password = 'hunter1' # was 'hunter2'\na = 1 # kept\n# old password: hunter3\nb = 1\n\
                    # redis://u:hunter4@h\nc = 1\n# password = [\n# 'hunter5',\n\n# 'hunter6']\n\n# kept\n\
                    token = [\n# 'hunter7',\n'hunter8']\n";
        let masked = mask(text);
        assert!(!masked.contains("hunter") && masked.matches("# kept").count() == 2, "{masked}");
        assert_eq!(masked.lines().count(), text.lines().count());
    }

    #[test]
    fn a_changed_password_is_a_changed_line() {
        let shown = difference("password = 'a'\n", "password = 'b'\n", false);
        assert_eq!(shown, "@@ -1 +1 @@\n-password = (hidden)\n+password = (hidden)\n");
    }
}
