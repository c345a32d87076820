//! Reading signed XML strictly: by namespace, and with one reading for each value.

use std::fmt::Display;
use std::str::FromStr;

use uppsala::{Document, NodeId, NodeKind, Parser};

use crate::model::{Invalid, limits};

pub(super) const SAML: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
const DEPTH: u32 = 24;
/// Canonicalisation takes time for each.
const NODES: usize = 4_000;

pub(super) type Result<T> = std::result::Result<T, Invalid>;

pub(super) fn parse_any(bytes: &[u8]) -> Result<Document<'_>> {
    if bytes.len() > limits::XML_BYTES {
        return Err(Invalid(format!(
            "the document is larger than {} KiB",
            limits::XML_BYTES / 1024
        )));
    }
    let text = str::from_utf8(bytes).map_err(|_| Invalid("the document is not UTF-8".into()))?;
    let parser = Parser::new().with_forbid_dtd(true).with_max_depth(DEPTH);
    parser
        .parse(text.trim_start_matches('\u{feff}').trim_start())
        .map_err(|error| Invalid(format!("the XML is refused: {error}")))
}

/// For a file of the operator's, whose size was limited when it was read.
pub(super) fn parse_large(text: &str) -> Result<Document<'_>> {
    // Without a DTD, no entity is longer than the reference to it.
    let parser = Parser::new().with_forbid_dtd(true).with_max_entity_expansion(text.len());
    (parser.with_max_depth(DEPTH).parse(text.trim_start()))
        .map_err(|error| Invalid(format!("the XML is refused: {error}")))
}

/// Refuses comments too: a signature does not cover them, and one can cut a value in two.
pub(super) fn parse(bytes: &[u8]) -> Result<Document<'_>> {
    let tree = parse_any(bytes)?;
    let nodes = tree.descendants(root(&tree)?.node);
    if nodes.len() > NODES {
        return Err(Invalid(format!("the document has more than {NODES} nodes")));
    }
    if nodes.iter().any(|node| {
        matches!(
            tree.node_kind(*node),
            Some(NodeKind::Comment(_) | NodeKind::ProcessingInstruction(_))
        )
    }) {
        return Err(Invalid(
            "a signed element must have no comment or processing instruction".into(),
        ));
    }
    Ok(tree)
}

pub(super) fn root<'a>(tree: &'a Document<'a>) -> Result<Element<'a>> {
    let node = tree.document_element().ok_or_else(|| Invalid("the document is empty".into()))?;
    Ok(Element { tree, node })
}

pub(super) fn escape(text: impl ToString) -> String {
    quick_xml::escape::escape(text.to_string()).into_owned()
}

#[derive(Clone, Copy)]
pub(super) struct Element<'a> {
    pub(super) tree: &'a Document<'a>,
    pub(super) node: NodeId,
}

impl<'a> Element<'a> {
    pub(super) fn name(self) -> &'a str {
        self.tree.element(self.node).map_or("", |element| &element.name.local_name)
    }

    pub(super) fn is(self, namespace: &str, name: &str) -> bool {
        self.tree.element(self.node).is_some_and(|element| element.matches_name_ns(namespace, name))
    }

    pub(super) fn must_be(self, namespace: &str, name: &str) -> Result<Self> {
        match self.is(namespace, name) {
            true => Ok(self),
            false => Err(Invalid(format!(
                "<{}> stands where <{name}> of the namespace {namespace} must",
                self.name()
            ))),
        }
    }

    pub(super) fn source(self) -> &'a str {
        self.tree.node_source(self.node).unwrap_or("")
    }

    pub(super) fn children(self) -> impl Iterator<Item = Self> {
        let elements = self
            .tree
            .children_iter(self.node)
            .filter(move |node| self.tree.element(*node).is_some());
        elements.map(move |node| Self { node, ..self })
    }

    pub(super) fn each(self, namespace: &'a str, name: &'a str) -> impl Iterator<Item = Self> {
        self.children().filter(move |child| child.is(namespace, name))
    }

    /// At any depth, and itself too.
    pub(super) fn all(self, namespace: &'a str, name: &'a str) -> impl Iterator<Item = Self> {
        let below =
            self.tree.descendants(self.node).into_iter().filter(move |node| *node != self.node);
        std::iter::once(self.node)
            .chain(below)
            .map(move |node| Self { node, ..self })
            .filter(move |element| element.is(namespace, name))
    }

    /// Itself, and then each element around it.
    pub(super) fn outwards(self) -> impl Iterator<Item = Self> {
        std::iter::successors(Some(self.node), move |node| self.tree.parent(*node))
            .filter(move |node| self.tree.element(*node).is_some())
            .map(move |node| Self { node, ..self })
    }

    /// A document whose root holds `content`, with the namespaces that it would have in here.
    pub(super) fn with_content(self, content: &str) -> String {
        let mut declared = std::collections::BTreeMap::<&str, String>::new();
        for element in self.outwards().filter_map(|around| around.tree.element(around.node)) {
            for (prefix, name) in &element.namespace_declarations {
                let colon = if prefix.is_empty() { "" } else { ":" };
                let declaration = format!(" xmlns{colon}{prefix}=\"{}\"", escape(name));
                declared.entry(prefix.as_ref()).or_insert(declaration);
            }
        }
        format!("<content{}>{content}</content>", declared.into_values().collect::<String>())
    }

    pub(super) fn optional(self, namespace: &'a str, name: &'a str) -> Result<Option<Self>> {
        let mut found = self.each(namespace, name);
        match (found.next(), found.next()) {
            (first, None) => Ok(first),
            _ => Err(Invalid(format!("<{}> has <{name}> twice", self.name()))),
        }
    }

    pub(super) fn one(self, namespace: &'a str, name: &'a str) -> Result<Self> {
        self.optional(namespace, name)?
            .ok_or_else(|| Invalid(format!("<{}> needs <{name}>", self.name())))
    }

    pub(super) fn value<T: FromStr<Err: Display>>(self) -> Result<T> {
        if self.children().next().is_some() {
            return Err(Invalid(format!("<{}> must hold only text", self.name())));
        }
        self.tree
            .text_content_deep(self.node)
            .trim()
            .parse()
            .map_err(|cause| Invalid(format!("in <{}>: {cause}", self.name())))
    }

    /// One without a namespace.
    pub(super) fn attribute(self, name: &str) -> Option<&'a str> {
        let attributes = &self.tree.element(self.node)?.attributes;
        attributes.iter().find(|known| known.name.matches(None, name)).map(|known| &*known.value)
    }

    pub(super) fn needs<T: FromStr<Err: Display>>(self, name: &str) -> Result<T> {
        let text = self
            .attribute(name)
            .ok_or_else(|| Invalid(format!("<{}> needs the attribute {name}", self.name())))?;
        text.parse().map_err(|cause| Invalid(format!("in {name}: {cause}")))
    }
}
