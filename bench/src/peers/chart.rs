//! Draws the CPU per request as an SVG: a panel of bars for each workload.

use crate::report::figure;

const COLUMNS: usize = 3;
const PANEL_WIDTH: usize = 290;
const LABEL_WIDTH: usize = 78;
const LONGEST_BAR: f64 = 150.0;
const ROW_HEIGHT: usize = 21;
const MARGIN: usize = 20;
const TOP: usize = 52;

/// The last of `names` is respool. Each panel has its own scale.
pub fn draw(names: &[&str], panels: &[(&str, Vec<f64>)]) -> String {
    let panel_height = (names.len() + 2) * ROW_HEIGHT;
    let width = COLUMNS * PANEL_WIDTH + MARGIN;
    let height = TOP + panels.len().div_ceil(COLUMNS) * panel_height;
    let mut svg = format!(
        "<svg xmlns='http://www.w3.org/2000/svg' viewBox='0 0 {width} {height}' width='{width}' \
         font-family='system-ui, sans-serif' font-size='13' fill='#1f2933'>\n\
         <rect width='100%' height='100%' rx='8' fill='#fff' stroke='#d9dee3'/>\n\
         <text x='{MARGIN}' y='30' font-size='16' font-weight='600'>\
         CPU per request in µs; shorter is better</text>\n"
    );
    for (index, (title, values)) in panels.iter().enumerate() {
        let (x, top) =
            (MARGIN + index % COLUMNS * PANEL_WIDTH, TOP + index / COLUMNS * panel_height);
        let largest = values[..names.len()].iter().copied().fold(0.0, f64::max);
        svg += &format!("<text x='{x}' y='{}' font-weight='600'>{title}</text>\n", top + 12);
        for (row, (name, &value)) in names.iter().zip(values).enumerate() {
            let (y, start) = (top + (row + 1) * ROW_HEIGHT, x + LABEL_WIDTH);
            let length = (value / largest * LONGEST_BAR).round() as usize;
            let colour = if row + 1 == names.len() { "#0b7a75" } else { "#b4bec8" };
            svg += &format!(
                "<text x='{x}' y='{0}'>{name}</text>\
                 <rect x='{start}' y='{y}' width='{length}' height='15' rx='2' fill='{colour}'/>\
                 <text x='{1}' y='{0}'>{2}</text>\n",
                y + 12,
                start + length + 6,
                figure(value),
            );
        }
    }
    svg + "</svg>\n"
}
