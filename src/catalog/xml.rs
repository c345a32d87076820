//! XML documents as small trees, with errors that name their line.

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::str::FromStr;

use encoding_rs::Encoding;
use quick_xml::events::{BytesStart, Event};

use super::source::Source;
use crate::files::{FileError, Result, text};
use crate::model::{Amount, limits};

const DEPTH: usize = 16;

pub(super) struct Document {
    /// What errors call it: a path, or a description.
    name: PathBuf,
    /// Decoded, and without a declaration, which would no longer be true of it.
    pub(super) text: String,
    root: Node,
}

#[derive(Default)]
struct Node {
    name: String,
    line: usize,
    attributes: Vec<(String, String)>,
    /// All text directly inside it, even between its children.
    text: String,
    children: Vec<Node>,
}

/// Names are compared without their case or their namespace.
#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    document: &'a Document,
    node: &'a Node,
}

/// The encoding that the declaration names, in whatever quotation marks.
fn declared_encoding(bytes: &[u8]) -> std::result::Result<Option<&'static Encoding>, String> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(300)]);
    let declaration =
        head.trim_start().strip_prefix("<?xml").and_then(|rest| rest.split("?>").next());
    let Some((_, rest)) = declaration.and_then(|declaration| declaration.split_once("encoding"))
    else {
        return Ok(None);
    };
    let is_label = |letter: char| letter.is_ascii_alphanumeric() || "-_".contains(letter);
    let label = rest.split(|letter| !is_label(letter)).find(|word| !word.is_empty()).unwrap_or("");
    // What could be read this far as single bytes is not UTF-16, whatever it says.
    let encoding =
        Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding);
    encoding.map(Some).ok_or_else(|| format!("declares the unknown encoding {label:?}"))
}

impl Document {
    pub(super) fn read(source: Source<'_>, path: &Path, root: &str) -> Result<Self> {
        Self::parse(path, &source.read(path)?, root)
    }

    pub(super) fn parse(name: &Path, bytes: &[u8], root: &str) -> Result<Self> {
        if bytes.len() > limits::XML_BYTES {
            return Err(FileError::new(
                name,
                format!("is larger than {} KiB", limits::XML_BYTES / 1024),
            ));
        }
        let text = declared_encoding(bytes)
            .and_then(|declared| text::decode(bytes, declared))
            .map_err(|cause| FileError::new(name, cause))?;
        // The declaration has done its work. Word processors curl its quotation marks.
        let declared = text
            .trim_start()
            .strip_prefix("<?xml")
            .filter(|rest| rest.starts_with(char::is_whitespace));
        let body =
            declared.and_then(|rest| rest.split_once("?>")).map_or(text.as_str(), |(_, body)| body);
        let first_line = 1 + text[..text.len() - body.len()].matches('\n').count();
        let tree =
            tree(body, first_line).map_err(|(line, cause)| FileError::at(name, line, cause))?;
        let document = Self { name: name.into(), text: body.trim().to_owned(), root: tree };
        match document.root() {
            found if found.is(root) => Ok(document),
            found => {
                Err(found
                    .error(format!("the document must be <{root}>, not <{}>", found.node.name)))
            }
        }
    }

    pub(super) fn root(&self) -> Element<'_> {
        Element { document: self, node: &self.root }
    }
}

fn node(tag: &BytesStart<'_>, line: usize) -> std::result::Result<Node, quick_xml::Error> {
    let mut node = Node { name: tag.local_name().into_inner().to_owned(), line, ..Node::default() };
    for attribute in tag.attributes() {
        let attribute = attribute?;
        if attribute.key.as_namespace_binding().is_none() && attribute.key.prefix().is_none() {
            node.attributes.push((
                attribute.key.0.to_owned(),
                attribute.normalized_value(quick_xml::XmlVersion::Implicit1_0)?.into_owned(),
            ));
        }
    }
    Ok(node)
}

