//! Tables, made from the same rows that `--json` prints.

use console::{Alignment, measure_text_width, pad_str, style};
use serde_json::Value as Json;

use super::Kind;

/// A longer cell pushes the rest of its own row aside, and no other.
const MAX_PADDED_WIDTH: usize = 64;

/// A title, the field that it shows, and how.
#[derive(Clone, Copy)]
pub struct Column(pub &'static str, pub &'static str, pub Kind);

pub fn table(columns: &[Column], rows: &[Json]) -> String {
    let cells = |row: &Json| columns.iter().map(|it| it.2.show(&row[it.1])).collect();
    let mut lines: Vec<Vec<String>> = vec![columns.iter().map(|it| it.0.into()).collect()];
    lines.extend(rows.iter().map(cells));
    let width = |index: usize| {
        let widths = lines.iter().map(|line| measure_text_width(&line[index]));
        widths.filter(|width| *width <= MAX_PADDED_WIDTH).max().unwrap_or(0)
    };
    let widths: Vec<_> = (0..columns.len()).map(width).collect();
    let mut text = String::new();
    for (index, line) in lines.iter().enumerate() {
        let padded = line.iter().zip(columns).zip(&widths).map(|((cell, column), &width)| {
            let side = if column.2.is_number() { Alignment::Right } else { Alignment::Left };
            pad_str(cell, width, side, None)
        });
        let line = padded.collect::<Vec<_>>().join("  ");
        let line = style(line.trim_end());
        text += &format!("{}\n", if index == 0 { line.bold() } else { line });
    }
    text
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn wide_and_escaped_characters_stay_in_line() {
        let columns = [Column("KEY", "key", Kind::Text), Column("N", "n", Kind::Count)];
        let rows = [json!({ "key": "用户", "n": 100 }), json!({ "key": "a\n", "n": 2 })];
        let text = table(&columns, &rows);
        assert_eq!(console::strip_ansi_codes(&text), "KEY      N\n用户   100\na\\x0a    2\n");
    }
}
