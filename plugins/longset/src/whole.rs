//! The commands that move a whole set.

use respool_longset_builder::{Longset, Malformed, build};
use respool_plugin::{Call, Context, Error, Reply, Result, Step};

pub fn set(cx: &mut Context) -> Result<Step> {
    let checked = Longset::open(cx.arg(2)).and_then(|set| set.check());
    checked.map_err(|cause| format!("malformed longset: {cause}"))?;
    store(cx.arg(1), cx.arg(2))
}

pub fn create(cx: &mut Context) -> Result<Step> {
    store(cx.arg(1), &build(&crate::ids(cx)?)?)
}

fn store(key: &[u8], blob: &[u8]) -> Result<Step> {
    Call::new("SET").arg(key).arg(blob).verbatim().relay()
}

pub fn members(cx: &mut Context) -> Result<Step> {
    Call::new("GET").arg(cx.arg(1)).verbatim().finally((), |_, (), value| {
        let Some(blob) = value.bytes()? else { return Ok(Reply::Set(Vec::new())) };
        // As strings, since some clients round integers beyond 2^53.
        let members = Longset::open(&blob).map_err(wrong_type)?.members();
        Ok(Reply::Set(members.map(|id| id.to_string().into()).collect()))
    })
}

pub fn wrong_type(cause: Malformed) -> Error {
    Error::with_code("WRONGTYPE", format!("the key holds a string that is not a longset: {cause}"))
}
