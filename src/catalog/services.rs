//! A `[[service]]` as it is written.

use serde::Deserialize;
use toml::Spanned;

use super::slips;
use crate::files::{FileError, Lapse, Result, TomlFile};
use crate::model::{Conditions, Direction, FinalAction, ServiceKey, Time, Trigger, Unit, limits};
use crate::rating::{Facts, Match, PriceList, QuotaRules, Service, Variant};

/// Filters and rules of one final action, and other AVPs in one match.
const ENTRIES: usize = 16;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenService {
    pub(super) id: Spanned<String>,
    #[serde(default, rename = "match")]
    pub(super) when: Match,
    pub(super) tariff: Option<Spanned<String>>,
    #[serde(default)]
    pub(super) tariffs: Vec<WrittenVariant>,
    cost: Option<Spanned<toml::Value>>,
    provider: Option<String>,
    #[serde(rename = "type")]
    pub(super) kind: Option<String>,
    pub(super) charged: Option<bool>,
    final_usage: Option<FinalUsage>,
    /// Percent of a grant.
    threshold: Option<u8>,
    holding_time: Option<Lapse>,
    #[serde(default)]
    triggers: Vec<Trigger>,
    redirect: Option<String>,
    restrict: Option<Restriction>,
    #[serde(default)]
    ticket: bool,
    #[serde(default)]
    timed: bool,
    #[serde(default)]
    pub(super) emergency: bool,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct WrittenVariant {
    #[serde(rename = "match")]
    when: Match,
    tariff: Spanned<String>,
}

#[derive(PartialEq, Deserialize)]
#[serde(rename_all = "snake_case")]
enum FinalUsage {
    Incremental,
    Cumulative,
}

#[derive(Clone, Default, Deserialize)]
#[serde(deny_unknown_fields, default)]
struct Restriction {
    filters: Vec<String>,
    rules: Vec<String>,
}

fn fits_any_call(when: &Match) -> bool {
    let (context, called) = (Some("32260@3gpp.org".into()), Some("999000111222".into()));
    let conditions = Conditions {
        context,
        called,
        direction: Some(Direction::Originating),
        ..Conditions::default()
    };
    let (key, started) = (&ServiceKey::default(), Time::default());
    when.fits(Facts { key, conditions: &conditions, own: None, plan: None, started, counts: None })
}

impl WrittenService {
    /// Its own and those of its `tariffs`, each with the place at which to report on it.
    pub(super) fn matches(&self) -> impl Iterator<Item = (&Match, &Spanned<String>)> {
        let further = self.tariffs.iter().map(|own| (&own.when, &own.tariff));
        std::iter::once((&self.when, &self.id)).chain(further)
    }

    /// A warning for each of its tariffs that an earlier one hides.
    pub(super) fn hidden_tariffs(&self, file: &TomlFile) -> Vec<FileError> {
        let further = self.tariffs.iter().map(|own| (&own.when, &own.tariff));
        let all = further.chain(self.tariff.iter().map(|usual| (&self.when, usual)));
        let hidden = all.enumerate().filter_map(|(place, (when, tariff))| {
            let earlier = self.tariffs[..place].iter().find(|own| slips::hides(&own.when, when))?;
            let cause = format!(
                "the tariff {:?} is not chosen here, since {:?} comes first and fits all that it does",
                tariff.get_ref(),
                earlier.tariff.get_ref()
            );
            Some(file.error(tariff, cause))
        });
        hidden.collect()
    }

    /// `cost` is a tariff, or a table of them by trunk group.
    fn costs(
        &self,
        file: &TomlFile,
        find: impl Fn(&Spanned<String>) -> Result<usize>,
        prices: &PriceList,
    ) -> Result<Option<Vec<(String, usize)>>> {
        let Some(written) = &self.cost else { return Ok(None) };
        let one = |(trunk_group, value): (&str, &toml::Value)| {
            let id = value.as_str().ok_or_else(|| file.error(written, "cost is a tariff's id, or a table like { trunk1 = \"carrier\", \"*\" = \"other\" }"))?;
            match find(&Spanned::new(written.span(), id.into()))? {
                own if prices.tariffs[own].cycle.is_some() => Err(file.error(
                    written,
                    format!("the tariff {id:?} has tiers_per, which a cost cannot go by"),
                )),
                own => Ok((trunk_group.to_owned(), own)),
            }
        };
        match written.get_ref() {
            toml::Value::Table(all) => {
                all.iter().map(|(name, value)| one((name, value))).collect::<Result<_>>().map(Some)
            }
            value => Ok(Some(vec![one(("*", value))?])),
        }
    }

    /// `find` gives a tariff's place in the price list.
    pub(super) fn build(
        &self,
        file: &TomlFile,
        find: impl Fn(&Spanned<String>) -> Result<usize>,
        prices: &PriceList,
    ) -> Result<Service> {
        let error = |cause: &str| {
            file.error(&self.id, format!("the service {:?} {cause}", self.id.get_ref()))
        };
        if self.emergency {
            let cause = match &self.when {
                when if fits_any_call(when) => {
                    "so it needs a match that ordinary calls do not fit, like { called = \"112\" }"
                }
                when if !when.plan.0.is_empty() => "so it cannot go by a plan",
                _ if self.charged == Some(true) || self.ticket || self.timed => {
                    "so it cannot have charged, ticket or timed"
                }
                _ => "",
            };
            if !cause.is_empty() {
                return Err(error(&format!("is for emergencies, {cause}")));
            }
        }
        let charged = self.charged.unwrap_or(!self.emergency);
        let tariff = (self.tariff.as_ref().map(&find).transpose()?)
            .or(prices.money.filter(|_| !charged))
            .ok_or_else(|| error("needs a tariff, or charged = false"))?;
        if self.tariffs.len() > limits::VARIANTS {
            return Err(error(&format!("may have {} entries in tariffs", limits::VARIANTS)));
        }
        let mut variants = Vec::new();
        for WrittenVariant { when, tariff } in &self.tariffs {
            variants.push(Variant { when: when.clone(), tariff: find(tariff)? });
        }
        if self.timed && prices.tariffs[tariff].unit != Unit::Second {
            return Err(error("is timed, so its tariff must count seconds"));
        }
        if self.threshold.is_some_and(|percent| !(1..100).contains(&percent)) {
            return Err(error("must have a threshold from 1 to 99, in percent of a grant"));
        }
        let Restriction { filters, rules } = self.restrict.clone().unwrap_or_default();
        let texts: Vec<_> = filters.iter().chain(&rules).chain(&self.redirect).collect();
        if texts.len() > ENTRIES
            || self.matches().any(|(when, _)| when.avp.len() > ENTRIES)
            || texts.iter().any(|text| !(1..=limits::TEXT_BYTES).contains(&text.len()))
        {
            return Err(error(&format!(
                "may have {ENTRIES} AVPs to match, and {ENTRIES} filters and rules of 1 to {} bytes",
                limits::TEXT_BYTES
            )));
        }
        let quota = QuotaRules {
            threshold: self.threshold,
            holding_seconds: self
                .holding_time
                .as_ref()
                .and_then(|time| time.0.as_secs().try_into().ok()),
            triggers: self.triggers.clone(),
            final_action: (self.redirect.is_some() || self.restrict.is_some())
                .then(|| FinalAction { redirect: self.redirect.clone(), filters, rules }),
        };
        let costs = self.costs(file, find, prices)?;
        for (_, cost) in costs.iter().flatten() {
            if !charged
                || prices
                    .by_unit(*cost)
                    .all(|(unit, _)| prices.by_unit(tariff).all(|(own, _)| own != unit))
            {
                return Err(error(&format!(
                    "is not charged by the unit that its cost {:?} counts",
                    prices.tariffs[*cost].id
                )));
            }
        }
        let provider = self.provider.as_deref().unwrap_or(&prices.realm);
        Ok(Service {
            when: self.when.clone(),
            kind: self.kind.clone(),
            quota,
            charged,
            needs_ticket: self.ticket,
            is_timed: self.timed,
            costs,
            cumulative: self.final_usage == Some(FinalUsage::Cumulative),
            variants: (!variants.is_empty()).then_some(variants),
            ..Service::new(self.id.get_ref(), provider, tariff)
        })
    }
}
