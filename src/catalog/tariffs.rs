//! A `[[tariff]]` as it is written.

use std::path::PathBuf;

use serde::Deserialize;
use toml::Spanned;

use super::terms::{self, Terms};
use super::values::{Count, DayNames, Price, TimeOfDay, WrittenRate};
use super::{deck, function, stm};
use crate::files::{FileError, FileOr, Result, TomlFile};
use crate::model::{Amount, AnyOf, Cycle, Unit, Units};
use crate::rating::{Days, Part, Prediction, Rate, Source, Tariff, Term, Tier, Window};

/// The parts of a sum.
const PARTS: usize = 8;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Written {
    pub(super) id: Spanned<String>,
    unit: Option<Unit>,
    // One of these says what usage costs.
    rate: Option<WrittenRate>,
    deck: Option<FileOr<deck::Options>>,
    formula: Option<Spanned<String>>,
    stm: Option<PathBuf>,
    function: Option<FileOr<FunctionOptions>>,
    pub(super) sum: Option<Vec<Spanned<String>>>,
    /// Alone, or beside one of those for clients that count events.
    event: Option<Price>,
    /// Of a formula.
    step: Option<Count>,
    startup: Option<Price>,
    termination: Option<Price>,
    cap: Option<Price>,
    #[serde(default)]
    band: Vec<Spanned<WrittenBand>>,
    #[serde(default)]
    tier: Vec<Spanned<WrittenTier>>,
    tiers_per: Option<Cycle>,
    minbalance: Option<Price>,
    quota: Option<Spanned<Count>>,
    min_grant: Option<Spanned<Count>>,
    max_grant: Option<Spanned<Count>>,
    tica: Option<Spanned<toml::Value>>,
    peak_rate: Option<Count>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct FunctionOptions {
    file: PathBuf,
    service: Option<String>,
}

impl From<&str> for FunctionOptions {
    fn from(file: &str) -> Self {
        Self { file: file.into(), service: None }
    }
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenBand {
    name: Option<String>,
    days: Option<AnyOf<DayNames>>,
    from: Option<TimeOfDay>,
    to: Option<TimeOfDay>,
    rate: Option<WrittenRate>,
    deck: Option<FileOr<deck::Options>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenTier {
    after: Count,
    rate: WrittenRate,
}

impl Written {
    /// The XML files that it names.
    pub(super) fn documents(&self) -> impl Iterator<Item = &PathBuf> {
        self.stm.iter().chain(self.function.iter().map(|own| &own.0.file))
    }
}

/// Builds one tariff.
pub(super) struct Builder<'a, 'b> {
    pub(super) file: &'a TomlFile,
    pub(super) written: &'a Written,
    pub(super) terms: &'a mut Terms<'b>,
}

impl Builder<'_, '_> {
    fn error(&self, cause: impl std::fmt::Display) -> FileError {
        self.file
            .error(&self.written.id, format!("the tariff {:?} {cause}", self.written.id.get_ref()))
    }

    /// Adds the tariff to the price list, and gives its place. `summands` are those of its `sum`.
    pub(super) fn build(mut self, summands: &[usize]) -> Result<usize> {
        self.check_keys()?;
        let (written, id) = (self.written, self.written.id.get_ref());
        let index = if let Some(path) = &written.stm {
            let map = stm::read(self.terms.source(), &self.file.beside(path))?;
            self.terms.prices.add_map(id, &map)
        } else {
            let tariff = match &written.function {
                Some(FileOr(options)) => function::read(
                    &self.file.beside(&options.file),
                    options.service.as_deref(),
                    id,
                    self.terms,
                )?,
                None if written.sum.is_some() => self.sum(summands)?,
                None => self.plain()?,
            };
            self.terms.prices.add_tariff(tariff)
        };
        self.settings(index)?;
        Ok(index)
    }

    fn check_keys(&self) -> Result<()> {
        let written = self.written;
        let kinds = [
            ("rate", written.rate.is_some()),
            ("deck", written.deck.is_some()),
            ("formula", written.formula.is_some()),
            ("stm", written.stm.is_some()),
            ("function", written.function.is_some()),
            ("sum", written.sum.is_some()),
        ];
        let kind = match kinds
            .iter()
            .filter(|(_, is_set)| *is_set)
            .map(|(kind, _)| *kind)
            .collect::<Vec<_>>()[..]
        {
            [kind] => kind,
            [] if written.event.is_some() => "event",
            [] => {
                return Err(
                    self.error("needs one of rate, event, deck, formula, stm, function and sum")
                );
            }
            [first, second, ..] => {
                return Err(
                    self.error(format!("has both {first} and {second}; use sum to add two prices"))
                );
            }
        };
        let (is_plain, has_fees) = (
            matches!(kind, "rate" | "event" | "deck" | "formula"),
            !matches!(kind, "stm" | "function"),
        );
        for (key, is_set, fits) in [
            ("step", written.step.is_some(), kind == "formula"),
            ("band", !written.band.is_empty(), is_plain),
            ("tier", !written.tier.is_empty(), is_plain),
            (
                "event",
                written.event.is_some(),
                is_plain && (kind == "event" || written.unit != Some(Unit::Event)),
            ),
            ("startup", written.startup.is_some(), has_fees),
            ("termination", written.termination.is_some(), has_fees),
        ] {
            if is_set && !fits {
                return Err(self.error(format!("cannot have {key} beside {kind}")));
            }
        }
        if written.tiers_per.is_some() && written.tier.is_empty() {
            return Err(self.error("has tiers_per, but no [[tariff.tier]]"));
        }
        Ok(())
    }

    fn with_fees(&self, source: Source) -> Term {
        let fee = |fee: Option<Price>| fee.unwrap_or_default().0;
        Term {
            startup: fee(self.written.startup),
            termination: fee(self.written.termination),
            ..Term::new(self.written.id.get_ref(), source)
        }
    }

    fn deck(
        &mut self,
        FileOr(options): &FileOr<deck::Options>,
        unit: Unit,
        band: &str,
    ) -> Result<Source> {
        let mut options = options.clone();
        options.file = self.file.beside(&options.file);
        // One file must have one name, for an upload to replace it everywhere.
        let direct = options.file.file_name().map(|name| self.file.beside(name.as_ref()));
        let real = |path: &PathBuf| path.parent()?.canonicalize().ok();
        options.file = direct
            .filter(|own| real(own).is_some() && real(own) == real(&options.file))
            .unwrap_or(options.file);
        self.terms.deck(options, unit, format!("{}{band}", self.written.id.get_ref()))
    }

    fn plain(&mut self) -> Result<Tariff> {
        let (written, file, id) = (self.written, self.file, self.written.id.get_ref());
        let by_event = written.event.map(|price| Source::Rate(Rate::each(price.0, Units::ONE)));
        let needs_unit = || self.error("needs a unit: \"second\", \"octet\" or \"event\"");
        let only_events =
            written.rate.is_none() && written.deck.is_none() && written.formula.is_none();
        let unit = if only_events { Unit::Event } else { written.unit.ok_or_else(needs_unit)? };
        let source = match (&written.rate, &written.deck, &written.formula) {
            (Some(rate), ..) => Source::Rate(rate.build()),
            (_, Some(deck), _) => self.deck(deck, unit, "")?,
            (.., Some(formula)) => self.terms.formula(
                formula.get_ref(),
                unit,
                written.step.map_or(Units::ONE, |step| step.0),
                |cause| file.error(formula, cause),
            )?,
            _ => by_event.clone().ok_or_else(|| self.error("has no price"))?,
        };
        let mut term =
            Term { tiers_by_cycle: written.tiers_per.is_some(), ..self.with_fees(source) };
        for tier in &written.tier {
            let after = tier.get_ref().after.0;
            if term.tiers.last().is_some_and(|last| last.after >= after)
                || term.tiers.len() >= terms::MOST
            {
                return Err(file.error(
                    tier,
                    format!(
                        "each tier must start after the one before, and there are at most {}",
                        terms::MOST
                    ),
                ));
            }
            term.tiers.push(Tier { after, rate: tier.get_ref().rate.build() });
        }
        for band in &written.band {
            self.band(&mut term, band, unit)?;
        }

        let mut tariff = Tariff {
            parts: vec![Part::always(self.terms.prices.add_term(term))],
            cycle: written.tiers_per,
            ..Tariff::new(id, unit)
        };
        if let Some(source) = by_event.filter(|_| !only_events) {
            let parts = vec![Part::always(self.terms.prices.add_term(self.with_fees(source)))];
            tariff.for_events = Some(
                self.terms.prices.add_tariff(Tariff { parts, ..Tariff::new(id, Unit::Event) }),
            );
        }
        Ok(tariff)
    }

    fn band(&mut self, term: &mut Term, place: &Spanned<WrittenBand>, unit: Unit) -> Result<()> {
        let band = place.get_ref();
        let days = band
            .days
            .as_ref()
            .map(|names| Days(names.0.iter().fold(0, |days, more| days | more.0.0)));
        let source = match (&band.rate, &band.deck) {
            (Some(rate), None) => Source::Rate(rate.build()),
            (None, Some(deck)) => {
                let [from, to] = [band.from, band.to].map(|time| time.map_or(0, |time| time.0));
                let window = || Window::new(days.unwrap_or(Days::WEEK), from, to).to_string();
                self.deck(
                    deck,
                    unit,
                    &format!(", band {}", band.name.clone().unwrap_or_else(window)),
                )?
            }
            _ => return Err(self.file.error(place, "a band needs either a rate or a deck")),
        };
        terms::add_band(term, unit, band.name.as_deref(), days, [band.from, band.to], source)
            .map_err(|cause| self.file.error(place, cause))?;
        if term.bands.last().is_some_and(|band| band.window.names_holidays())
            && self.terms.prices.calendar.holidays.is_empty()
        {
            self.terms.warn(
                self.file.error(place, "the band is for holidays, but no [calendar] lists any"),
            )?;
        }
        Ok(())
    }

    fn sum(&mut self, summands: &[usize]) -> Result<Tariff> {
        if !(1..=PARTS).contains(&summands.len()) {
            return Err(self.error(format!("must be a sum of 1 to {PARTS} tariffs")));
        }
        // A tariff function may add time and volume itself.
        let tariffs = &self.terms.prices.tariffs;
        let summands: Vec<_> = summands
            .iter()
            .flat_map(|&index| std::iter::once(index).chain(tariffs[index].volume))
            .map(|index| Tariff::clone(&tariffs[index]))
            .collect();
        let (mut own, mut others): (Vec<_>, Vec<_>) =
            summands.iter().partition(|summand| summand.unit == summands[0].unit);
        if let Some(other) = summands.iter().find(|other| other.unit == Unit::Event)
            && !others.is_empty()
        {
            let id = &other.id;
            return Err(self.error(format!("adds {id:?}, which counts events, to a tariff that does not; only time and volume can be added")));
        }
        if summands.iter().filter(|summand| summand.cycle.is_some()).count() > 1 {
            return Err(self.error("adds more than one tariff with tiers_per"));
        }
        if !others.is_empty() && own[0].unit == Unit::Octet {
            std::mem::swap(&mut own, &mut others);
        }
        let mut tariff = self.add_up(&own, !others.is_empty());
        if self.written.startup.or(self.written.termination).is_some() {
            let fees = self.with_fees(Source::Rate(Rate::each(Amount::ZERO, Units::ONE)));
            tariff.parts.insert(0, Part::always(self.terms.prices.add_term(fees)));
        }
        if !others.is_empty() {
            self.check_two_units()?;
            let volume = self.add_up(&others, true);
            tariff.volume = Some(self.terms.prices.add_tariff(volume));
        }
        Ok(tariff)
    }

    /// Tariffs of one unit as one. In a sum of two units, the first of each sizes its grants.
    fn add_up(&self, summands: &[&Tariff], keeps_sizes: bool) -> Tariff {
        let Tariff { unit, quota, min_grant, max_grant, .. } = *summands[0];
        let new = Tariff::new(self.written.id.get_ref(), unit);
        let parts = summands.iter().flat_map(|summand| {
            summand.parts.iter().map(|part| Part { cap: summand.cap, ..part.clone() })
        });
        Tariff {
            cycle: summands.iter().find_map(|summand| summand.cycle),
            parts: parts.collect(),
            ..if keeps_sizes { Tariff { quota, min_grant, max_grant, ..new } } else { new }
        }
    }

    fn check_two_units(&self) -> Result<()> {
        let written = self.written;
        let keys = [
            ("unit", written.unit.is_some()),
            ("cap", written.cap.is_some()),
            ("quota", written.quota.is_some()),
            ("min_grant", written.min_grant.is_some()),
            ("max_grant", written.max_grant.is_some() && !self.tica()?.0),
        ];
        match keys.into_iter().find(|(_, is_set)| *is_set) {
            Some((key, _)) => {
                Err(self.error(format!("adds time and volume, so {key} belongs in its parts")))
            }
            None => Ok(()),
        }
    }

    /// Whether it has TICA, and from what that predicts.
    fn tica(&self) -> Result<(bool, Option<Prediction>)> {
        let Some(written) = &self.written.tica else { return Ok((false, None)) };
        match (written.get_ref().as_bool(), written.get_ref().as_str()) {
            (Some(is_on), _) => Ok((is_on, None)),
            (_, Some("last")) => Ok((true, Some(Prediction::Last))),
            (_, Some("all")) => Ok((true, Some(Prediction::All))),
            _ => Err(self.file.error(written, "tica must be true, false, \"last\" or \"all\"")),
        }
    }

    /// Gives the tariff, and that for the volume which it adds, their TICA. Says whether it has any.
    fn set_tica(&mut self, index: usize) -> Result<bool> {
        let (tica, prediction) = self.tica()?;
        let peak_rate = self.written.peak_rate.map(|rate| rate.0);
        let own = &self.terms.prices.tariffs[index];
        let added = own.volume;
        let volume = added.or((own.unit == Unit::Octet).then_some(index));
        if peak_rate.is_some() && (!tica || volume.is_none()) {
            return Err(self.error("can have peak_rate only with tica, and if it counts octets"));
        }
        if prediction.is_some() && volume.is_none() {
            return Err(
                self.error("counts no octets, so it has nothing to predict; write tica = true")
            );
        }
        if tica && added.is_some() && peak_rate.is_none() {
            return Err(self.error(
                "adds time and volume, so tica needs peak_rate, the most octets that a second can carry",
            ));
        }
        let tariffs = &mut self.terms.prices.tariffs;
        tariffs[index].tica = tica;
        if let Some(volume) = volume.filter(|_| tica) {
            let own: &mut Tariff = &mut tariffs[volume];
            (own.tica, own.prediction, own.peak_rate) = (true, prediction, peak_rate);
            own.max_grant = Unit::Octet.most_granted();
        }
        Ok(tica)
    }

    /// The keys that any kind of tariff may have.
    fn settings(&mut self, index: usize) -> Result<()> {
        let (written, unit) = (self.written, self.terms.prices.tariffs[index].unit);
        if written.unit.is_some_and(|named| named != unit) {
            return Err(self.error(format!(
                "names another unit than its prices are for, which count like {}",
                unit.count(Units(2))
            )));
        }
        if written.cap.is_some_and(|cap| cap.0.is_zero()) {
            self.terms
                .warn(self.error("has a cap of 0, so it is free; leave cap out to have none"))?;
        }
        if written.cap.is_some() && self.terms.prices.tariffs[index].volume.is_some() {
            return Err(self.error(
                "adds time and volume, so it cannot have a cap; use min in each of its prices",
            ));
        }
        let tica = self.set_tica(index)?;
        let size = |written: &Option<Spanned<Count>>| match written {
            Some(size) if size.get_ref().0 > unit.most_granted() => Err(self.file.error(
                size,
                format!("no grant can be larger than {}", unit.count(unit.most_granted())),
            )),
            size => Ok(size.as_ref().map(|size| size.get_ref().0)),
        };
        let (quota, min_grant, max_grant) =
            (size(&written.quota)?, size(&written.min_grant)?, size(&written.max_grant)?);

        let tariffs = &mut self.terms.prices.tariffs;
        for index in tariffs[index].for_events.into_iter().chain([index]) {
            tariffs[index].cap = written.cap.map(|cap| cap.0);
            tariffs[index].minbalance =
                written.minbalance.map_or(tariffs[index].minbalance, |least| least.0);
        }
        let tariff = &mut tariffs[index];
        tariff.quota = quota.unwrap_or(tariff.quota);
        // A day of talk: a client that dies is then noticed within about that long.
        let with_tica = if unit == Unit::Second { Units(86_400) } else { unit.most_granted() };
        tariff.max_grant = max_grant.unwrap_or(if tica { with_tica } else { tariff.max_grant });
        tariff.min_grant = min_grant.or(tariff.min_grant);
        let most = tariff.max_grant;
        if min_grant.is_some_and(|least| least > most) {
            return Err(self.error(format!("has a min_grant above its max_grant, which is {most}")));
        }
        Ok(())
    }
}
