//! A reply as a tree. It shares no code with the proxy's scanner, which it is there to check.

use std::fmt;
use std::io::{self, BufRead};

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub enum Value {
    /// A value on one line, with its type byte: `+`, `-`, `:`, `_`, `,`, `#` or `(`.
    Line(u8, Vec<u8>),
    /// `$`, `=` or `!`
    Blob(u8, Vec<u8>),
    /// `*`, `~`, `>`, or `%` with keys and values in turn.
    List(u8, Vec<Value>),
    /// RESP2's `$-1` or `*-1`
    Nil(u8),
}

impl Value {
    pub fn read(input: &mut impl BufRead) -> io::Result<Self> {
        let mut line = Vec::new();
        input.read_until(b'\n', &mut line)?;
        let Some([kind, rest @ ..]) = line.strip_suffix(b"\r\n") else {
            return Err(io::ErrorKind::UnexpectedEof.into());
        };
        if b"+-:_,#(".contains(kind) {
            return Ok(Self::Line(*kind, rest.to_vec()));
        }
        let count = str::from_utf8(rest).ok().and_then(|text| text.parse::<i64>().ok());
        match (kind, count) {
            (b'$' | b'*', Some(-1)) => Ok(Self::Nil(*kind)),
            (b'$' | b'=' | b'!', Some(length)) => {
                let mut bytes = vec![0; length as usize + 2];
                input.read_exact(&mut bytes)?;
                assert_eq!(bytes.split_off(length as usize), b"\r\n");
                Ok(Self::Blob(*kind, bytes))
            }
            (b'*' | b'~' | b'>' | b'%', Some(count)) => {
                let count = if *kind == b'%' { count * 2 } else { count };
                Ok(Self::List(
                    *kind,
                    (0..count).map(|_| Self::read(input)).collect::<Result<_, _>>()?,
                ))
            }
            _ => panic!("not RESP: {}", line.escape_ascii()),
        }
    }

    pub fn is_error(&self) -> bool {
        matches!(self, Self::Line(b'-', _))
    }

    pub fn is_nil(&self) -> bool {
        matches!(self, Self::Nil(_) | Self::Line(b'_', _))
    }

    #[track_caller]
    pub fn bytes(&self) -> &[u8] {
        match self {
            Self::Blob(b'=', bytes) => &bytes[4..],
            Self::Line(b'+', bytes) | Self::Blob(_, bytes) => bytes,
            other => panic!("expected a string, got {other}"),
        }
    }

    #[track_caller]
    pub fn text(&self) -> &str {
        str::from_utf8(self.bytes()).unwrap()
    }

    #[track_caller]
    pub fn integer(&self) -> i64 {
        match self {
            Self::Line(b':', digits) => str::from_utf8(digits).unwrap().parse().unwrap(),
            other => panic!("expected an integer, got {other}"),
        }
    }

    #[track_caller]
    pub fn items(&self) -> &[Value] {
        match self {
            Self::List(_, items) => items,
            other => panic!("expected a list, got {other}"),
        }
    }

    /// From a map, or a list of names and values.
    pub fn get(&self, name: &str) -> Option<&Value> {
        self.items().chunks(2).find(|pair| pair[0] == name).map(|pair| &pair[1])
    }

    /// From the text of INFO.
    #[track_caller]
    pub fn info_field(&self, name: &str) -> &str {
        let field = self.text().lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':'));
        field.unwrap_or_else(|| panic!("no {name} in {self}"))
    }

    /// Asserts that this is an error, and that it has each of the words.
    #[track_caller]
    pub fn assert_error(&self, words: &[&str]) {
        let text = self.to_string();
        assert!(
            self.is_error() && words.iter().all(|it| text.contains(it)),
            "expected an error with {words:?}, got {text}"
        );
    }
}

impl std::ops::Index<&str> for Value {
    type Output = Value;

    #[track_caller]
    fn index(&self, name: &str) -> &Value {
        self.get(name).unwrap_or_else(|| panic!("no {name} in {self}"))
    }
}

/// For assertions that read well: `OK`, `-ERR ...`, `12`, `nil`, `[a, nil, [1]]`.
impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            _ if self.is_nil() => f.write_str("nil"),
            Self::Line(b'-', text) => write!(f, "-{}", String::from_utf8_lossy(text)),
            Self::Line(_, text) | Self::Blob(_, text) => {
                f.write_str(&String::from_utf8_lossy(text))
            }
            _ => write!(
                f,
                "[{}]",
                self.items().iter().map(Self::to_string).collect::<Vec<_>>().join(", ")
            ),
        }
    }
}

/// With the types.
impl fmt::Debug for Value {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::Line(kind, text) | Self::Blob(kind, text) => {
                write!(f, "{}{}", char::from(*kind), text.escape_ascii())
            }
            Self::List(kind, items) => write!(f, "{}{items:?}", char::from(*kind)),
            Self::Nil(kind) => write!(f, "{}-1", char::from(*kind)),
        }
    }
}

impl PartialEq<&str> for Value {
    fn eq(&self, shown: &&str) -> bool {
        self.to_string().as_str() == *shown
    }
}
