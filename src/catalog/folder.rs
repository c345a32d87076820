//! The catalog's folder: all its files, and what they say of each other.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::composites::{Known, WrittenComposite};
use super::fraud::WrittenRule;
use super::history::{Contents, History, Kept, digest};
use super::items::{self, Items};
use super::offers::{WrittenBundle, WrittenPlan};
use super::resellers::WrittenReseller;
use super::services::WrittenService;
use super::shelf::{Shelf, Shelved, Upload};
use super::source::Source;
use super::terms::Terms;
use super::{slips, tariffs};
use crate::balance::{Measure, Offers};
use crate::config::Config;
use crate::files::{FileError, Ids, Result, TomlFile, suggest};
use crate::model::{Amount, Lifetime, Numbering, Shared, Time, limits};
use crate::rating::{Calendar, Deck, Emergency, Holiday, Match, PriceList, Service};

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    pub(crate) prices: PriceList,
    pub(crate) offers: Offers,
    /// Each tariff's id and its place in the price list.
    pub(crate) tariffs: Vec<(String, usize)>,
    /// How each of the price list's decks was read.
    pub(crate) decks: Vec<Shelved>,
    /// All that it was read from, with their digests, and the XML files among those.
    pub(super) files: BTreeMap<PathBuf, String>,
    pub(super) documents: Vec<PathBuf>,
    pub(super) items: Items,
    /// The names of other AVPs that services match on, each with its place. Only a dictionary can check them.
    pub(crate) avps: Vec<(String, FileError)>,
    /// What is allowed, but unlikely to be meant.
    pub(crate) warnings: Vec<FileError>,
    /// What would have refused it, had it not been served before.
    pub(crate) doubts: Vec<FileError>,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Loading<'a> {
    /// What an earlier release served is not refused.
    pub(crate) may_doubt: bool,
    pub(crate) in_force: Option<&'a Catalog>,
    /// It is read as if it were in place.
    pub(crate) upload: Option<&'a Upload>,
    /// The catalog that the files have been taken back to.
    pub(crate) before: Option<&'a Kept>,
    pub(crate) source: Source<'a>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Written {
    service: Vec<WrittenService>,
    tariff: Vec<tariffs::Written>,
    bundle: Vec<WrittenBundle>,
    plan: Vec<WrittenPlan>,
    composite: Vec<WrittenComposite>,
    reseller: Vec<WrittenReseller>,
    fraud: Vec<WrittenRule>,
    calendar: WrittenCalendar,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
struct WrittenCalendar {
    holidays: Vec<Spanned<toml::Value>>,
}

type Files = [(Written, TomlFile)];

/// Every item of one kind, in the order of the files, with the file that has it.
fn all<'a, T: 'a>(
    files: &'a Files,
    items: fn(&Written) -> &Vec<T>,
) -> impl Iterator<Item = (&'a T, &'a TomlFile)> {
    files
        .iter()
        .flat_map(move |(written, file)| items(written).iter().map(move |item| (item, file)))
}

impl Catalog {
    /// As `check` reads it.
    pub(crate) fn load(config: &Config) -> Result<Self> {
        Self::load_for(config, Loading::default())
    }

