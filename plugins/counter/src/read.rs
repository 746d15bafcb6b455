//! CTR.GET and CTR.MGET, which read the schema and the records in one batch.

use std::collections::BTreeMap;

use respool_plugin::{Call, Calls, Context, Reply, Result, Step};

use crate::schema::Schema;
use crate::segment::{self, Record};
use crate::{ranges, scripts, tables};

const MAX_IDS: usize = 50_000;

pub fn get(cx: &mut Context) -> Result<Step> {
    start(cx, false)
}

pub fn get_many(cx: &mut Context) -> Result<Step> {
    start(cx, true)
}

fn start(cx: &mut Context, many: bool) -> Result<Step> {
    let table = tables::name(cx)?;
    if cx.arg_count() - 2 > MAX_IDS {
        return Err(format!("at most {MAX_IDS} records can be read at once").into());
    }
    if let Some(range_bits) = ranges::recall(cx, table) {
        return read(cx, many, range_bits);
    }
    Schema::fetch(table).then(many, |cx, many, answer| {
        let table = cx.arg(1);
        let range_bits = Schema::fetched(table, answer)?.range_bits;
        ranges::remember(cx, table, range_bits);
        read(cx, many, range_bits)
    })
}

/// For each segment, the ids that it would hold and their places in the request.
fn by_segment(cx: &Context, range_bits: u8) -> Result<BTreeMap<u64, Vec<(usize, u64)>>> {
    let mut segments = BTreeMap::<_, Vec<_>>::new();
    for (place, word) in cx.args_from(2).enumerate() {
        let id = segment::parse_id(word)?;
        segments.entry(segment::range_start(id, range_bits)).or_default().push((place, id));
    }
    Ok(segments)
}

fn read(cx: &mut Context, many: bool, range_bits: u8) -> Result<Step> {
    let mut calls = Calls::from([Schema::fetch(cx.arg(1))]);
    for (start, ids) in by_segment(cx, range_bits)? {
        let call = Call::script(&scripts::GET, [segment::key(cx.arg(1), start, range_bits)]);
        let tags = ids.iter().map(|&(_, id)| segment::tag(id, range_bits));
        calls.push(call.arg("").args(tags).verbatim());
    }
    calls.finally((many, range_bits), finish)
}

fn finish(cx: &mut Context, (many, range_bits): (bool, u8), answers: Vec<Reply>) -> Result<Reply> {
    let (table, mut answers) = (cx.arg(1), answers.into_iter());
    let schema = Schema::fetched(table, answers.next().unwrap_or(Reply::Nil));
    if !schema.as_ref().is_ok_and(|schema| schema.range_bits == range_bits) {
        ranges::forget(cx, table);
        return Err(schema.err().unwrap_or_else(scripts::superseded));
    }
    let schema = schema?;

    let mut records: Vec<_> = cx.args_from(2).map(|_| None).collect();
    for (ids, answer) in by_segment(cx, range_bits)?.into_values().zip(answers) {
        for ((place, _), item) in ids.into_iter().zip(scripts::check(answer)?.array()?) {
            records[place] = record_of(&schema, &item.bytes()?.unwrap_or_default())?;
        }
    }
    let columns = columns_to_show(&schema, &records);
    let mut rows = records.iter().map(|record| {
        let count = |&column| record.as_ref().and_then(|it| it.count(column)).unwrap_or(0);
        Reply::from_iter(columns.iter().map(count))
    });
    Ok(if many { rows.collect() } else { rows.next().into() })
}

fn record_of(schema: &Schema, bytes: &[u8]) -> Result<Option<Record>> {
    if bytes.is_empty() {
        return Ok(None);
    }
    let record = Record::decode(bytes).ok_or_else(scripts::damaged)?;
    if record.epoch > schema.epoch {
        return Err(scripts::superseded());
    }
    Ok((record.epoch == schema.epoch).then_some(record))
}

/// The schema's columns, unless one was dropped after the schema was read and a page has lost its
/// counts already. That page has the later schema's columns, so the reply follows those.
fn columns_to_show(schema: &Schema, records: &[Option<Record>]) -> Vec<u16> {
    let columns = Vec::from_iter(schema.columns.iter().map(|column| column.number));
    match records.iter().flatten().max_by_key(|record| record.revision) {
        Some(newest)
            if newest.revision > schema.revision
                && columns.iter().any(|&column| newest.count(column).is_none()) =>
        {
            newest.counts.iter().map(|&(column, _)| column).collect()
        }
        _ => columns,
    }
}
