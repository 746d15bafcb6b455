//! Inline commands: words on a line, as typed into telnet, with Redis's quoting.

use super::encode::Encode;
use super::request::ProtocolError;

pub fn to_array(line: &[u8]) -> Result<Vec<u8>, ProtocolError> {
    let mut words = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_space(byte)) {
        rest = &rest[start..];
        words.push(take_word(&mut rest).ok_or(ProtocolError::UnbalancedQuotes)?);
    }
    let mut array = Vec::new();
    array.command(&words);
    Ok(array)
}

fn is_space(byte: u8) -> bool {
    byte.is_ascii_whitespace() || byte == 0x0b
}

/// Returns `None` if a quote is not closed, or is not followed by a space.
fn take_word(rest: &mut &[u8]) -> Option<Vec<u8>> {
    let mut word = Vec::new();
    let quote = loop {
        match rest.split_off_first() {
            None | Some(b' ' | b'\t' | b'\r') => return Some(word),
            Some(&quote @ (b'"' | b'\'')) => break quote,
            Some(&byte) => word.push(byte),
        }
    };
    loop {
        let (byte, width) = match (quote, *rest) {
            (_, []) => return None,
            (b'"', [b'\\', b'x', high, low, ..]) if let Some(byte) = hex(*high, *low) => (byte, 4),
            (b'"', [b'\\', letter, ..]) => (unescape(*letter), 2),
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [first, after @ ..]) if *first == quote => {
                *rest = after;
                return after.first().is_none_or(|&next| is_space(next)).then_some(word);
            }
            (_, [first, ..]) => (*first, 1),
        };
        word.push(byte);
        *rest = &rest[width..];
    }
}

fn hex(high: u8, low: u8) -> Option<u8> {
    Some((char::from(high).to_digit(16)? * 16 + char::from(low).to_digit(16)?) as u8)
}

fn unescape(letter: u8) -> u8 {
    match letter {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
