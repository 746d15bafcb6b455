//! Where a record is, and its stored form.

use respool_plugin::Result;

use crate::schema::{Schema, take};

const PAGE_VERSION: u8 = 1;

pub fn parse_id(word: &[u8]) -> Result<u64> {
    let id = str::from_utf8(word)
        .ok()
        .filter(|text| !text.starts_with('+'))
        .and_then(|text| text.parse().ok());
    id.ok_or_else(|| "id is not an integer from 0 to 18446744073709551615".into())
}

/// The first id of the range that has this one.
pub fn range_start(id: u64, range_bits: u8) -> u64 {
    id >> range_bits << range_bits
}

pub fn key(table: &[u8], id: u64, range_bits: u8) -> Vec<u8> {
    [table, b"#", range_start(id, range_bits).to_string().as_bytes()].concat()
}

/// What tells a record from the others of its segment.
pub fn tag(id: u64, range_bits: u8) -> Vec<u8> {
    (id - range_start(id, range_bits)).to_le_bytes()[..range_bits.div_ceil(8).into()].into()
}

/// The header that a new page gets.
pub fn page_header(schema: &Schema) -> Vec<u8> {
    let mut bytes = vec![PAGE_VERSION];
    bytes.extend(schema.epoch.to_le_bytes());
    bytes.extend(&schema.revision.to_le_bytes()[..3]);
    bytes.extend([schema.range_bits.div_ceil(8), schema.columns.len() as u8]);
    for column in &schema.columns {
        bytes.extend(column.number.to_le_bytes());
        bytes.push(column.bits);
    }
    bytes
}

pub struct Record {
    pub epoch: u64,
    pub revision: u32,
    /// Each column's number and count, by ascending number.
    pub counts: Vec<(u16, i64)>,
}

impl Record {
    /// From a page's header and one of its rows.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        let rest = &mut bytes.strip_prefix(&[PAGE_VERSION])?;
        let epoch = u64::from_le_bytes(take(rest)?);
        let [low, middle, high, tag_bytes, columns] = take(rest)?;
        let columns = rest.split_off(..usize::from(columns) * 3)?.as_chunks().0;
        let (cells, mut at) = (rest.get(tag_bytes.into()..)?, 0);
        let count = |&[low, high, bits]: &[u8; 3]| {
            let count = read_cell(cells, at, bits.into())?;
            at += usize::from(bits);
            Some((u16::from_le_bytes([low, high]), count))
        };
        let counts = columns.iter().map(count).collect::<Option<_>>()?;
        Some(Self { epoch, revision: u32::from_le_bytes([low, middle, high, 0]), counts })
    }

    pub fn count(&self, column: u16) -> Option<i64> {
        let index = self.counts.binary_search_by_key(&column, |&(number, _)| number).ok()?;
        Some(self.counts[index].1)
    }
}

/// A cell of 64 bits is signed, and narrower ones are not.
fn read_cell(cells: &[u8], at: usize, bits: usize) -> Option<i64> {
    let bytes = cells.get(at / 8..(at + bits).div_ceil(8)).filter(|_| bits <= 64)?;
    let window = bytes.iter().rev().fold(0, |window, &byte| window << 8 | u128::from(byte));
    Some((window >> (at % 8) & ((1 << bits) - 1)) as i64)
}