    /// Reads the `*.toml` files of the catalog folder in name order.
    pub(crate) fn load_for(config: &Config, loading: Loading<'_>) -> Result<Self> {
        let Loading { may_doubt, upload, in_force, before, source } = loading;
        let (mut files, mut items, paths) =
            (Vec::new(), Items::new(), toml_files(source, &config.node.catalog)?);
        for path in &paths {
            let file = TomlFile::of(path, &source.read(path)?)?;
            items::add(&mut items, file.parse()?);
            files.push((file.parse::<Written>()?, file));
        }
        let holidays = all(&files, |written| &written.calendar.holidays)
            .map(holiday)
            .collect::<Result<_>>()?;
        let calendar = Calendar { zone: config.node.timezone.clone(), holidays };
        let (mut prices, currency) =
            (PriceList::new(&config.node.realm.0, calendar), config.node.currency);
        prices.currency = currency.real().map(|_| currency.describe(Amount::ONE));
        let mut catalog = Self { prices, items, ..Self::default() };
        let history = History::of(config);
        let earlier = &|user: &str| match (before, in_force) {
            _ if matches!(source, Source::Cluster(..)) => source.deck(user),
            (Some(kept), _) => history.deck(kept, user),
            (_, Some(catalog)) => catalog.deck_of(user).cloned(),
            _ => history.deck(&history.list().pop()?, user),
        };
        let known =
            in_force.iter().flat_map(|own| own.decks.iter().zip(&own.prices.decks)).collect();
        let now = Time::from_micros(crate::host::clock::micros());
        let shelf =
            Shelf { config, source, may_doubt, now, upload, known, earlier, decks: Vec::new() };
        let tariffs = catalog.add_tariffs(&files, shelf)?;
        catalog.add_offers(&files)?;
        catalog.add_services(&files, &tariffs)?;
        catalog.add_composites(&files, &tariffs)?;
        catalog.add_resellers(&files, &tariffs)?;
        catalog.add_fraud_rules(&files, &config.numbering)?;
        catalog.find_slips(&files, &config.numbering);
        if !loading.may_doubt && !catalog.doubts.is_empty() {
            return Err(FileError::joined(catalog.doubts));
        }
        for path in paths.iter().chain(&catalog.documents) {
            catalog.files.insert(path.clone(), digest(&source.read(path)?));
        }
        if catalog.prices.services.is_empty() {
            catalog.warnings.push(FileError::new(
                &config.node.catalog,
                "there is no [[service]], so every request is refused",
            ));
        }
        Ok(catalog)
    }

    pub(super) fn deck_of(&self, user: &str) -> Option<&Shared<Deck>> {
        let place = self
            .decks
            .iter()
            .position(|deck| deck.uses.iter().chain([&deck.key]).any(|own| own == user))?;
        self.prices.decks.get(place)
    }

