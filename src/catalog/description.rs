//! A provider's description: where to send calls, and what they cost. Reading one that was
//! published, and writing our own from the catalog.

use std::fmt::Write;
use std::sync::Arc;

use quick_xml::escape::escape;

use super::function;
use super::terms::Terms;
use super::xml::Document;
use crate::files::{HostName, RemoteAddress, Result};
use crate::model::{Invalid, Pattern, Patterns, Time, Unit};
use crate::rating::{Calendar, Case, Match, Part, PriceList, Rate, Service, Source, Tariff, Term};

/// Tariff functions in one description.
const FUNCTIONS: usize = 64;
/// Bounds the time that checking formulas takes.
const FORMULAS: usize = 64;

#[derive(Clone)]
pub(crate) struct Offer {
    pub(crate) provider: String,
    pub(crate) route: String,
    pub(crate) prices: Arc<PriceList>,
    barred: Vec<Patterns>,
}

/// Both end up in dialplans, so they can hold nothing but a host and a port.
fn is_route(text: &str) -> bool {
    let host = RemoteAddress::try_from(text.to_owned())
        .ok()
        .and(text.rsplit_once(':'))
        .map_or(text, |(host, _)| host);
    let v6 = host.strip_prefix('[').and_then(|rest| rest.strip_suffix(']'));
    HostName::try_from(host.to_owned()).is_ok()
        || v6.is_some_and(|address| address.parse::<std::net::Ipv6Addr>().is_ok())
}

impl Offer {
    pub(crate) fn parse(bytes: &[u8]) -> Result<Self> {
        let document = Document::parse("the description".as_ref(), bytes, "rdd")?;
        let root =
            document.root().only(&["service", "barred"], &["provider", "route", "timezone"])?;
        let provider =
            root.attribute::<String>("provider")?.and_then(|name| HostName::try_from(name).ok());
        let provider =
            root.needs("a provider, which is a host name", provider)?.0.to_ascii_lowercase();
        let route = Some(root.attribute("route")?.unwrap_or_else(|| provider.clone()))
            .filter(|route| is_route(route));
        let calendar = Calendar {
            zone: root.attribute("timezone")?.unwrap_or_default(),
            holidays: Vec::new(),
        };
        let mut prices = PriceList::new(&provider, calendar);

        let mut functions = 0;
        for service in root.children("service") {
            service.only(&["tariff-function"], &["type", "destinations"])?;
            let kind = service.attribute("type")?.unwrap_or_else(|| "voice".to_owned());
            let mut tariff = Tariff::new(&kind, Unit::Second);
            for function in service.children("tariff-function") {
                functions += 1;
                let formulas = function
                    .children("VALUE")
                    .flat_map(|value| value.children("band").chain([value]))
                    .filter(|price| !price.text().is_empty())
                    .count();
                if functions > FUNCTIONS
                    || (formulas > 0
                        && formulas.max(function.children("ASSOCIATION").count()) > FORMULAS)
                {
                    return Err(function.error(format!("there are at most {FUNCTIONS} functions, and {FORMULAS} prices in one that has a formula")));
                }
                let terms = &mut Terms { prices: &mut prices, warnings: None, shelf: None };
                let cases;
                (tariff.unit, cases) = function::from_element(function, None, &kind, terms)?;
                tariff.parts.push(Part { cases, cap: None });
                if kind == "voice" && tariff.unit != Unit::Second {
                    return Err(function.error("a voice service counts seconds"));
                }
            }
            if kind == "voice" && !tariff.parts.is_empty() {
                let when = Match {
                    called: function::patterns(service, "destinations")?,
                    ..Match::default()
                };
                let tariff = prices.add_tariff(tariff);
                prices.add_service(Service { when, ..Service::new(&kind, &provider, tariff) });
            }
        }
        let barred = root
            .children("barred")
            .map(|barred| function::patterns(barred.only(&[], &["destinations"])?, "destinations"))
            .collect::<Result<_>>()?;
        Ok(Self {
            route: root.needs("a route that is a host, with or without a port", route)?,
            provider,
            prices: prices.into(),
            barred,
        })
    }

    pub(crate) fn bars(&self, number: &str) -> bool {
        self.barred.iter().any(|barred| !barred.0.is_empty() && barred.matches(Some(number)))
    }
}

/// The description of these services. Of a deck, it has the rows that are in force `at` that time.
pub(crate) fn describe(
    prices: &PriceList,
    services: &[String],
    route: &str,
    at: Time,
) -> std::result::Result<String, Invalid> {
    let mut writer = Writer { prices, at, text: String::new(), barred: Vec::new() };
    for id in services {
        let service = prices
            .services
            .iter()
            .find(|service| service.id == *id)
            .ok_or("the catalog does not have it");
        service
            .and_then(|service| writer.service(service))
            .map_err(|cause| Invalid(format!("the service {id:?} cannot be published: {cause}")))?;
    }
    let Writer { text, barred, .. } = writer;
    let barred = if barred.is_empty() {
        String::new()
    } else {
        format!("<barred destinations=\"{}\"/>\n", barred.join(" "))
    };
    let description = format!(
        "<rdd provider=\"{}\" route=\"{}\" timezone=\"{}\">\n{text}{barred}</rdd>",
        prices.realm,
        escape(route),
        prices.calendar.zone
    );
    Offer::parse(description.as_bytes())
        .map_err(|error| Invalid(format!("the services cannot be published: {error}")))?;
    Ok(description)
}