fn tree(text: &str, mut line: usize) -> std::result::Result<Node, (usize, String)> {
    let mut reader = quick_xml::Reader::from_str(text);
    reader.config_mut().expand_empty_elements = true;
    let (mut open, mut read) = (vec![Node::default()], 0);
    loop {
        let position = usize::try_from(reader.buffer_position()).unwrap_or(read);
        line += text
            .as_bytes()
            .get(read..position)
            .unwrap_or_default()
            .iter()
            .filter(|&&byte| byte == b'\n')
            .count();
        read = position;
        let malformed = |error: quick_xml::Error| (line, format!("the XML is malformed: {error}"));
        let words = match reader.read_event().map_err(malformed)? {
            Event::Start(_) if open.len() > DEPTH => {
                return Err((line, format!("elements are nested more than {DEPTH} deep")));
            }
            Event::Start(tag) => {
                open.push(node(&tag, line).map_err(malformed)?);
                continue;
            }
            Event::End(_) => {
                let closed = open.pop();
                open.last_mut()
                    .into_iter()
                    .zip(closed)
                    .for_each(|(parent, closed)| parent.children.push(closed));
                continue;
            }
            Event::Text(words) => words.into_inner(),
            Event::CData(words) => words.into_inner(),
            Event::GeneralRef(name) => quick_xml::escape::unescape(&format!("&{};", &*name))
                .map_err(|error| malformed(error.into()))?
                .into_owned()
                .into(),
            Event::DocType(_) => {
                return Err((line, "a DTD is not allowed; remove the DOCTYPE".into()));
            }
            Event::Eof => break,
            Event::Empty(_) | Event::Comment(_) | Event::Decl(_) | Event::PI(_) => continue,
        };
        open.last_mut().into_iter().for_each(|element| element.text += &words);
    }
    match open.pop() {
        Some(unclosed) if !open.is_empty() => {
            Err((unclosed.line, format!("<{}> is not closed", unclosed.name)))
        }
        Some(mut top) if top.children.len() == 1 && top.text.trim().is_empty() => {
            Ok(top.children.remove(0))
        }
        _ => Err((1, "an XML document is one element, with no text around it".into())),
    }
}

impl<'a> Element<'a> {
    pub(super) fn is(self, name: &str) -> bool {
        self.node.name.eq_ignore_ascii_case(name)
    }

    pub(super) fn error(self, cause: impl Display) -> FileError {
        FileError::at(&self.document.name, self.node.line, cause)
    }

    /// Refuses children and attributes with other names: a misspelt price must not be a free one.
    pub(super) fn only(self, children: &[&str], attributes: &[&str]) -> Result<Self> {
        let is_among =
            |name: &str, known: &[&str]| known.iter().any(|known| name.eq_ignore_ascii_case(known));
        let hint = |name: &str, known: &[&str]| crate::files::suggest(name, known.iter().copied());
        if let Some(child) =
            self.node.children.iter().find(|child| !is_among(&child.name, children))
        {
            let cause = format!(
                "<{}> has no element <{}>{}",
                self.node.name,
                child.name,
                hint(&child.name, children)
            );
            return Err(Self { node: child, ..self }.error(cause));
        }
        match self.node.attributes.iter().find(|(name, _)| !is_among(name, attributes)) {
            Some((name, _)) => Err(self.error(format!(
                "<{}> has no attribute {name:?}{}",
                self.node.name,
                hint(name, attributes)
            ))),
            None => Ok(self),
        }
    }

    pub(super) fn children(self, name: &'a str) -> impl Iterator<Item = Self> {
        self.node
            .children
            .iter()
            .map(move |node| Self { node, ..self })
            .filter(move |child| child.is(name))
    }

    /// A child that may be there once.
    pub(super) fn child(self, name: &'a str) -> Result<Option<Self>> {
        let mut children = self.children(name);
        match (children.next(), children.next()) {
            (_, Some(second)) => Err(second.error(format!("<{name}> is there twice"))),
            (first, None) => Ok(first),
        }
    }

    pub(super) fn text(self) -> &'a str {
        self.node.text.trim()
    }

    fn parse<T: FromStr<Err: Display>>(self, what: &str, text: &str) -> Result<T> {
        text.trim().parse().map_err(|cause| self.error(format!("in {what}: {cause}")))
    }

    /// The value of a child that holds nothing else.
    pub(super) fn value<T: FromStr<Err: Display>>(self, name: &'a str) -> Result<Option<T>> {
        self.child(name)?
            .map(|child| child.only(&[], &[])?.parse(&format!("<{name}>"), child.text()))
            .transpose()
    }

    pub(super) fn attribute<T: FromStr<Err: Display>>(self, name: &str) -> Result<Option<T>> {
        let found = self.node.attributes.iter().find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, text)| self.parse(name, text)).transpose()
    }

    /// `value`, or an error that says what is missing.
    pub(super) fn needs<T>(self, what: &str, value: Option<T>) -> Result<T> {
        value.ok_or_else(|| self.error(format!("<{}> needs {what}", self.node.name)))
    }

    /// An amount in a child, which must not be negative.
    pub(super) fn price(self, name: &'a str) -> Result<Option<Amount>> {
        Ok(self.value::<super::values::Price>(name)?.map(|price| price.0))
    }
}