    pub(crate) fn contents(&self) -> Contents<'_> {
        let decks = self.decks.iter().zip(&self.prices.decks);
        Contents {
            files: &self.files,
            decks: decks
                .map(|(own, deck)| {
                    ([&own.uses[..], std::slice::from_ref(&own.key)].concat(), &**deck)
                })
                .collect(),
        }
    }

    fn add_tariffs<'a>(&mut self, files: &'a Files, shelf: Shelf<'_>) -> Result<Ids<'a>> {
        let written: Vec<_> = all(files, |written| &written.tariff).collect();
        let mut ids = Ids::new("tariff");
        for (tariff, file) in &written {
            ids.add(file, &tariff.id)?;
            self.tariffs.push((tariff.id.get_ref().clone(), 0));
            self.documents.extend(tariff.documents().map(|path| file.beside(path)));
        }
        let mut terms = Terms {
            prices: &mut self.prices,
            warnings: Some(&mut self.warnings),
            shelf: Some(shelf),
        };
        // Sums come last, so that their parts may stand anywhere.
        let mut order: Vec<_> = (0..written.len()).collect();
        order.sort_by_key(|&number| written[number].0.sum.is_some());
        for number in order {
            let (tariff, file) = written[number];
            let summand = |id| match ids.find(file, id)? {
                found if written[found].0.sum.is_some() => Err(file.error(
                    id,
                    format!("{:?} is a sum itself; name its parts instead", id.get_ref()),
                )),
                found => Ok(self.tariffs[found].1),
            };
            let summands: Vec<_> =
                tariff.sum.iter().flatten().map(summand).collect::<Result<_>>()?;
            self.tariffs[number].1 =
                tariffs::Builder { file, written: tariff, terms: &mut terms }.build(&summands)?;
        }
        self.decks = terms.shelf.map(|shelf| shelf.decks).unwrap_or_default();
        for Shelved { files, findings, .. } in &self.decks {
            self.files.extend(files.iter().cloned());
            self.warnings.extend(findings.warnings.iter().cloned());
            self.doubts.extend(findings.doubts.iter().cloned());
        }
        Ok(ids)
    }

    fn find_slips(&mut self, files: &Files, numbering: &Numbering) {
        let length = |key, value: &Option<Spanned<Lifetime>>, file: &TomlFile| {
            let value = value.as_ref()?;
            slips::in_length(key, file.written(value)).map(|cause| file.error(value, cause))
        };
        for (service, file) in all(files, |written| &written.service) {
            let has_tariff = service.tariff.is_some() || !service.tariffs.is_empty();
            let key = if service.emergency { "emergency = true" } else { "charged = false" };
            let unused = ((service.emergency || service.charged == Some(false)) && has_tariff)
                .then(|| file.error(&service.id, format!("with {key}, its tariff has no effect")));
            for (when, at) in service.matches() {
                let slip = slips::in_match(when, numbering);
                self.warnings.extend(slip.map(|cause| file.error(at, cause)));
            }
            self.warnings.extend(unused.into_iter().chain(service.hidden_tariffs(file)));
        }
        for ((bundle, file), offer) in
            all(files, |written| &written.bundle).zip(&self.offers.bundles)
        {
            let mut planned =
                all(files, |written| &written.plan).flat_map(|(plan, _)| &plan.bundles);
            let idle = (bundle.rollover.is_some() && planned.all(|own| own.get_ref() != &offer.id))
                .then(|| "rollover has no effect, since no plan has this bundle".into());
            let named = self.prices.services.iter().filter(|own| {
                offer
                    .cover
                    .services
                    .iter()
                    .any(|name| own.id == *name || own.kind.as_ref() == Some(name))
            });
            let tariffs = named.flat_map(|own| own.tariffs()).map(|own| &self.prices.tariffs[own]);
            let mut units = tariffs
                .flat_map(|own| {
                    own.for_events
                        .iter()
                        .chain(&own.volume)
                        .map(|other| self.prices.tariffs[*other].unit)
                        .chain([own.unit])
                })
                .peekable();
            let is_unfit = offer.cover.measure != Measure::Money
                && units.peek().is_some()
                && units.all(|unit| Measure::Usage(unit) != offer.cover.measure);
            let unfit =
                is_unfit.then(|| "none of its services counts what this bundle holds".into());
            let causes = [slips::in_called(&bundle.destinations, numbering), idle, unfit];
            self.warnings
                .extend(causes.into_iter().flatten().map(|cause| file.error(&bundle.id, cause)));
            self.warnings.extend(length("validity", &bundle.validity, file));
        }
        self.doubts.extend(
            all(files, |written| &written.plan)
                .filter_map(|(plan, file)| length("period", &plan.period, file)),
        );
    }

    fn add_offers(&mut self, files: &Files) -> Result<()> {
        let (mut bundles, mut plans) = (Ids::new("bundle"), Ids::new("plan"));
        let names = || {
            all(files, |written| &written.service)
                .flat_map(|(service, _)| service.kind.iter().chain([service.id.get_ref()]))
        };
        for (bundle, file) in all(files, |written| &written.bundle) {
            bundles.add(file, &bundle.id)?;
            self.offers.bundles.push(bundle.build(file)?);
            // Only a warning, since a service may register itself later.
            for unknown in bundle
                .services
                .iter()
                .filter(|service| names().all(|name| name != service.get_ref()))
            {
                let hint = suggest(unknown.get_ref(), names().map(String::as_str));
                self.warnings.push(file.error(
                    unknown,
                    format!("no service has the id or the type {:?}{hint}", unknown.get_ref()),
                ));
            }
        }
        for (plan, file) in all(files, |written| &written.plan) {
            plans.add(file, &plan.id)?;
            self.offers.plans.push(plan.build(file, &bundles, &self.prices.calendar.zone)?);
        }
        Ok(())
    }

    fn add_composites(&mut self, files: &Files, tariffs: &Ids<'_>) -> Result<()> {
        let mut ids = Ids::new("composite");
        for (composite, file) in all(files, |written| &written.composite) {
            ids.add(file, &composite.id)?;
            let tariff =
                |id: &Spanned<String>| tariffs.find(file, id).map(|found| self.tariffs[found].1);
            let composition =
                composite.build(&Known { file, prices: &self.prices, tariff: &tariff })?;
            self.prices.compositions.push(composition);
        }
        Ok(())
    }

    fn add_resellers(&mut self, files: &Files, tariffs: &Ids<'_>) -> Result<()> {
        let mut ids = Ids::new("reseller");
        for (reseller, file) in all(files, |written| &written.reseller) {
            ids.add(file, &reseller.id)?;
            let tariff =
                |id: &Spanned<String>| tariffs.find(file, id).map(|found| self.tariffs[found].1);
            let built = reseller.build(
                &Known { file, prices: &self.prices, tariff: &tariff },
                &mut self.warnings,
            )?;
            self.prices.resellers.push(built);
        }
        Ok(())
    }

    fn check_match(&mut self, when: &Match, at: &Spanned<String>, file: &TomlFile) -> Result<()> {
        if let Some(plan) = when.plan.0.iter().find(|plan| self.offers.plan(plan).is_none()) {
            let hint = suggest(plan, self.offers.plans.iter().map(|plan| plan.id.as_str()));
            return Err(file.error(at, format!("there is no plan {plan:?}{hint}")));
        }
        self.avps.extend(when.avp.keys().map(|name| (name.clone(), file.error(at, ""))));
        Ok(())
    }

    fn add_fraud_rules(&mut self, files: &Files, numbering: &Numbering) -> Result<()> {
        let mut ids = Ids::new("fraud rule");
        for (rule, file) in all(files, |written| &written.fraud) {
            ids.add(file, &rule.id).and_then(|()| self.check_match(&rule.when, &rule.id, file))?;
            if self.prices.fraud.len() == limits::FRAUD_RULES {
                return Err(file
                    .error(&rule.id, format!("there may be {} fraud rules", limits::FRAUD_RULES)));
            }
            self.warnings.extend(
                slips::in_match(&rule.when, numbering).map(|cause| file.error(&rule.id, cause)),
            );
            self.prices.fraud.push(rule.build(file)?);
        }
        Ok(())
    }

    fn add_services(&mut self, files: &Files, tariffs: &Ids<'_>) -> Result<()> {
        let mut ids = Ids::new("service");
        let mut services: Vec<_> = all(files, |written| &written.service).collect();
        services.sort_by_key(|(own, _)| !own.emergency);
        for (service, file) in services {
            ids.add(file, &service.id)?;
            service.matches().try_for_each(|(when, at)| self.check_match(when, at, file))?;
            let hides = |earlier: &&Shared<Service>| slips::hides(&earlier.when, &service.when);
            if let Some(earlier) = self.prices.services.iter().find(hides) {
                let cause = format!(
                    "the service {:?} is never chosen over Diameter, since {:?} comes first and fits all that it does",
                    service.id.get_ref(),
                    earlier.id
                );
                self.warnings.push(file.error(&service.id, cause));
            }
            let find =
                |id: &Spanned<String>| tariffs.find(file, id).map(|found| self.tariffs[found].1);
            let built = service.build(file, find, &self.prices)?;
            let Service { id, when, .. } = &built;
            self.prices.emergencies.extend(
                service.emergency.then(|| Emergency { id: id.clone(), when: when.clone() }),
            );
            self.prices.add_service(built);
        }
        // A gateway must report at once whatever could change the price (rule 10).
        let cases = self
            .prices
            .tariffs
            .iter()
            .flat_map(|tariff| &tariff.parts)
            .flat_map(|part| &part.cases)
            .map(|case| &case.when);
        let needed: Vec<_> = self
            .prices
            .services
            .iter()
            .flat_map(|service| service.matches())
            .chain(cases)
            .flat_map(Match::triggers)
            .collect();
        for triggers in self.prices.services.iter_mut().map(|service| &mut service.quota.triggers) {
            *triggers = needed
                .iter()
                .chain(&*triggers)
                .copied()
                .collect::<BTreeSet<_>>()
                .into_iter()
                .collect();
        }
        Ok(())
    }
}

