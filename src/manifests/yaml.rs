//! YAML and JSON with line numbers, read as `kubectl` reads them, which is by the rules of YAML 1.1.

use std::collections::HashMap;
use std::rc::Rc;

use serde_json::Value;
use serde_saphyr::granit_parser::{Event, Parser, ScalarStyle};

pub const MAX_DEPTH: usize = 64;
/// The bytes that aliases may add to a file.
pub const MAX_EXPANSION: usize = 16 << 20;
const NODE_WEIGHT: usize = 16;

#[derive(Debug)]
pub struct Node {
    pub line: usize,
    pub content: Content,
    /// With aliases expanded.
    weight: usize,
    depth: usize,
}

#[derive(Debug)]
pub enum Content {
    Scalar(Value),
    List(Vec<Rc<Node>>),
    /// In order. Where a name is repeated, the last counts.
    Map(Vec<Field>),
}

#[derive(Clone, Debug)]
pub struct Field {
    pub name: String,
    pub line: usize,
    pub value: Rc<Node>,
    pub is_merged: bool,
}

#[derive(Debug, PartialEq, Eq)]
pub struct SyntaxError {
    pub line: usize,
    pub message: String,
}

impl Node {
    pub fn fields(&self) -> &[Field] {
        if let Content::Map(fields) = &self.content { fields } else { &[] }
    }

    pub fn items(&self) -> &[Rc<Node>] {
        if let Content::List(items) = &self.content { items } else { &[] }
    }

    pub fn field(&self, name: &str) -> Option<&Field> {
        self.fields().iter().rev().find(|field| field.name == name)
    }

    pub fn at(&self, path: &[&str]) -> Option<&Node> {
        path.iter().try_fold(self, |node, name| Some(&*node.field(name)?.value))
    }

    pub fn text(&self, path: &[&str]) -> Option<&str> {
        if let Content::Scalar(Value::String(text)) = &self.at(path)?.content { Some(text) } else { None }
    }

    /// The line of a dotted path, or of as much of it as exists.
    pub fn line_of(&self, path: &str) -> usize {
        let mut place = (self, self.line);
        for name in path.split('.') {
            let Some(field) = place.0.field(name) else { break };
            place = (&field.value, field.line);
        }
        place.1
    }
}

/// The documents that could be read, and an error for each that could not.
pub struct Stream {
    pub documents: Vec<Rc<Node>>,
    pub errors: Vec<SyntaxError>,
}

pub fn parse(text: &str) -> Stream {
    let (mut builder, mut errors) = (Builder::default(), Vec::new());
    for piece in json_objects(text).unwrap_or_else(|| yaml_documents(text)) {
        errors.extend(builder.read(piece).err());
        builder.lines_before += piece.matches('\n').count();
        builder.open.clear();
        builder.anchors.clear();
    }
    Stream { documents: builder.documents, errors }
}

/// Splits before each `---`, as `kubectl` does, so that a broken document hides no other.
fn yaml_documents(text: &str) -> Vec<&str> {
    let (mut pieces, mut start) = (Vec::new(), 0);
    for (at, marker) in text.match_indices("\n---") {
        if text[at + marker.len()..].chars().next().is_none_or(char::is_whitespace) {
            pieces.push(&text[start..=at]);
            start = at + 1;
        }
    }
    pieces.push(&text[start..]);
    pieces
}

/// `kubectl` also takes JSON objects that follow each other with nothing between.
fn json_objects(text: &str) -> Option<Vec<&str>> {
    let mut objects = serde_json::Deserializer::from_str(text).into_iter::<serde::de::IgnoredAny>();
    let (mut pieces, mut start) = (Vec::new(), 0);
    while text[start..].trim_start().starts_with('{') && objects.next().is_some_and(|object| object.is_ok()) {
        pieces.push(&text[start..objects.byte_offset()]);
        start = objects.byte_offset();
    }
    text[start..].trim().is_empty().then_some(pieces)
}

#[derive(Default)]
struct Builder {
    documents: Vec<Rc<Node>>,
    open: Vec<Open>,
    anchors: HashMap<usize, Rc<Node>>,
    expansion: usize,
    lines_before: usize,
}

struct Open {
    line: usize,
    anchor: usize,
    children: Vec<Rc<Node>>,
}

impl Builder {
    fn read(&mut self, text: &str) -> Result<(), SyntaxError> {
        for event in Parser::new_from_str(text) {
            let (event, span) = event.map_err(|error| SyntaxError {
                line: self.lines_before + error.marker().line(),
                message: format!(
                    "this is not valid YAML ({}); correct it, or render it first if it is a template",
                    error.info()
                ),
            })?;
            let line = self.lines_before + span.start.line();
            self.take(event, line).map_err(|message| SyntaxError { line, message })?;
        }
        Ok(())
    }

