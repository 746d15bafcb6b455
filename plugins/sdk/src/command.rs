//! What the proxy must know of a command to check, route and list it.

use respool_abi::CommandSpec;

use crate::{Context, Result, Step};

/// A command's declaration. Unless it says otherwise, it has no keys and only reads.
#[derive(Clone, Copy)]
pub struct Command {
    pub(crate) name: &'static str,
    pub(crate) arity: i32,
    pub(crate) start: fn(&mut Context) -> Result<Step>,
    summary: &'static str,
    keys: [i32; 3],
    pub(crate) writes: bool,
    grows: bool,
    categories: &'static [&'static str],
}

impl Command {
    /// `name` is in lower case, and clients may write it in any.
    /// `arity` counts the name too, as in Redis. If negative, it is the least number of words.
    pub const fn new(
        name: &'static str,
        arity: i32,
        start: fn(&mut Context) -> Result<Step>,
    ) -> Self {
        let (writes, grows) = (false, false);
        Self { name, arity, start, summary: "", keys: [0; 3], writes, grows, categories: &[] }
    }

    /// One line for `COMMAND DOCS`.
    pub const fn summary(self, summary: &'static str) -> Self {
        Self { summary, ..self }
    }

    /// Its first argument is a key.
    pub const fn key(self) -> Self {
        self.keys(1, 1, 1)
    }

    /// Every `step`th argument from `first` to `last` is a key. A negative `last` counts from the end.
    pub const fn keys(self, first: i32, last: i32, step: i32) -> Self {
        Self { keys: [first, last, step], ..self }
    }

    /// It may add data, so it is in `@write`, and is refused to a tenant that is over its quota.
    pub const fn writes(self) -> Self {
        Self { writes: true, grows: true, ..self }
    }

    /// It is in `@write`, but adds no data, so it still works over the quota.
    pub const fn deletes(self) -> Self {
        Self { writes: true, grows: false, ..self }
    }

    /// Further ACL categories, such as `fast`, `set` or `dangerous`.
    pub const fn categories(self, categories: &'static [&'static str]) -> Self {
        Self { categories, ..self }
    }

    pub(crate) fn spec(&self) -> CommandSpec {
        let words = [self.writes.then_some("write"), self.grows.then_some("denyoom")];
        let categories =
            self.categories.iter().map(|it| format!("@{}", it.trim_start_matches('@')));
        let flags = words.into_iter().flatten().map(String::from).chain(categories);
        let [first_key, last_key, key_step] = self.keys;
        CommandSpec {
            name: self.name.into(),
            summary: self.summary.into(),
            arity: self.arity,
            first_key,
            last_key,
            key_step,
            flags: flags.map(Into::into).collect(),
        }
    }
}