/// A date, in quotes or not, or a month and a day for every year.
fn holiday((written, file): (&Spanned<toml::Value>, &TomlFile)) -> Result<Holiday> {
    let text =
        written.get_ref().as_str().map_or_else(|| written.get_ref().to_string(), String::from);
    let yearly = text.len() == "12-25".len();
    let date = jiff::civil::Date::strptime(
        "%Y-%m-%d",
        if yearly { format!("2000-{text}") } else { text.clone() },
    );
    let date = date.map_err(|_| {
        file.error(
            written,
            format!("{text:?} is not a holiday, like \"2026-04-06\", or \"12-25\" for every year"),
        )
    })?;
    Ok(Holiday { year: (!yearly).then_some(date.year()), month: date.month(), day: date.day() })
}

pub(super) fn toml_files(source: Source<'_>, folder: &Path) -> Result<Vec<PathBuf>> {
    let mut paths = source.list(folder).map_err(|error| {
        FileError::new(folder, format!("cannot read the catalog folder: {error}"))
    })?;
    paths.retain(|path| path.extension().is_some_and(|own| own.eq_ignore_ascii_case("toml")));
    if paths.is_empty() {
        return Err(FileError::new(folder, "the catalog folder has no *.toml file"));
    }
    Ok(paths)
}
