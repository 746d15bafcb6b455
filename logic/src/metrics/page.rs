//! Writes Prometheus's text format.

use std::fmt::Write;

use super::histogram::{BOUNDS_US, Histogram};

#[derive(Default)]
pub struct Page(pub String);

pub trait Number {
    fn write(self, out: &mut String);
}

impl Number for u64 {
    fn write(self, out: &mut String) {
        out.push_str(itoa::Buffer::new().format(self));
    }
}

impl Number for f64 {
    fn write(self, out: &mut String) {
        let _ = write!(out, "{self}");
    }
}

pub fn seconds(microseconds: u64) -> f64 {
    microseconds as f64 / 1e6
}

/// What stands between the braces.
pub fn labels<'a>(pairs: impl IntoIterator<Item = (&'a str, &'a str)>) -> String {
    let mut out = String::with_capacity(64);
    for (name, value) in pairs {
        out.push_str(if out.is_empty() { "" } else { "," });
        out.push_str(name);
        out.push_str("=\"");
        let is_special = |byte| !matches!(byte, b' '..=b'~') || matches!(byte, b'\\' | b'"');
        let (plain, rest) =
            value.split_at(value.bytes().position(is_special).unwrap_or(value.len()));
        out.push_str(plain);
        for character in rest.chars() {
            match character {
                '\n' => out.push_str("\\n"),
                '\\' | '"' => out.extend(['\\', character]),
                // The format has no escape for these, and a terminal would obey them.
                _ if character.is_control() => _ = write!(out, "\\\\x{:02x}", u32::from(character)),
                _ => out.push(character),
            }
        }
        out.push('"');
    }
    out
}

impl Page {
    /// A family without samples is left out.
    pub fn family(
        &mut self,
        name: &str,
        kind: &str,
        help: &str,
        samples: impl IntoIterator<Item = (impl AsRef<str>, impl Number)>,
    ) {
        for (index, (labels, value)) in samples.into_iter().enumerate() {
            if index == 0 {
                self.head(name, kind, help);
            }
            self.sample(name, "", labels.as_ref(), value);
        }
    }

    pub fn histograms<'a>(
        &mut self,
        name: &str,
        help: &str,
        all: impl IntoIterator<Item = (&'a String, &'a Histogram)>,
    ) {
        let bounds = BOUNDS_US.iter().map(|&bound| seconds(bound).to_string());
        let ends: Vec<_> = bounds.chain(["+Inf".into()]).map(|le| format!("{le}\"}} ")).collect();
        for (index, (labels, histogram)) in all.into_iter().enumerate() {
            if index == 0 {
                self.head(name, "histogram", help);
            }
            let start = format!("{name}_bucket{{{labels},le=\"");
            for (end, count) in ends.iter().zip(histogram.cumulative()) {
                self.0.push_str(&start);
                self.0.push_str(end);
                count.write(&mut self.0);
                self.0.push('\n');
            }
            self.sample(name, "_sum", labels, seconds(histogram.sum_us));
            self.sample(name, "_count", labels, histogram.count());
        }
    }

    fn head(&mut self, name: &str, kind: &str, help: &str) {
        self.0.extend(["# HELP ", name, " ", help, "\n# TYPE ", name, " ", kind, "\n"]);
    }

    fn sample(&mut self, name: &str, suffix: &str, labels: &str, value: impl Number) {
        let [open, close] = if labels.is_empty() { ["", " "] } else { ["{", "} "] };
        self.0.extend([name, suffix, open, labels, close]);
        value.write(&mut self.0);
        self.0.push('\n');
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn a_label_stays_text() {
        let text = super::labels([("a", "x\"} 1\nup{b=\"\\"), ("b", "é\x1b[2J\r")]);
        assert_eq!(text, r#"a="x\"} 1\nup{b=\"\\",b="é\\x1b[2J\\x0d""#);
    }
}
