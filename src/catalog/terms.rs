//! What the prices of all kinds of tariff are built from: decks, formulas and bands.

use super::deck;
use super::shelf::Shelf;
use super::values::TimeOfDay;
use crate::files::{FileError, Result};
use crate::model::{Unit, Units};
use crate::rating::{Band, Days, Formula, PriceList, Source, Term, Window};

/// Bands, or tiers, in one tariff.
pub(super) const MOST: usize = 64;

/// A price list under construction.
pub(super) struct Terms<'a> {
    pub(super) prices: &'a mut PriceList,
    /// `None` for a stranger's prices, where what would be a warning is an error.
    pub(super) warnings: Option<&'a mut Vec<FileError>>,
    /// A stranger's prices have no decks.
    pub(super) shelf: Option<Shelf<'a>>,
}

impl<'a> Terms<'a> {
    pub(super) fn source(&self) -> super::Source<'a> {
        self.shelf.as_ref().map(|shelf| shelf.source).unwrap_or_default()
    }

    pub(super) fn warn(&mut self, doubt: FileError) -> Result<()> {
        self.warnings.as_mut().ok_or_else(|| doubt.clone())?.push(doubt);
        Ok(())
    }

    /// `user` names the tariff or the band.
    pub(super) fn deck(
        &mut self,
        options: deck::Options,
        unit: Unit,
        user: String,
    ) -> Result<Source> {
        let shelf = self
            .shelf
            .as_mut()
            .ok_or_else(|| FileError::new(&options.file, "there can be no deck here"))?;
        let (place, new) = shelf.take(options, unit, user)?;
        self.prices.decks.extend(new);
        Ok(Source::Deck(place))
    }

    pub(super) fn formula(
        &mut self,
        text: &str,
        unit: Unit,
        step: Units,
        at: impl Fn(String) -> FileError,
    ) -> Result<Source> {
        let (formula, proven) = Formula::checked(text, unit).map_err(|cause| at(cause.0))?;
        if !proven {
            let doubt = at("the formula rose at all 20,000 points that were tried, but could not be shown to between them".into());
            self.warn(doubt)?;
        }
        Ok(Source::Formula(formula, step))
    }
}

/// Adds a band, unless it would leave a price in doubt.
pub(super) fn add_band(
    term: &mut Term,
    unit: Unit,
    name: Option<&str>,
    days: Option<Days>,
    times: [Option<TimeOfDay>; 2],
    source: Source,
) -> std::result::Result<(), String> {
    if days.is_none() && times.iter().all(Option::is_none) {
        return Err("a band needs days, or from and to".into());
    }
    // Where a volume changes band is not known when it is granted, so its dearest price must
    // follow from two plain rates.
    let is_formula = |source: &Source| matches!(source, Source::Formula(..));
    if unit == Unit::Octet
        && (is_formula(&source) || is_formula(&term.source) || !term.tiers.is_empty())
    {
        return Err(
            "a tariff for octets cannot have bands beside tiers or a formula; make it a sum of two"
                .into(),
        );
    }
    let [from, to] = times.map(|time| time.map_or(0, |time| time.0));
    let window = Window::new(days.unwrap_or(Days::WEEK), from, to);
    if let Some(other) =
        term.bands.iter().find(|other| other.window.clashes_with(&window) && other.source != source)
    {
        return Err(format!(
            "this band overlaps the band {}, and they have different prices",
            other.name
        ));
    }
    if term.bands.len() >= MOST {
        return Err(format!("a tariff has at most {MOST} bands"));
    }
    term.bands.push(Band {
        name: name.map_or_else(|| window.to_string(), String::from),
        window,
        source,
    });
    Ok(())
}
