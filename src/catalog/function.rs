//! A tariff function: the XML in which a provider says which value goes with which plan, service
//! and location.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::terms::{self, Terms};
use super::values::{DayNames, Price, TimeOfDay, WrittenRate};
use super::xml::{Document, Element};
use crate::files::Result;
use crate::model::{AnyOf, Pattern, Patterns, Unit, Units};
use crate::rating::{Case, Match, Source, Term};

const PRICE_ATTRIBUTES: [&str; 4] = ["price", "per", "first", "step"];

/// The elements of one kind, by their ids.
struct Named<'a> {
    kind: &'static str,
    elements: HashMap<String, Element<'a>>,
}

impl<'a> Named<'a> {
    fn read(
        root: Element<'a>,
        kind: &'static str,
        children: &[&str],
        attributes: &[&str],
    ) -> Result<Self> {
        let mut elements = HashMap::new();
        for element in root.children(kind) {
            let id: String = element
                .only(children, &[&["id"], attributes].concat())?
                .needs("an id", element.attribute("id")?)?;
            if elements.insert(id.clone(), element).is_some() {
                return Err(element.error(format!("the {kind} {id:?} is defined twice")));
            }
        }
        Ok(Self { kind, elements })
    }

    /// The one that an association names, if it names any.
    fn of(&self, association: Element<'_>) -> Result<Option<(String, Element<'a>)>> {
        let find = |id: String| match self.elements.get(&id) {
            Some(element) => Ok((id, *element)),
            None => Err(association.error(format!("there is no {} {id:?}", self.kind))),
        };
        association.attribute(self.kind)?.map(find).transpose()
    }
}

/// The unit of one SERVICE, and its associations in their order. `wanted` may be left out if the
/// document has only one.
pub(super) fn read(
    path: &Path,
    wanted: Option<&str>,
    name: &str,
    terms: &mut Terms<'_>,
) -> Result<(Unit, Vec<Case>)> {
    from_element(Document::read(path, "tariff-function")?.root(), wanted, name, terms)
}

pub(super) fn from_element(
    root: Element<'_>,
    wanted: Option<&str>,
    name: &str,
    terms: &mut Terms<'_>,
) -> Result<(Unit, Vec<Case>)> {
    let root = root.only(&["PLAN", "SERVICE", "LOCATION", "VALUE", "ASSOCIATION"], &[])?;
    let plans = Named::read(root, "PLAN", &[], &[])?;
    let services = Named::read(root, "SERVICE", &[], &["unit"])?;
    let locations = Named::read(root, "LOCATION", &[], &["called", "network", "area"])?;
    let values = Named::read(
        root,
        "VALUE",
        &["band"],
        &[&["startup", "termination"], &PRICE_ATTRIBUTES[..]].concat(),
    )?;

    let only = services.elements.iter().next().filter(|_| services.elements.len() == 1);
    let (service, element) = match wanted {
        Some(wanted) => root.needs(&format!("the SERVICE {wanted:?}"), services.elements.get_key_value(wanted))?,
        None => root.needs("exactly one SERVICE, unless the tariff says function = { file = \"…\", service = \"…\" }", only)?,
    };
    let unit = element.attribute::<String>("unit")?.unwrap_or_else(|| "second".into());
    let unit = Unit::deserialize(unit.into_deserializer())
        .map_err(|error: serde::de::value::Error| element.error(error))?;

    let mut cases = Vec::new();
    for association in root.children("ASSOCIATION") {
        association.only(&[], &["plan", "service", "location", "value"])?;
        let (id, value) = association.needs("a value", values.of(association)?)?;
        let mut when = Match {
            plan: plans.of(association)?.map(|(id, _)| id).into_iter().collect(),
            ..Match::default()
        };
        if let Some((_, location)) = locations.of(association)? {
            (when.called, when.visited_network, when.location) = (
                patterns(location, "called")?,
                patterns(location, "network")?,
                patterns(location, "area")?,
            );
        }
        if services.of(association)?.is_none_or(|(id, _)| id == *service) {
            let term = term(value, &format!("{name} ({id})"), unit, terms)?;
            cases.push(Case { when, term: terms.prices.add_term(term) });
        }
    }
    element.needs("an ASSOCIATION", (!cases.is_empty()).then_some((unit, cases)))
}

pub(super) fn patterns(location: Element<'_>, name: &str) -> Result<Patterns> {
    Ok(location
        .attribute::<String>(name)?
        .iter()
        .flat_map(|list| list.split_whitespace())
        .map(Pattern::new)
        .collect::<AnyOf<_>>()
        .into())
}

fn term(value: Element<'_>, name: &str, unit: Unit, terms: &mut Terms<'_>) -> Result<Term> {
    let fee = |name| Ok(value.attribute::<Price>(name)?.unwrap_or_default().0);
    let mut term = Term {
        startup: fee("startup")?,
        termination: fee("termination")?,
        ..Term::new(name, source(value, unit, terms)?)
    };
    for band in value.children("band") {
        band.only(&[], &[&["days", "from", "to"], &PRICE_ATTRIBUTES[..]].concat())?;
        let (days, times) = (
            band.attribute::<DayNames>("days")?,
            [band.attribute::<TimeOfDay>("from")?, band.attribute("to")?],
        );
        let source = source(band, unit, terms)?;
        terms::add_band(&mut term, unit, None, days.map(|days| days.0), times, source)
            .map_err(|cause| band.error(cause))?;
    }
    Ok(term)
}

/// A rate in the attributes, or a formula in the text.
fn source(element: Element<'_>, unit: Unit, terms: &mut Terms<'_>) -> Result<Source> {
    let (per, first, step) =
        (element.attribute("per")?, element.attribute("first")?, element.attribute("step")?);
    match (element.attribute("price")?, element.text()) {
        (Some(price), "") => Ok(Source::Rate(WrittenRate { price, per, first, step }.build())),
        (None, formula) if !formula.is_empty() && per.or(first).is_none() => {
            terms.formula(formula, unit, step.map_or(Units::ONE, |step| step.0), |cause| {
                element.error(cause)
            })
        }
        _ => element.needs("either a price attribute or a formula as its text", None),
    }
}
