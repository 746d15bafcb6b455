//! A table's schema, its rules and its stored form.

use std::ops::RangeInclusive;

use respool_plugin::{Call, Error, Reply, Result};

const MAGIC: &[u8; 8] = b"CTRS\x01\0\0\0";
const MAX_COLUMNS: usize = 255;
const MAX_NAME_BYTES: usize = 64;
const COLUMN_BITS: RangeInclusive<u8> = 1..=64;
const RANGE_BITS: RangeInclusive<u8> = 8..=48;
const DEFAULT_RANGE_BITS: u8 = 12;

#[derive(Debug, PartialEq)]
pub struct Schema {
    /// When the table was made. It tells this table's pages from those of an earlier one.
    pub epoch: u64,
    /// How often the columns have changed.
    pub revision: u32,
    /// How many columns the table has ever had.
    numbers_used: u16,
    /// Ids that differ only in this many low bits share a segment.
    pub range_bits: u8,
    pub columns: Vec<Column>,
}

#[derive(Debug, PartialEq)]
pub struct Column {
    /// Never used again, so a column that is dropped and added again starts from zero.
    pub number: u16,
    pub bits: u8,
    name: String,
}

impl Schema {
    /// From the arguments of CTR.CREATE. Redis sets the epoch.
    pub fn new<'a>(mut words: impl Iterator<Item = &'a [u8]>) -> Result<Self> {
        let (range_bits, columns) = (DEFAULT_RANGE_BITS, Vec::new());
        let mut schema = Self { epoch: 0, revision: 0, numbers_used: 0, range_bits, columns };
        while let Some(word) = words.next() {
            if word.eq_ignore_ascii_case(b"RANGE") {
                let bits = words.next().and_then(|word| number_in(word, RANGE_BITS));
                schema.range_bits = bits.ok_or("RANGE takes a number of bits from 8 to 48")?;
            } else {
                schema.add(word)?;
            }
        }
        if schema.columns.is_empty() {
            return Err("a table needs at least one column".into());
        }
        Ok(schema)
    }

    /// The words that would make this table again.
    pub fn words(&self) -> Vec<String> {
        let mut words =
            Vec::from_iter(self.columns.iter().map(|it| format!("{}:{}", it.name, it.bits)));
        if self.range_bits != DEFAULT_RANGE_BITS {
            words.extend(["RANGE".into(), self.range_bits.to_string()]);
        }
        words
    }

    /// `word` is `name:bits`.
    pub fn add(&mut self, word: &[u8]) -> Result<()> {
        let colon = word.iter().rposition(|&byte| byte == b':');
        let colon = colon.ok_or_else(|| format!("a column is name:bits, not {}", quoted(word)))?;
        let name = valid_name(&word[..colon]).ok_or_else(|| {
            format!(
                "a column's name is 1 to {MAX_NAME_BYTES} bytes of UTF-8 without colons, spaces \
                 or control characters, unlike {}",
                quoted(&word[..colon])
            )
        })?;
        let bits = number_in(&word[colon + 1..], COLUMN_BITS)
            .ok_or_else(|| format!("a column has 1 to 64 bits, unlike {}", quoted(word)))?;
        if self.columns.iter().any(|column| column.name == name) {
            return Err(format!("the column '{name}' exists already").into());
        }
        if self.columns.len() == MAX_COLUMNS {
            return Err(format!("a table has at most {MAX_COLUMNS} columns").into());
        }
        let number = self.numbers_used;
        self.numbers_used = number
            .checked_add(1)
            .ok_or("a table can be given at most 65535 columns in its life")?;
        self.columns.push(Column { number, bits, name });
        Ok(())
    }

    pub fn remove(&mut self, name: &[u8]) -> Result<()> {
        let number = self.column(name)?.number;
        if self.columns.len() == 1 {
            return Err("a table needs at least one column".into());
        }
        self.columns.retain(|column| column.number != number);
        Ok(())
    }

    pub fn column(&self, name: &[u8]) -> Result<&Column> {
        let found = self.columns.iter().find(|column| column.name.as_bytes() == name);
        found.ok_or_else(|| no_such_column(name))
    }

    pub fn fetch(table: &[u8]) -> Call {
        Call::new("GET").arg(table).verbatim()
    }

    /// From the answer to a fetch.
    pub fn fetched(table: &[u8], answer: Reply) -> Result<Self> {
        let bytes = answer.bytes()?.ok_or_else(|| format!("no such table {}", quoted(table)))?;
        Self::decode(&bytes).ok_or_else(|| {
            Error::with_code("WRONGTYPE", "the key holds a string that is not a counter table")
        })
    }

    pub fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.extend(self.epoch.to_le_bytes());
        bytes.extend(self.revision.to_le_bytes());
        bytes.extend(self.numbers_used.to_le_bytes());
        bytes.extend([self.range_bits, self.columns.len() as u8]);
        for column in &self.columns {
            bytes.extend(column.number.to_le_bytes());
            bytes.extend([column.bits, column.name.len() as u8]);
            bytes.extend(column.name.as_bytes());
        }
        bytes
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let rest = &mut bytes.strip_prefix(MAGIC)?;
        let epoch = u64::from_le_bytes(take(rest)?);
        let revision = u32::from_le_bytes(take(rest)?);
        let numbers_used = u16::from_le_bytes(take(rest)?);
        let [range_bits, count] = take(rest)?;
        let column = |_| {
            let number = u16::from_le_bytes(take(rest)?);
            let [bits, length] = take(rest)?;
            let name = valid_name(rest.split_off(..usize::from(length))?)?;
            let sound = number < numbers_used && COLUMN_BITS.contains(&bits);
            sound.then_some(Column { number, bits, name })
        };
        let columns: Vec<_> = (0..count).map(column).collect::<Option<_>>()?;
        let sound = rest.is_empty()
            && count > 0
            && revision <= 2 * u32::from(numbers_used)
            && RANGE_BITS.contains(&range_bits)
            && columns.is_sorted_by(|a, b| a.number < b.number);
        sound.then_some(Self { epoch, revision, numbers_used, range_bits, columns })
    }
}

pub fn take<const N: usize>(bytes: &mut &[u8]) -> Option<[u8; N]> {
    bytes.split_off(..N)?.try_into().ok()
}

pub fn no_such_column(name: &[u8]) -> Error {
    format!("no such column {}", quoted(name)).into()
}

/// A client's word, cut and escaped for an error.
pub fn quoted(word: &[u8]) -> String {
    format!("'{}'", String::from_utf8_lossy(&word[..word.len().min(128)]).escape_debug())
}

fn valid_name(bytes: &[u8]) -> Option<String> {
    let name = str::from_utf8(bytes).ok()?;
    let plain = !name.contains(|c: char| c == ':' || c.is_whitespace() || c.is_control());
    (plain && (1..=MAX_NAME_BYTES).contains(&name.len())).then(|| name.into())
}

fn number_in(word: &[u8], range: RangeInclusive<u8>) -> Option<u8> {
    str::from_utf8(word).ok()?.parse().ok().filter(|number| range.contains(number))
}
