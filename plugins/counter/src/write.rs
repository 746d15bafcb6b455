//! The commands that change a record. The schema is read first, since a write cannot be undone.

use respool_plugin::{Call, Context, Reply, Result, Step};

use crate::schema::{Schema, no_such_column};
use crate::{scripts, segment, tables};

pub fn increment(cx: &mut Context) -> Result<Step> {
    let (id, amount) = (segment::parse_id(cx.arg(2))?, cx.integer(4)?);
    Schema::fetch(tables::name(cx)?).then((id, amount), |cx, (id, amount), answer| {
        let schema = Schema::fetched(cx.arg(1), answer)?;
        let column = schema.column(cx.arg(3))?.number;
        on_record(&scripts::INCREMENT, cx.arg(1), &schema, id)
            .arg(segment::page_header(&schema))
            .arg([&column.to_le_bytes()[..], &amount.to_le_bytes()].concat())
            .finally((), new_count)
    })
}

fn new_count(cx: &mut Context, (): (), answer: Reply) -> Result<Reply> {
    if answer == Reply::Integer(scripts::DROPPED) {
        return Err(no_such_column(cx.arg(3)));
    }
    match scripts::check(answer)?.array()?[..] {
        [Reply::Integer(high), Reply::Integer(low)] => Ok((high << 32 | low).into()),
        _ => Err(scripts::damaged()),
    }
}

pub fn delete(cx: &mut Context) -> Result<Step> {
    let id = segment::parse_id(cx.arg(2))?;
    Schema::fetch(tables::name(cx)?).then(id, |cx, id, answer| {
        let schema = Schema::fetched(cx.arg(1), answer)?;
        let call = on_record(&scripts::DELETE, cx.arg(1), &schema, id);
        call.finally((), |_, (), answer| scripts::check(answer))
    })
}

fn on_record(script: &str, table: &[u8], schema: &Schema, id: u64) -> Call {
    Call::script(script, [segment::key(table, id, schema.range_bits)])
        .arg(schema.epoch.to_le_bytes())
        .arg(segment::tag(id, schema.range_bits))
        .verbatim()
}
