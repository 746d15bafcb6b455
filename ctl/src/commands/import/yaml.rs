//! YAML as a tree of plain text. twemproxy gives no value a type, so `0123` must stay `0123`.
//! No error quotes a value, which could be a password.

use anyhow::{Error, Result, anyhow};
use yaml_rust2::parser::{Event, Parser};

/// twemproxy's files go three deep.
const MAX_DEPTH: usize = 16;

pub struct Node {
    line: usize,
    content: Content,
}

enum Content {
    Text(String),
    List(Vec<Node>),
    Map(Vec<(String, Node)>),
}

impl Node {
    pub fn error(&self, cause: impl std::fmt::Display) -> Error {
        at(self.line, cause)
    }

    pub fn text(&self) -> Option<&str> {
        if let Content::Text(text) = &self.content { Some(text) } else { None }
    }

    pub fn list(&self) -> Option<&[Node]> {
        if let Content::List(items) = &self.content { Some(items) } else { None }
    }

    pub fn map(&self) -> Option<&[(String, Node)]> {
        if let Content::Map(fields) = &self.content { Some(fields) } else { None }
    }
}

fn at(line: usize, cause: impl std::fmt::Display) -> Error {
    anyhow!("line {line}: {cause}")
}

pub fn parse(text: &str) -> Result<Node> {
    let mut reader = Reader(Parser::new_from_str(text));
    let root = reader.node(0)?.ok_or_else(|| anyhow!("it is empty"))?;
    match reader.node(0)? {
        Some(more) if more.text() != Some("") => Err(more.error("a second YAML document starts")),
        _ => Ok(root),
    }
}

struct Reader<'a>(Parser<std::str::Chars<'a>>);

impl Reader<'_> {
    /// `None` at the end of a list, a map or the file.
    fn node(&mut self, depth: usize) -> Result<Option<Node>> {
        loop {
            let token = self.0.next_token();
            let (event, place) = token.map_err(|it| at(it.marker().line(), it.info()))?;
            let line = place.line();
            let content = match event {
                _ if depth > MAX_DEPTH => return Err(at(line, "it nests too deeply")),
                Event::Scalar(text, ..) => Content::Text(text),
                Event::SequenceStart(..) => Content::List(self.items(depth + 1)?),
                Event::MappingStart(..) => Content::Map(pairs(self.items(depth + 1)?)?),
                Event::Alias(_) => return Err(at(line, "twemproxy takes no YAML aliases")),
                Event::SequenceEnd | Event::MappingEnd | Event::StreamEnd => return Ok(None),
                _ => continue,
            };
            return Ok(Some(Node { line, content }));
        }
    }

    fn items(&mut self, depth: usize) -> Result<Vec<Node>> {
        std::iter::from_fn(|| self.node(depth).transpose()).collect()
    }
}

fn pairs(items: Vec<Node>) -> Result<Vec<(String, Node)>> {
    let (mut items, mut fields) = (items.into_iter(), Vec::new());
    let mut seen = std::collections::HashSet::new();
    while let (Some(key), Some(value)) = (items.next(), items.next()) {
        let name = key.text().ok_or_else(|| key.error("expected a name before the colon"))?.trim();
        if !seen.insert(name.to_owned()) {
            return Err(key.error(format!("{name} is given twice")));
        }
        fields.push((name.to_owned(), Node { line: key.line, ..value }));
    }
    Ok(fields)
}
