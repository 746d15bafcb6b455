//! Calls to Redis.

use respool_abi::RedisCall;
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Context, Reply, Result, Step, resp};

/// One Redis command. It must have keys and must not block. The proxy checks them against the
/// caller's rights, adds the namespace and finds the shard.
#[derive(Clone, Debug, PartialEq)]
#[must_use]
pub struct Call {
    words: usize,
    encoded: Vec<u8>,
    verbatim: bool,
}

impl Call {
    pub fn new(command: &str) -> Self {
        Self { words: 0, encoded: Vec::new(), verbatim: false }.arg(command)
    }

    /// A Lua script, whose `ARGV` is added with [`arg`](Self::arg). It must touch only `keys`,
    /// which must share a slot. It is sent whole each time, so keep it short.
    pub fn script<K: Argument>(body: &str, keys: impl IntoIterator<Item = K>) -> Self {
        let keys: Vec<_> = keys.into_iter().collect();
        Self::new("EVAL").arg(body).arg(keys.len()).args(keys)
    }

    pub fn arg(mut self, argument: impl Argument) -> Self {
        argument.with_bytes(&mut |bytes| resp::bulk(&mut self.encoded, bytes));
        self.words += 1;
        self
    }

    pub fn args<A: Argument>(self, arguments: impl IntoIterator<Item = A>) -> Self {
        arguments.into_iter().fold(self, Self::arg)
    }

    /// Keeps the tenant's compression away from this call. Use it for every call on a value
    /// that the plugin reads or writes in parts.
    pub fn verbatim(self) -> Self {
        Self { verbatim: true, ..self }
    }

    /// Makes the call and goes on with `next`, which may make more. The client's later commands
    /// wait until this one has replied.
    pub fn then<S: Serialize + DeserializeOwned + 'static>(
        self,
        state: S,
        next: fn(&mut Context, S, Reply) -> Result<Step>,
    ) -> Result<Step> {
        Step::calling(vec![self], &state, next)
    }

    /// Makes the command's last call, and replies with what `finish` returns. The client's
    /// pipeline flows on meanwhile, so prefer this to [`then`](Self::then).
    pub fn finally<S: Serialize + DeserializeOwned + 'static>(
        self,
        state: S,
        finish: fn(&mut Context, S, Reply) -> Result<Reply>,
    ) -> Result<Step> {
        Step::calling(vec![self], &state, finish)
    }

    /// Makes the command's last call, and replies with what Redis answers.
    pub fn relay(self) -> Result<Step> {
        self.finally((), |_, (), reply| Ok(reply))
    }

    /// Has Redis see to it that a script changes nothing.
    pub(crate) fn read_only(mut self) -> Self {
        const EVAL: &[u8] = b"$4\r\nEVAL\r\n";
        if self.encoded.starts_with(EVAL) {
            self.encoded.splice(..EVAL.len(), *b"$7\r\nEVAL_RO\r\n");
        }
        self
    }

    pub(crate) fn into_abi(self) -> RedisCall {
        let mut request = Vec::with_capacity(self.encoded.len() + 16);
        resp::header(&mut request, b'*', self.words);
        request.extend_from_slice(&self.encoded);
        RedisCall { request: request.into(), verbatim: self.verbatim }
    }
}

/// A script without its indentation, empty lines and whole-line comments, to be kept in a static.
/// It is not for scripts with strings or comments of several lines.
pub fn compact_lua(source: &str) -> String {
    let lines = source.lines().map(str::trim);
    Vec::from_iter(lines.filter(|line| !line.is_empty() && !line.starts_with("--"))).join("\n")
}

/// Calls that are made together: in parallel across shards, and in order within a slot. Their
/// replies come in the order of the calls. Make it with `collect` or `Calls::from([a, b])`.
#[derive(Clone, Debug, Default, PartialEq)]
#[must_use]
pub struct Calls(Vec<Call>);

impl Calls {
    pub fn push(&mut self, call: Call) {
        self.0.push(call);
    }

    /// Like [`Call::then`].
    pub fn then<S: Serialize + DeserializeOwned + 'static>(
        self,
        state: S,
        next: fn(&mut Context, S, Vec<Reply>) -> Result<Step>,
    ) -> Result<Step> {
        Step::calling(self.0, &state, next)
    }

    /// Like [`Call::finally`].
    pub fn finally<S: Serialize + DeserializeOwned + 'static>(
        self,
        state: S,
        finish: fn(&mut Context, S, Vec<Reply>) -> Result<Reply>,
    ) -> Result<Step> {
        Step::calling(self.0, &state, finish)
    }
}

impl FromIterator<Call> for Calls {
    fn from_iter<I: IntoIterator<Item = Call>>(calls: I) -> Self {
        Self(calls.into_iter().collect())
    }
}

impl<const N: usize> From<[Call; N]> for Calls {
    fn from(calls: [Call; N]) -> Self {
        Self(calls.into())
    }
}

/// A word of a call: bytes, text or a number.
pub trait Argument {
    fn with_bytes(&self, take: &mut dyn FnMut(&[u8]));
}

macro_rules! argument {
    ($($type:ty),* => |$value:ident| $bytes:expr) => {$(
        impl Argument for $type {
            fn with_bytes(&self, take: &mut dyn FnMut(&[u8])) {
                let $value = self;
                take($bytes)
            }
        }
    )*};
}

argument!(str, String => |value| value.as_bytes());
argument!([u8], Vec<u8> => |value| value);
argument!(i8, i16, i32, i64, u8, u16, u32, u64, usize => |value| itoa::Buffer::new().format(*value).as_bytes());
argument!(f64 => |value| value.to_string().as_bytes());

impl<const N: usize> Argument for [u8; N] {
    fn with_bytes(&self, take: &mut dyn FnMut(&[u8])) {
        take(self)
    }
}

impl<A: Argument + ?Sized> Argument for &A {
    fn with_bytes(&self, take: &mut dyn FnMut(&[u8])) {
        (**self).with_bytes(take)
    }
}
