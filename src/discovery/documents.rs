//! The bodies: a published document, a subscriber's filter, and the list that NOTIFY carries.

use uppsala::xpath::XPathEvaluator;
use uppsala::{Document, Parser};

use crate::catalog::Offer;
use crate::model::Invalid;

const DEPTH: u32 = 16;
const FILTER_BYTES: usize = 1024;
/// Nodes that a filter may visit in one document. A document that takes more does not match.
const FILTER_VISITS: usize = 50_000;

fn parse(text: &str, depth: u32) -> Result<Document<'_>, Invalid> {
    let parser = Parser::new().with_forbid_dtd(true).with_max_depth(depth);
    parser
        .parse(text.trim_start_matches('\u{feff}').trim_start())
        .map_err(|error| Invalid(format!("the XML is refused: {error}")))
}

pub(super) fn text(body: &[u8]) -> Result<&str, Invalid> {
    str::from_utf8(body).map_err(|_| Invalid("the body is not UTF-8".into()))
}

/// What one provider has published.
pub(super) struct Description {
    /// Its root element, as it was written.
    pub(super) text: String,
    tree: Document<'static>,
    /// Any document is passed on, but only one with prices is ranked.
    pub(super) offer: Option<Offer>,
}

impl Description {
    pub(super) fn read(text: &str) -> Result<Self, Invalid> {
        let mut tree = parse(text, DEPTH)?;
        let text = tree
            .document_element()
            .and_then(|root| tree.node_source(root))
            .unwrap_or("")
            .to_owned();
        let has_prices = !tree.get_elements_by_tag_name("tariff-function").is_empty();
        let offer = has_prices
            .then(|| Offer::parse(text.as_bytes()))
            .transpose()
            .map_err(|error| Invalid(error.to_string()))?;
        tree.prepare_xpath();
        Ok(Self { text, tree: tree.into_static(), offer })
    }
}

#[derive(Clone)]
pub(crate) struct Filter(String);

impl Filter {
    pub(crate) fn new(expression: &str) -> Result<Self, Invalid> {
        if expression.len() > FILTER_BYTES {
            return Err(Invalid(format!("a filter has at most {FILTER_BYTES} bytes")));
        }
        let filter = Self(expression.trim().into());
        filter
            .evaluate(&Description::read("<rdd/>")?)
            .map_err(|error| Invalid(format!("the filter is refused: {error}")))?;
        Ok(filter)
    }

    pub(super) fn from_body(body: &[u8]) -> Result<Option<Self>, Invalid> {
        if body.trim_ascii().is_empty() {
            return Ok(None);
        }
        let tree = parse(text(body)?, DEPTH)?;
        let is_named = |node: &_, name| {
            tree.element(*node).is_some_and(|element| element.name.local_name == name)
        };
        let root = tree.document_element().filter(|root| is_named(root, "ssd"));
        match root
            .map(|root| {
                tree.children_iter(root)
                    .filter(|child| is_named(child, "xpath"))
                    .collect::<Vec<_>>()
            })
            .as_deref()
        {
            Some([only]) => Self::new(&tree.text_content_deep(*only)).map(Some),
            _ => Err(Invalid(
                "the body must be empty, or <ssd><xpath>EXPRESSION</xpath></ssd>".into(),
            )),
        }
    }

    pub(super) fn to_body(&self) -> String {
        format!("<ssd><xpath>{}</xpath></ssd>", quick_xml::escape::escape(&self.0))
    }

    fn evaluate(&self, Description { tree, .. }: &Description) -> uppsala::XmlResult<bool> {
        Ok(XPathEvaluator::new()
            .with_max_node_visits(FILTER_VISITS)
            .evaluate(tree, tree.root(), &self.0)?
            .to_boolean())
    }

    pub(super) fn matches(&self, description: &Description) -> bool {
        self.evaluate(description).unwrap_or(false)
    }
}

pub(super) fn write_list<'a>(descriptions: impl Iterator<Item = &'a Description>) -> String {
    format!(
        "<sdd>{}</sdd>",
        descriptions.map(|description| description.text.as_str()).collect::<String>()
    )
}

/// The offers in a list. One that cannot be read does not hide the others.
pub(super) fn read_list(body: &[u8]) -> Result<Vec<Offer>, Invalid> {
    let tree = parse(text(body)?, DEPTH + 1)?;
    let members = tree.document_element().into_iter().flat_map(|root| tree.children_iter(root));
    let texts = members.filter_map(|member| tree.element(member).and(tree.node_source(member)));
    Ok(texts
        .take(crate::model::limits::PUBLICATIONS)
        .filter_map(|text| Description::read(text).ok()?.offer)
        .collect())
}
