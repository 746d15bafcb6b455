//! Glob patterns, as in KEYS and PSUBSCRIBE.

/// Takes time proportional to the two lengths multiplied, whatever the pattern.
pub fn matches(pattern: &[u8], text: &[u8]) -> bool {
    let (mut in_pattern, mut in_text) = (0, 0);
    // Where to go on if the last `*` has to take one more byte.
    let mut fallback = None;
    while in_text < text.len() {
        if pattern.get(in_pattern) == Some(&b'*') {
            in_pattern += 1;
            if in_pattern == pattern.len() {
                return true;
            }
            fallback = Some((in_pattern, in_text + 1));
        } else if let Some(width) = match_one(&pattern[in_pattern..], text[in_text]) {
            (in_pattern, in_text) = (in_pattern + width, in_text + 1);
        } else if let Some((after_star, next)) = fallback {
            (in_pattern, in_text, fallback) = (after_star, next, Some((after_star, next + 1)));
        } else {
            return false;
        }
    }
    pattern[in_pattern..].iter().all(|&byte| byte == b'*')
}

/// The width of the pattern's first element, if that matches `byte`.
fn match_one(pattern: &[u8], byte: u8) -> Option<usize> {
    let mut class = match pattern {
        [] => return None,
        [b'?', ..] => return Some(1),
        [b'\\', escaped, ..] => return (*escaped == byte).then_some(2),
        [b'[', class @ ..] => class,
        [literal, ..] => return (*literal == byte).then_some(1),
    };
    let negated = class.first() == Some(&b'^');
    class = &class[usize::from(negated)..];
    let mut found = false;
    let rest = loop {
        let (low, high, rest) = match class {
            [] => break class,
            [b'\\', one, rest @ ..] => (one, one, rest),
            [b']', rest @ ..] => break rest,
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [one, rest @ ..] => (one, one, rest),
        };
        found |= (*low..=*high).contains(&byte);
        class = rest;
    };
    (found != negated).then_some(pattern.len() - rest.len())
}

#[cfg(test)]
mod tests {
    #[test]
    fn patterns() {
        for (pattern, yes, no) in [
            ("h?llo*", "hello world", "hllo"),
            ("*a*b", "xxabab", "xxaba"),
            ("h[^e]llo", "hallo", "hello"),
            ("h[c-a]llo", "hbllo", "hdllo"),
            ("a\\*[\\]]", "a*]", "ab]"),
            ("[ab", "a", "ab"),
        ] {
            assert!(super::matches(pattern.as_bytes(), yes.as_bytes()), "{pattern} {yes}");
            assert!(!super::matches(pattern.as_bytes(), no.as_bytes()), "{pattern} {no}");
        }
        assert!(!super::matches("a*".repeat(200).as_bytes(), &[b'a'; 199]));
    }
}