    fn take(&mut self, event: Event<'_>, line: usize) -> Result<(), String> {
        let too_deep = || format!("nesting goes deeper than the limit of {MAX_DEPTH} levels; flatten it");
        let (node, anchor) = match event {
            Event::SequenceStart(_, anchor, _) | Event::MappingStart(_, anchor, _) => {
                self.open.push(Open { line, anchor, children: Vec::new() });
                return if self.open.len() > MAX_DEPTH { Err(too_deep()) } else { Ok(()) };
            }
            Event::SequenceEnd | Event::MappingEnd => {
                let Some(Open { line, anchor, children }) = self.open.pop() else { return Ok(()) };
                let weight = NODE_WEIGHT + children.iter().map(|child| child.weight).sum::<usize>();
                let depth = 1 + children.iter().map(|child| child.depth).max().unwrap_or_default();
                let content =
                    if event == Event::MappingEnd { Content::Map(fields(&children)) } else { Content::List(children) };
                (Rc::new(Node { line, content, weight, depth }), anchor)
            }
            Event::Scalar(text, style, anchor, tag) => {
                let is_text = match tag.as_ref().and_then(|tag| tag.core_suffix()) {
                    Some(suffix) => suffix == "str",
                    None => style != ScalarStyle::Plain || tag.is_some(),
                };
                let value = if is_text { None } else { resolve(&text) };
                let weight = NODE_WEIGHT + text.len();
                (
                    Rc::new(Node {
                        line,
                        content: Content::Scalar(value.unwrap_or_else(|| text.into())),
                        weight,
                        depth: 0,
                    }),
                    anchor,
                )
            }
            Event::Alias(anchor) => {
                let node =
                    self.anchors.get(&anchor).ok_or("an alias refers to something that contains it; remove it")?;
                self.expansion += node.weight;
                if self.expansion > MAX_EXPANSION {
                    return Err(format!("aliases expand past the limit of {} MiB; use fewer", MAX_EXPANSION >> 20));
                }
                (node.clone(), 0)
            }
            _ => return Ok(()),
        };
        if node.depth + self.open.len() > MAX_DEPTH {
            return Err(too_deep());
        }
        if anchor != 0 {
            self.anchors.insert(anchor, node.clone());
        }
        self.open.last_mut().map_or(&mut self.documents, |parent| &mut parent.children).push(node);
        Ok(())
    }
}

fn fields(children: &[Rc<Node>]) -> Vec<Field> {
    let mut fields = Vec::new();
    for [key, value] in children.as_chunks().0 {
        let name = match &key.content {
            Content::Scalar(Value::String(text)) => text.clone(),
            Content::Scalar(other) => other.to_string(),
            _ => "?".into(),
        };
        if name == "<<" {
            let merged = value.items().iter().rev().chain([value]).flat_map(|source| source.fields());
            fields.extend(merged.map(|field| Field { is_merged: true, ..field.clone() }));
        } else {
            fields.push(Field { name, line: key.line, value: value.clone(), is_merged: false });
        }
    }
    fields
}

/// What an unquoted scalar is, if not text. A date is text.
fn resolve(text: &str) -> Option<Value> {
    match text {
        "" | "~" | "null" | "Null" | "NULL" => return Some(Value::Null),
        "y" | "Y" | "yes" | "Yes" | "YES" | "on" | "On" | "ON" | "true" | "True" | "TRUE" => return Some(true.into()),
        "n" | "N" | "no" | "No" | "NO" | "off" | "Off" | "OFF" | "false" | "False" | "FALSE" => {
            return Some(false.into());
        }
        // JSON has no such numbers, so any fraction will do to have them refused.
        ".inf" | ".Inf" | ".INF" | "+.inf" | "-.inf" | ".nan" | ".NaN" | ".NAN" => return Some(0.5.into()),
        _ if !text.starts_with(|c: char| c.is_ascii_digit() || "+-.".contains(c)) => return None,
        _ => {}
    }
    let plain = text.replace('_', "").to_ascii_lowercase();
    let unsigned = plain.strip_prefix(['+', '-']).unwrap_or(&plain);
    let prefixes = [("0x", 16), ("0o", 8), ("0b", 2), ("0", 8), ("", 10)];
    let (digits, radix) =
        prefixes.into_iter().find_map(|(prefix, radix)| Some((unsigned.strip_prefix(prefix)?, radix)))?;
    if let Some(number) = i64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with(['+', '-'])) {
        return Some(if plain.starts_with('-') { -number } else { number }.into());
    }
    let is_decimal = unsigned.starts_with(|c: char| c.is_ascii_digit() || c == '.');
    let number = plain.parse::<f64>().ok().filter(|number| is_decimal && number.is_finite())?;
    Some(if number.fract() == 0.0 && number.abs() < 9e18 { (number as i64).into() } else { number.into() })
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use serde_json::json;

    #[test]
    fn unquoted_scalars_follow_yaml_1_1() {
        for (text, value) in
            [("no", json!(false)), ("2024", json!(2024)), ("0", json!(0)), ("010", json!(8)), ("1_0", json!(10))]
        {
            assert_eq!(resolve(text), Some(value), "{text}");
        }
        for text in ["2027-06-30", "1h30m", "10m", "1.2.3", "-inf", "12:30", "nO"] {
            assert_eq!(resolve(text), None, "{text}");
        }
    }

    #[test]
    fn json_objects_in_a_row_keep_their_lines() {
        let Stream { documents, errors } = parse("{\"a\": 1}\n{\n\t\"b\": \"\\ud83d\\ude00\\/\"\n}\n");
        assert_eq!(errors, []);
        assert_eq!((documents[1].line_of("b"), documents[1].text(&["b"])), (3, Some("😀/")));
    }

    #[test]
    fn bombs_are_refused() {
        let level = |n: usize| format!("a{n}: &a{n} [{}]\n", format!("*a{},", n - 1).repeat(9));
        let laughs = format!("a0: &a0 lol\n{}", (1..12).map(level).collect::<String>());
        assert!(parse(&laughs).errors[0].message.contains("aliases expand"));
        assert!(parse(&"- ".repeat(100_000)).errors[0].message.contains("nesting"));
        assert!(parse("a: &a [*a]").errors[0].message.contains("alias"));
    }

    proptest! {
        #[test]
        fn no_text_panics(text in "[-a0:&*\\[\\]{}\",#|>!<é \n\t]{0,60}") {
            let documents = parse(&text).documents;
            prop_assert!(documents.iter().all(|document| document.depth <= MAX_DEPTH));
        }
    }
}
