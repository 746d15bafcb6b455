//! The commands that work on a set's slots. Each is one script, so it is atomic.

use respool_longset_builder::{length_for, mix};
use respool_plugin::{Call, Context, Error, Reply, Result, Step};

use crate::{Config, grow, scripts};

/// Redis serves nobody else while a script runs.
const MAX_IDS: usize = 50_000;

pub fn add(cx: &mut Context) -> Result<Step> {
    if cx.config::<Config>().grow {
        return grow::add(cx, 0);
    }
    add_call(cx)?.finally((), |_, (), reply| match reply {
        Reply::Nil => Err(full("rebuild it at twice the size")),
        other => Ok(other),
    })
}

pub fn add_call(cx: &Context) -> Result<Call> {
    Ok(with_ids(cx, &scripts::ADD)?.arg(length_for(cx.arg_count() - 2)))
}

pub fn full(advice: impl std::fmt::Display) -> Error {
    Error::with_code("LSFULL", format!("the set has no room for these ids; {advice}"))
}

pub fn remove(cx: &mut Context) -> Result<Step> {
    with_ids(cx, &scripts::REMOVE)?.relay()
}

pub fn contains(cx: &mut Context) -> Result<Step> {
    with_ids(cx, &scripts::CONTAINS)?.relay()
}

pub fn count(cx: &mut Context) -> Result<Step> {
    Call::script(&scripts::COUNT, [cx.arg(1)]).verbatim().relay()
}

/// Lua cannot multiply 64-bit numbers, so each id comes with its mix.
fn with_ids(cx: &Context, script: &str) -> Result<Call> {
    if cx.arg_count() - 2 > MAX_IDS {
        return Err(format!("at most {MAX_IDS} ids can be added or removed at once").into());
    }
    let pairs =
        crate::ids(cx)?.into_iter().flat_map(|id| [id.to_le_bytes(), mix(id).to_le_bytes()]);
    Ok(Call::script(script, [cx.arg(1)]).arg(Vec::from_iter(pairs.flatten())).verbatim())
}