struct Writer<'a> {
    prices: &'a PriceList,
    at: Time,
    text: String,
    barred: Vec<String>,
}

type Written<T> = std::result::Result<T, &'static str>;

fn list(patterns: &Patterns) -> String {
    escape(patterns.0.iter().map(Pattern::to_string).collect::<Vec<_>>().join(" ")).into()
}

/// The end of an element that holds a price, up to its children.
fn price(source: &Source) -> Written<String> {
    match source {
        Source::Rate(Rate { price, per, first, step, .. }) => {
            let price = price.rounded();
            Ok(format!("price=\"{price}\" per=\"{per}\" first=\"{first}\" step=\"{step}\">"))
        }
        Source::Formula(formula, step) => {
            Ok(format!("step=\"{step}\">{}", escape(formula.to_string())))
        }
        Source::Deck(_) => Err("a band has a deck"),
    }
}

impl Writer<'_> {
    fn service(&mut self, service: &Service) -> Written<()> {
        let tariff = self.prices.tariffs.get(service.tariff);
        let tariff = tariff
            .filter(|own| service.charged && own.volume.is_none())
            .ok_or("it is not charged, or is by time and volume")?;
        if !service.variants().is_empty() {
            return Err("it has several tariffs");
        }
        let is_voice = service.is_for_calls(self.prices);
        let kind = service.kind.as_ref().unwrap_or(&service.id);
        let kind = match kind.as_str() {
            _ if is_voice => "voice",
            "voice" => return Err("a voice service must count seconds"),
            other => other,
        };
        let (kind, id, unit) = (escape(kind), escape(&service.id), serde_json::json!(tariff.unit));
        if tariff.cap.is_some() || tariff.parts.iter().any(|part| part.cap.is_some()) {
            return Err("its tariff has a cap");
        }
        let _ = writeln!(
            self.text,
            "<service type=\"{kind}\" destinations=\"{}\">",
            list(&service.when.called)
        );
        for part in &tariff.parts {
            let _ = writeln!(self.text, "<tariff-function><SERVICE id=\"{id}\" unit={unit}/>");
            // A stranger has no plan, location or network of ours.
            let is_for_anyone = |case: &&Case| {
                case.when == Match { called: case.when.called.clone(), ..Match::default() }
            };
            part.cases
                .iter()
                .filter(is_for_anyone)
                .try_for_each(|case| self.case(case, is_voice))?;
            self.text += "</tariff-function>\n";
        }
        self.text += "</service>\n";
        Ok(())
    }

    fn case(&mut self, case: &Case, is_voice: bool) -> Written<()> {
        let term = &*self.prices.terms[case.term];
        let Source::Deck(deck) = term.source else {
            return self.term(term, &list(&case.when.called));
        };
        let deck = &self.prices.decks[deck];
        for row in deck.in_force(self.at) {
            let called = format!("{}*", row.prefix.to_string().trim_end_matches('*'));
            match deck.rate(row) {
                Some(Rate { first_price: Some(_), .. }) => {
                    return Err("its deck has another price for the first block");
                }
                Some(rate) => self.term(
                    &Term {
                        source: Source::Rate(rate),
                        startup: row.startup.map_or(term.startup, |fee| fee.rounded()),
                        ..term.clone()
                    },
                    &called,
                )?,
                None if is_voice => self.barred.push(called),
                None => return Err("its deck bars a number"),
            }
        }
        Ok(())
    }

    fn term(&mut self, term: &Term, called: &str) -> Written<()> {
        if !term.tiers.is_empty() || term.bands.iter().any(|band| band.window.names_holidays()) {
            return Err("its tariff has tiers, or a band for holidays");
        }
        let id = self.text.len();
        let _ = write!(
            self.text,
            "<LOCATION id=\"{id}\" called=\"{called}\"/><VALUE id=\"{id}\" startup=\"{}\" termination=\"{}\" {}",
            term.startup,
            term.termination,
            price(&term.source)?
        );
        for band in &term.bands {
            let (days, [from, to]) = band.window.in_words();
            let _ = write!(
                self.text,
                "<band days=\"{days}\" from=\"{from}\" to=\"{to}\" {}</band>",
                price(&band.source)?
            );
        }
        let _ = writeln!(self.text, "</VALUE><ASSOCIATION location=\"{id}\" value=\"{id}\"/>");
        Ok(())
    }
}
