//! The commands on a schema.

use respool_plugin::{Call, Context, Error, Reply, Result, Step, reply};
use serde::{Deserialize, Serialize};

use crate::schema::{Schema, quoted};
use crate::{ranges, scripts};

const MAX_TABLE_NAME_BYTES: usize = 512;
/// An attempt fails only because another client's change succeeded.
const MAX_ATTEMPTS: u32 = 200;

/// The table that a command names.
pub fn name<'a>(cx: &Context<'a>) -> Result<&'a [u8]> {
    let name = cx.arg(1);
    // A hash tag would put every segment on one shard, and `#` could name another table's segment.
    if name.iter().any(|byte| b"{}#".contains(byte)) {
        return Err("a table's name cannot contain '{', '}' or '#'".into());
    }
    if !(1..=MAX_TABLE_NAME_BYTES).contains(&name.len()) {
        return Err(format!("a table's name has 1 to {MAX_TABLE_NAME_BYTES} bytes").into());
    }
    Ok(name)
}

pub fn create(cx: &mut Context) -> Result<Step> {
    let table = name(cx)?;
    ranges::forget(cx, table);
    let call = Call::script(&scripts::CREATE, [table]).verbatim();
    call.arg(Schema::new(cx.args_from(2))?.encode()).finally((), |cx, (), made| {
        if made.integer()? == 0 {
            return Err(format!("the key {} exists already", quoted(cx.arg(1))).into());
        }
        Ok(Reply::ok())
    })
}

pub fn describe(cx: &mut Context) -> Result<Step> {
    Schema::fetch(name(cx)?).finally((), |cx, (), answer| {
        Ok(Schema::fetched(cx.arg(1), answer)?.words().into_iter().collect())
    })
}

#[derive(Serialize, Deserialize)]
enum Change {
    Add,
    Drop,
}

pub fn add_columns(cx: &mut Context) -> Result<Step> {
    Schema::fetch(name(cx)?).then((Change::Add, 0), alter)
}

pub fn drop_columns(cx: &mut Context) -> Result<Step> {
    Schema::fetch(name(cx)?).then((Change::Drop, 0), alter)
}

/// `answer` is the schema as it is now, or an integer once the change is stored.
fn alter(cx: &mut Context, (change, attempts): (Change, u32), answer: Reply) -> Result<Step> {
    if let Reply::Integer(_) = answer {
        return reply(Reply::ok());
    }
    let mut schema = Schema::fetched(cx.arg(1), answer)?;
    if attempts == MAX_ATTEMPTS {
        return Err(Error::with_code("TRYAGAIN", "other clients kept changing the columns"));
    }
    let before = schema.encode();
    cx.args_from(2).try_for_each(|word| match change {
        Change::Add => schema.add(word),
        Change::Drop => schema.remove(word),
    })?;
    schema.revision += 1;
    let call = Call::script(&scripts::ALTER, [cx.arg(1)]).arg(before).arg(schema.encode());
    call.verbatim().then((change, attempts + 1), alter)
}
