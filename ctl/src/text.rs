//! Other people's bytes, made safe to show.

use std::fmt::Write;

/// The text itself, with `\xNN` for each byte that is not UTF-8 or could steer a terminal.
pub fn printable(bytes: impl AsRef<[u8]>) -> String {
    let mut text = String::new();
    let escape = |text: &mut String, bytes: &[u8]| {
        for byte in bytes {
            let _ = write!(text, "\\x{byte:02x}");
        }
    };
    for chunk in bytes.as_ref().utf8_chunks() {
        for c in chunk.valid().chars() {
            if steers(c) {
                escape(&mut text, c.encode_utf8(&mut [0; 4]).as_bytes());
            } else {
                text.push(c);
            }
        }
        escape(&mut text, chunk.invalid());
    }
    text
}

/// Control characters, line separators, and the marks that reorder a line.
pub fn steers(c: char) -> bool {
    c.is_control()
        || matches!(c, '\u{61c}' | '\u{200e}' | '\u{200f}' | '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_what_could_steer_a_terminal_is_escaped() {
        assert_eq!(printable("naïve 键 <b>"), "naïve 键 <b>");
        assert_eq!(printable(b"\x1b[2J\r\n\x7f\xff"), r"\x1b[2J\x0d\x0a\x7f\xff");
        assert_eq!(printable("\u{9b}\u{202e}"), r"\xc2\x9b\xe2\x80\xae");
    }
}
