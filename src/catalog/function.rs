//! A tariff function: the XML in which a provider says which value goes with which plan, service,
//! location and quality.

use std::collections::HashMap;
use std::path::Path;

use serde::Deserialize;
use serde::de::IntoDeserializer;

use super::function_value::{PRICE_ATTRIBUTES, Value, free};
use super::terms::Terms;
use super::values::Price;
use super::xml::{Document, Element};
use crate::files::Result;
use crate::model::{Amount, AnyOf, Pattern, Patterns, Unit};
use crate::rating::{Case, Match, Part, Tariff, Term};

/// In one function. Each can make a case of every ASSOCIATION.
const QUALITIES: usize = 32;
/// The prices that one function's hours, qualities and volumes may come to. It bounds the time
/// that checking their formulas takes.
const DERIVED: usize = 1024;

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

/// The places of a value's term, and of that for the volume which it adds.
type Places = (usize, Option<usize>);

/// The associations of one SERVICE, in their order.
struct Function {
    unit: Unit,
    cases: Vec<(Match, Places)>,
}

impl Function {
    fn adds_volume(&self) -> bool {
        self.cases.iter().any(|(_, (_, volume))| volume.is_some())
    }

    fn cases(&self, term: impl Fn(Places) -> usize) -> Vec<Case> {
        let cases = self.cases.iter();
        cases.map(|(when, places)| Case { when: when.clone(), term: term(*places) }).collect()
    }
}

/// The terms of values that go by hour, quality or volume, which are built only once.
#[derive(Default)]
struct Derived {
    /// By the ids of the VALUE, and of the QUALITY if it names that.
    known: HashMap<(String, Option<String>), Places>,
    prices: usize,
}

impl Derived {
    /// Adds the terms of a value to the price list. `quality` is there if the value names it.
    fn add(
        &mut self,
        (id, value): (&str, Value<'_>),
        quality: Option<Element<'_>>,
        tariff: &str,
        terms: &mut Terms<'_>,
    ) -> Result<Places> {
        let (mut key, mut number) = ((id.to_owned(), None::<String>), Amount::ZERO);
        if let Some(quality) = quality {
            let written = quality.attribute::<Price>("value")?;
            number = quality.needs("a value, since a formula names quality", written)?.0;
            key.1 = quality.attribute("id")?;
        }
        if let Some(known) = self.known.get(&key) {
            return Ok(*known);
        }
        let name = match &key.1 {
            Some(quality) => format!("{tariff} ({id}, {quality})"),
            None => format!("{tariff} ({id})"),
        };
        let (term, volume) = value.terms(&name, number, terms)?;
        let prices: usize = volume.iter().chain([&term]).map(|own| own.bands.len() + 1).sum();
        let places = (terms.prices.add_term(term), volume.map(|own| terms.prices.add_term(own)));
        if !value.is_plain() {
            self.known.insert(key, places);
            self.prices += prices;
        }
        if self.prices > DERIVED {
            return Err(value.element.error(format!(
                "hours, qualities and volumes come to more than {DERIVED} prices in this function"
            )));
        }
        Ok(places)
    }
}

/// The tariff `name` for one SERVICE. `wanted` may be left out if the document has only one.
pub(super) fn read(
    path: &Path,
    wanted: Option<&str>,
    name: &str,
    terms: &mut Terms<'_>,
) -> Result<Tariff> {
    let document = Document::read(terms.source(), path, "tariff-function")?;
    let function = associations(document.root(), wanted, name, terms)?;
    let tariff = |unit: Unit, cases: Vec<Case>| Tariff {
        parts: vec![Part { cases, cap: None }],
        ..Tariff::new(name, unit)
    };
    let volume = function.adds_volume().then(|| {
        let unpriced = terms.prices.add_term(Term::new(name, free()));
        let cases = function.cases(|(_, volume)| volume.unwrap_or(unpriced));
        terms.prices.add_tariff(tariff(Unit::Octet, cases))
    });
    Ok(Tariff { volume, ..tariff(function.unit, function.cases(|(term, _)| term)) })
}

/// The unit and the associations of a function that is published, and so counts one unit.
pub(super) fn from_element(
    root: Element<'_>,
    wanted: Option<&str>,
    name: &str,
    terms: &mut Terms<'_>,
) -> Result<(Unit, Vec<Case>)> {
    let function = associations(root, wanted, name, terms)?;
    if function.adds_volume() {
        return Err(root.error("a published function cannot add time and volume"));
    }
    Ok((function.unit, function.cases(|(term, _)| term)))
}

fn associations(
    root: Element<'_>,
    wanted: Option<&str>,
    name: &str,
    terms: &mut Terms<'_>,
) -> Result<Function> {
    let root =
        root.only(&["PLAN", "SERVICE", "LOCATION", "QUALITY", "VALUE", "ASSOCIATION"], &[])?;
    let plans = Named::read(root, "PLAN", &[], &[])?;
    let services = Named::read(root, "SERVICE", &[], &["unit"])?;
    let locations = Named::read(root, "LOCATION", &[], &["called", "network", "area"])?;
    let qualities = Named::read(root, "QUALITY", &[], &["qos_class", "value"])?;
    if qualities.elements.len() > QUALITIES {
        return Err(root.error(format!("a function has at most {QUALITIES} QUALITY elements")));
    }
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

    let (mut cases, mut derived) = (Vec::new(), Derived::default());
    for association in root.children("ASSOCIATION") {
        association.only(&[], &["plan", "service", "location", "quality", "value"])?;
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
        let named = qualities.of(association)?;
        if services.of(association)?.is_some_and(|(id, _)| id != *service) {
            continue;
        }
        let value = Value { element: value, unit };
        let names_quality = value.names_quality();
        let chosen: Vec<Option<Element<'_>>> = match named {
            Some((_, quality)) => vec![Some(quality)],
            None if names_quality => root.children("QUALITY").map(Some).collect(),
            None => vec![None],
        };
        if chosen.is_empty() {
            return Err(value.element.error(
                "the formula names quality; say what that is for each QoS class, like \
                 <QUALITY id=\"hd\" qos_class=\"1 2\" value=\"1.5\"/>",
            ));
        }
        for quality in chosen {
            let qos_class = quality.map(qos_classes).transpose()?.unwrap_or_default();
            let quality = quality.filter(|_| names_quality);
            let places = derived.add((id.as_str(), value), quality, name, terms)?;
            cases.push((Match { qos_class, ..when.clone() }, places));
        }
    }
    element.needs("an ASSOCIATION", (!cases.is_empty()).then_some(Function { unit, cases }))
}

fn qos_classes(quality: Element<'_>) -> Result<AnyOf<u32>> {
    let class = |word: &str| {
        word.parse::<u32>()
            .map_err(|_| quality.error(format!("in qos_class: {word:?} is not a whole number")))
    };
    let list = quality.attribute::<String>("qos_class")?.unwrap_or_default();
    list.split_whitespace().map(class).collect()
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
