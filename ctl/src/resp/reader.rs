//! Reads one RESP2 or RESP3 reply, within bounds.

use std::io::{Error, ErrorKind, Result};

use tokio::io::{AsyncBufRead, AsyncBufReadExt, AsyncReadExt};

use super::Value;

const MAX_REPLY_BYTES: usize = 256 << 20;
const MAX_LINE_BYTES: u64 = 1 << 20;
const MAX_DEPTH: usize = 32;

pub async fn read(input: &mut (impl AsyncBufRead + Unpin + Send)) -> Result<Value> {
    Reader { input, room: MAX_REPLY_BYTES }.value(0).await
}

struct Reader<'a, R> {
    input: &'a mut R,
    room: usize,
}

impl<R: AsyncBufRead + Unpin + Send> Reader<'_, R> {
    async fn value(&mut self, depth: usize) -> Result<Value> {
        if depth > MAX_DEPTH {
            return Err(invalid("the reply nests too deeply"));
        }
        let line = self.line().await?;
        let (&kind, rest) = line.split_first().ok_or_else(not_resp)?;
        Ok(match kind {
            b'+' | b'(' => Value::Bytes(rest.into()),
            b'-' => Value::Error(rest.into()),
            b':' => Value::Int(number(rest)?),
            b',' => Value::Double(number(rest)?),
            b'#' => Value::Bool(rest == b"t"),
            b'_' => Value::Null,
            b'$' | b'*' if rest == b"-1" => Value::Null,
            b'$' => Value::Bytes(self.bulk(number(rest)?).await?),
            b'!' => Value::Error(self.bulk(number(rest)?).await?),
            // A verbatim string starts with its format, as in `txt:`.
            b'=' => {
                Value::Bytes(self.bulk(number(rest)?).await?.get(4..).ok_or_else(not_resp)?.into())
            }
            b'*' | b'~' => {
                let mut items = Vec::new();
                for _ in 0..number::<usize>(rest)? {
                    items.push(Box::pin(self.value(depth + 1)).await?);
                }
                Value::List(items)
            }
            b'%' => {
                let mut fields = Vec::new();
                for _ in 0..number::<usize>(rest)? {
                    let key = Box::pin(self.value(depth + 1)).await?;
                    fields.push((key, Box::pin(self.value(depth + 1)).await?));
                }
                Value::Map(fields)
            }
            _ => return Err(not_resp()),
        })
    }

    async fn line(&mut self) -> Result<Vec<u8>> {
        let mut line = Vec::new();
        (&mut *self.input).take(MAX_LINE_BYTES).read_until(b'\n', &mut line).await?;
        if line.is_empty() {
            return Err(closed());
        }
        self.spend(line.len() + size_of::<Value>())?;
        Ok(line.strip_suffix(b"\r\n").ok_or_else(not_resp)?.into())
    }

    async fn bulk(&mut self, size: usize) -> Result<Vec<u8>> {
        self.spend(size)?;
        let mut bytes = vec![0; size + 2];
        self.input.read_exact(&mut bytes).await?;
        if bytes.split_off(size) != b"\r\n" {
            return Err(not_resp());
        }
        Ok(bytes)
    }

    fn spend(&mut self, bytes: usize) -> Result<()> {
        let room = self.room.checked_sub(bytes);
        self.room = room.ok_or_else(|| invalid("the reply is larger than 256 MiB"))?;
        Ok(())
    }
}

fn number<T: std::str::FromStr>(digits: &[u8]) -> Result<T> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or_else(not_resp)
}

fn invalid(cause: &str) -> Error {
    Error::new(ErrorKind::InvalidData, cause)
}

fn not_resp() -> Error {
    invalid("the reply is not RESP; is this a listener for TLS, REST or metrics?")
}

fn closed() -> Error {
    Error::new(ErrorKind::UnexpectedEof, "the connection was closed")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_reply_keeps_its_bytes_and_no_part_of_it_is_a_reply() {
        let wire = b"%2\r\n+k\r\n*3\r\n$3\r\n\xff\r\n\r\n_\r\n,1.5\r\n=5\r\ntxt:v\r\n:-7\r\n";
        let value = read(&mut &wire[..]).await.unwrap();
        let items = [Value::Bytes(b"\xff\r\n".into()), Value::Null, Value::Double(1.5)];
        assert_eq!(value.get("k").items(), items);
        assert_eq!(value.get("v").int(), Some(-7));
        for end in 0..wire.len() {
            assert!(read(&mut &wire[..end]).await.is_err());
        }
    }

    #[tokio::test]
    async fn what_is_too_large_or_not_resp_is_named() {
        for (wire, cause) in [
            ("$18446744073709551615\r\n".to_owned(), "larger than"),
            ("*1\r\n".repeat(100), "nests"),
            ("HTTP/1.1 400 Bad Request\r\n".to_owned(), "not RESP"),
            ("=1\r\na\r\n".to_owned(), "not RESP"),
        ] {
            let error = read(&mut wire.as_bytes()).await.unwrap_err();
            assert!(error.to_string().contains(cause), "{error}");
        }
    }
}
