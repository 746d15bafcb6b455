//! Percentiles and Markdown tables.

use std::time::Duration;

/// At least one measurement, sorted.
pub struct Samples(Vec<f64>);

impl FromIterator<f64> for Samples {
    fn from_iter<I: IntoIterator<Item = f64>>(values: I) -> Self {
        let mut values = Vec::from_iter(values);
        assert!(!values.is_empty(), "nothing was measured");
        values.sort_by(f64::total_cmp);
        Self(values)
    }
}

impl Samples {
    pub fn median(&self) -> f64 {
        (self.0[(self.0.len() - 1) / 2] + self.0[self.0.len() / 2]) / 2.0
    }

    /// By nearest rank, so it is a value that was seen.
    pub fn p99(&self) -> f64 {
        self.0[(self.0.len() * 99).div_ceil(100) - 1]
    }

    pub fn max(&self) -> f64 {
        self.0[self.0.len() - 1]
    }

    /// For ratios: the median, and where the middle half of them lie.
    pub fn with_quartiles(&self) -> String {
        let quarter = self.0.len() / 4;
        let (low, high) = (self.0[quarter], self.0[self.0.len() - 1 - quarter]);
        format!("{:.2} ({low:.2} to {high:.2})", self.median())
    }

    /// The median, p99 and maximum.
    pub fn spread(&self) -> String {
        [self.median(), self.p99(), self.max()].map(figure).join(" / ")
    }
}

pub fn milliseconds(duration: Duration) -> f64 {
    duration.as_secs_f64() * 1e3
}

/// Three significant digits, or all the whole ones.
pub fn figure(value: f64) -> String {
    match value.abs() {
        ..1.0 => format!("{value:.3}"),
        ..10.0 => format!("{value:.2}"),
        ..100.0 => format!("{value:.1}"),
        _ => format!("{value:.0}"),
    }
}

/// Its first column holds labels, and the others figures.
pub struct Table(String);

impl Table {
    pub fn new(corner: &str, columns: impl IntoIterator<Item = String>) -> Self {
        let columns = Vec::from_iter(columns);
        let rule = "--:|".repeat(columns.len());
        Self(format!("| {corner} | {} |\n|---|{rule}", columns.join(" | ")))
    }

    pub fn row(&mut self, label: &str, cells: impl IntoIterator<Item = String>) {
        self.0 += &format!("\n| {label} | {} |", Vec::from_iter(cells).join(" | "));
    }

    pub fn print(&self) {
        println!("\n{}", self.0);
    }
}
