//! Races that real servers cannot be made to lose on cue, and damaged data.

use std::time::UNIX_EPOCH;

use respool_plugin::Reply;
use respool_plugin::testing::Sandbox;

use crate::Plugin;
use crate::ranges::TRUSTED_FOR;
use crate::schema::Schema;
use crate::segment::{Record, page_header};

fn schema(columns: &str) -> Schema {
    Schema::new(columns.split(' ').map(str::as_bytes)).unwrap()
}

/// CTR.GET, when the schema is `a:8 b:8` and the record's page was packed for `packed_for`.
fn get(packed_for: &Schema, cells: &[u8]) -> Reply {
    Sandbox::of::<Plugin>().run(["CTR.GET", "t", "1"], |call| match call {
        [b"GET", b"t"] => schema("a:8 b:8").encode().into(),
        _ => Reply::from_iter([[&page_header(packed_for), &[1, 0][..], cells].concat()]),
    })
}

#[test]
fn a_read_that_a_schema_change_overtakes_shows_no_false_zero() {
    let mut later = schema("a:8 b:8 c:8");
    later.revision = 1;
    assert_eq!(get(&later, &[4, 5, 6]), Reply::from_iter([4, 5]));
    later.remove(b"a").unwrap();
    assert_eq!(get(&later, &[5, 6]), Reply::from_iter([5, 6]));
    later.epoch = 1;
    assert_eq!(get(&later, &[5, 6]).check().unwrap_err().code(), "TRYAGAIN");
}

#[test]
fn a_remembered_range_never_gives_a_wrong_answer_and_is_soon_checked() {
    let mut proxy = Sandbox::of::<Plugin>();
    let mut get = |range_bits: u8, now| {
        proxy.set_now(now);
        let mut calls = Vec::new();
        let reply = proxy.run(["CTR.GET", "t", "5000"], |call| {
            calls.push(String::from_utf8_lossy(call.get(3).unwrap_or(&call[0])).into_owned());
            match call {
                [b"GET", _] => schema(&format!("a:8 RANGE {range_bits}")).encode().into(),
                _ => Reply::from_iter([""]),
            }
        });
        reply.check().map(|_| calls.join(" ")).unwrap_or_else(|error| error.code().into())
    };
    assert_eq!([12, 12].map(|bits| get(bits, UNIX_EPOCH)), ["GET GET t#4096", "GET t#4096"]);
    assert_eq!([32, 32].map(|bits| get(bits, UNIX_EPOCH)), ["TRYAGAIN", "GET GET t#0"]);
    assert_eq!(get(8, UNIX_EPOCH + TRUSTED_FOR), "GET GET t#4864");
}

#[test]
fn a_change_that_loses_a_race_is_made_to_the_winners_schema() {
    let (mut stored, mut rivals) = (schema("a:8").encode(), vec![schema("a:8 b:8").encode()]);
    let reply = Sandbox::of::<Plugin>().run(["CTR.ADDCOL", "t", "c:3"], |call| match call {
        [b"GET", _] => stored.clone().into(),
        [.., old, new] => {
            stored = rivals.pop().unwrap_or(stored.clone());
            if stored != *old {
                return stored.clone().into();
            }
            stored = new.to_vec();
            Reply::Integer(1)
        }
        _ => unreachable!(),
    });
    assert_eq!(reply, Reply::ok());
    assert_eq!(Schema::fetched(b"t", stored.into()).unwrap().words(), ["a:8", "b:8", "c:3"]);
}

#[test]
fn column_numbers_run_out_and_are_not_used_again() {
    let mut schema = schema("a:8");
    for _ in 1..u16::MAX {
        schema.add(b"b:1").and_then(|()| schema.remove(b"b")).unwrap();
    }
    assert!(schema.add(b"b:1").unwrap_err().to_string().contains("65535"));
}

#[test]
fn damaged_bytes_are_refused_or_read_as_they_are() {
    let good = schema("likes:20 views:64 RANGE 16");
    let (stored, record) = (good.encode(), [page_header(&good), vec![0xFF; 13]].concat());
    assert_eq!(Record::decode(&record).unwrap().counts, [(0, 0xF_FFFF), (1, -1)]);
    assert!((0..record.len()).all(|end| Record::decode(&record[..end]).is_none()));
    assert!((0..stored.len()).all(|end| Schema::fetched(b"t", stored[..end].into()).is_err()));
    for (at, byte) in (0..stored.len()).flat_map(|at| [0, 1, 65, 255].map(|byte| (at, byte))) {
        let [mut stored, mut record] = [stored.clone(), record.clone()];
        stored[at] = byte;
        if let Ok(schema) = Schema::fetched(b"t", stored.clone().into()) {
            assert_eq!(schema.encode(), stored);
        }
        let at = at % record.len();
        record[at] = byte;
        assert!(
            Record::decode(&record).is_none_or(|it| it.counts.len() == usize::from(record[13]))
        );
    }
}
