//! A VALUE of a tariff function, as a term for its service's unit and one for any volume beside that.

use super::terms::{self, Terms};
use super::values::{Count, DayNames, Price, TimeOfDay, WrittenRate};
use super::xml::Element;
use crate::files::Result;
use crate::model::{Amount, Invalid, Unit, Units};
use crate::rating::{Combined, Days, Formula, Rate, Source, Term};

pub(super) const PRICE_ATTRIBUTES: [&str; 4] = ["price", "per", "first", "step"];
const HOUR: i32 = 3600;

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    pub(super) element: Element<'a>,
    /// That of the SERVICE.
    pub(super) unit: Unit,
}

/// A band that is written, or that follows from `hour`. Its formula has yet to be checked.
struct Band<'a> {
    element: Element<'a>,
    days: Option<Days>,
    times: [Option<TimeOfDay>; 2],
    source: Source,
}

pub(super) fn free() -> Source {
    Source::Rate(Rate::each(Amount::ZERO, Units::ONE))
}

impl<'a> Value<'a> {
    fn formulas(self) -> impl Iterator<Item = Combined<'a>> {
        self.element.children("band").chain([self.element]).map(|own| Combined(own.text()))
    }

    pub(super) fn names_quality(self) -> bool {
        self.formulas().any(Combined::names_quality)
    }

    /// Whether its prices go by nothing but its own unit and its written bands.
    pub(super) fn is_plain(self) -> bool {
        self.formulas().all(|formula| formula.is_plain(self.unit))
    }

    pub(super) fn terms(
        self,
        name: &str,
        quality: Amount,
        terms: &mut Terms<'_>,
    ) -> Result<(Term, Option<Term>)> {
        let [usual, usual_volume] = self.sources(self.element, 0, quality)?;
        let [bands, mut volume_bands] = if Combined(self.element.text()).names_hour() {
            self.hourly_bands(quality)?
        } else {
            self.written_bands(quality)?
        };
        if volume_bands.iter().all(|band| band.source == usual_volume) {
            volume_bands.clear();
        }
        let fee = |key: &str| -> Result<Amount> {
            Ok(self.element.attribute::<Price>(key)?.unwrap_or_default().0)
        };
        let term = Term {
            startup: fee("startup")?,
            termination: fee("termination")?,
            ..self.term(name, usual, bands, terms)?
        };
        if usual_volume == free() && volume_bands.is_empty() {
            return Ok((term, None));
        }
        let volume = Self { unit: Unit::Octet, ..self };
        Ok((term, Some(volume.term(name, usual_volume, volume_bands, terms)?)))
    }

    fn written_bands(self, quality: Amount) -> Result<[Vec<Band<'a>>; 2]> {
        let mut bands = [Vec::new(), Vec::new()];
        for element in self.element.children("band") {
            element.only(&[], &[&["days", "from", "to"], &PRICE_ATTRIBUTES[..]].concat())?;
            if Combined(element.text()).names_hour() {
                return Err(element.error("a band cannot name hour; give it from and to"));
            }
            let days = element.attribute::<DayNames>("days")?.map(|days| days.0);
            let times = [element.attribute::<TimeOfDay>("from")?, element.attribute("to")?];
            for (own, source) in bands.iter_mut().zip(self.sources(element, 0, quality)?) {
                own.push(Band { element, days, times, source });
            }
        }
        Ok(bands)
    }

    /// A band for each run of hours whose price is not that of the day's first hour.
    fn hourly_bands(self, quality: Amount) -> Result<[Vec<Band<'a>>; 2]> {
        let element = self.element;
        if let Some(band) = element.children("band").next() {
            return Err(
                band.error("a VALUE that names hour cannot have bands; write one of the two")
            );
        }
        let mut hours = Vec::new();
        for hour in 0..24 {
            hours.push((hour, self.sources(element, hour, quality)?));
        }
        Ok([0_usize, 1].map(|part| {
            let runs = hours.chunk_by(|one, next| one.1[part] == next.1[part]);
            runs.filter(|run| run[0].1[part] != hours[0].1[part])
                .map(|run| Band {
                    element,
                    days: None,
                    times: [run[0].0, run[run.len() - 1].0 + 1]
                        .map(|hour| Some(TimeOfDay(hour * HOUR))),
                    source: run[0].1[part].clone(),
                })
                .collect()
        }))
    }

    /// A rate in the attributes or a formula in the text, and the price of the volume that it adds.
    fn sources(self, element: Element<'_>, hour: i32, quality: Amount) -> Result<[Source; 2]> {
        let (per, first) = (element.attribute::<Count>("per")?, element.attribute("first")?);
        let step = element.attribute::<Count>("step")?;
        let formula = match (element.attribute::<Price>("price")?, element.text()) {
            (Some(price), "") => {
                return Ok([Source::Rate(WrittenRate { price, per, first, step }.build()), free()]);
            }
            (None, text) if !text.is_empty() && per.or(first).is_none() => Combined(text),
            _ => return element.needs("either a price attribute or a formula as its text", None),
        };
        if self.unit == Unit::Octet && formula.counts(Unit::Second) {
            return Err(element.error(
                "the formula names time, so its SERVICE needs unit=\"second\"; it can still add volume",
            ));
        }
        let step = step.map_or(Units::ONE, |step| step.0);
        let refuse = |cause: Invalid| element.error(cause);
        if formula.is_plain(self.unit) {
            let formula = formula.0.parse::<Formula>().map_err(refuse)?;
            return Ok([Source::Formula(formula, step), free()]);
        }
        let [own, volume] = formula.at(hour, quality, self.unit).map_err(refuse)?;
        let source = |formula: Option<Formula>, step: Units| match formula {
            Some(formula) => Source::Formula(formula, step),
            None => Source::Rate(Rate::each(Amount::ZERO, step)),
        };
        Ok([source(own, step), source(volume, Units::ONE)])
    }

    fn term(
        self,
        name: &str,
        usual: Source,
        bands: Vec<Band<'a>>,
        terms: &mut Terms<'_>,
    ) -> Result<Term> {
        let (unit, needs_rates) = (self.unit, self.unit == Unit::Octet && !bands.is_empty());
        let mut checked = |source: Source, element: Element<'a>| match source {
            Source::Formula(formula, step) if needs_rates => volume_rate(&formula, step, element),
            Source::Formula(formula, step) => {
                terms.formula(&formula.to_string(), unit, step, |cause| element.error(cause))
            }
            rate => Ok(rate),
        };
        let mut term = Term::new(name, checked(usual, self.element)?);
        for Band { element, days, times, source } in bands {
            terms::add_band(&mut term, unit, None, days, times, checked(source, element)?)
                .map_err(|cause| element.error(cause))?;
        }
        Ok(term)
    }
}

/// Where a volume changes band is not known when it is granted, so only a rate can price it.
fn volume_rate(formula: &Formula, step: Units, element: Element<'_>) -> Result<Source> {
    let (price, per) = formula.as_volume_rate().ok_or_else(|| {
        element.error(format!(
            "a price for volume that changes with the time of day must be a rate, like \
             2 * megabytes, and {formula} is none; put the rest in a tariff of its own, and add \
             the two with sum"
        ))
    })?;
    Ok(Source::Rate(Rate { price, per, first: step, step, first_price: None }))
}
