//! Writes RESP.

pub const OK: &[u8] = b"+OK\r\n";

/// Appends values to a buffer. Those that differ between RESP2 and RESP3 take `resp3`.
pub trait Encode {
    fn header(&mut self, kind: u8, number: impl itoa::Integer) -> &mut Self;
    fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self;
    /// Line breaks become spaces, so that text from a client cannot forge a second reply.
    fn error(&mut self, text: impl AsRef<[u8]>) -> &mut Self;
    fn null(&mut self, resp3: bool) -> &mut Self;
    /// Text for people: a verbatim string in RESP3.
    fn verbatim(&mut self, text: impl AsRef<[u8]>, resp3: bool) -> &mut Self;

    fn integer(&mut self, number: impl itoa::Integer) -> &mut Self {
        self.header(b':', number)
    }

    fn array(&mut self, items: usize) -> &mut Self {
        self.header(b'*', items)
    }

    fn map(&mut self, pairs: usize, resp3: bool) -> &mut Self {
        if resp3 { self.header(b'%', pairs) } else { self.array(pairs * 2) }
    }

    /// An array of bulk strings.
    fn command(&mut self, words: &[impl AsRef<[u8]>]) -> &mut Self {
        words.iter().fold(self.array(words.len()), |out, word| out.bulk(word))
    }
}

impl Encode for Vec<u8> {
    #[inline]
    fn header(&mut self, kind: u8, number: impl itoa::Integer) -> &mut Self {
        self.push(kind);
        self.extend_from_slice(itoa::Buffer::new().format(number).as_bytes());
        self.extend_from_slice(b"\r\n");
        self
    }

    #[inline]
    fn bulk(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        let bytes = bytes.as_ref();
        self.header(b'$', bytes.len()).extend_from_slice(bytes);
        self.extend_from_slice(b"\r\n");
        self
    }

    fn error(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        let flatten = |&byte| if matches!(byte, b'\r' | b'\n') { b' ' } else { byte };
        self.push(b'-');
        self.extend(text.as_ref().iter().map(flatten));
        self.extend_from_slice(b"\r\n");
        self
    }

    fn null(&mut self, resp3: bool) -> &mut Self {
        self.extend_from_slice(if resp3 { b"_\r\n" } else { b"$-1\r\n" });
        self
    }

    fn verbatim(&mut self, text: impl AsRef<[u8]>, resp3: bool) -> &mut Self {
        let text = text.as_ref();
        if !resp3 {
            return self.bulk(text);
        }
        self.header(b'=', text.len() + 4).extend([b"txt:", text, b"\r\n"].into_iter().flatten());
        self
    }
}

/// A new buffer with what `write` puts into it.
pub fn encoded(write: impl FnOnce(&mut Vec<u8>) -> &mut Vec<u8>) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}
