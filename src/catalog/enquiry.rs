//! Prices usage by a tariff of the catalog, and moves no money.

use serde::Serialize;
use utoipa::ToSchema;

use super::Catalog;
use crate::aggregator::Quote;
use crate::balance::{Account, Party, UsageLimits};
use crate::model::{
    AccountId, Amount, Conditions, Invalid, Refusal, ServiceKey, Time, Unit, Units,
};
use crate::rating::{Detail, Facts, Match, PriceList, Service};

#[derive(Default)]
pub(crate) struct Enquiry {
    /// Without it, the service's.
    pub(crate) tariff: Option<String>,
    /// Without it, the first service that has the tariff, or else that fits.
    pub(crate) service: Option<String>,
    pub(crate) conditions: Conditions,
    pub(crate) at: Time,
    pub(crate) counts_events: bool,
    /// Beside the seconds, for a sum of time and volume.
    pub(crate) octets: Option<Units>,
    /// A real subscriber and any payer. Without them, the keys below describe one.
    pub(crate) parties: Vec<Party>,
    pub(crate) plan: Option<String>,
    pub(crate) used_before: Option<Units>,
    pub(crate) bundles: Vec<String>,
    pub(crate) limits: Option<UsageLimits>,
}

impl Enquiry {
    /// The real subscriber, and whoever pays.
    fn accounts(&self) -> Option<(&Account, &Account)> {
        Some((&self.parties.first()?.account, &self.parties.last()?.account))
    }
}

#[derive(Serialize, ToSchema)]
#[schema(as = Price)]
pub(crate) struct Priced {
    pub(crate) amount: Amount,
    tariff: String,
    unit: Unit,
    used: Units,
    called: Option<String>,
    at: Time,
    details: Vec<Detail>,
}

impl Catalog {
    /// The first service that fits, as far as an enquiry says.
    fn fitting(&self, facts: Facts<'_>) -> Option<usize> {
        self.prices.services.iter().position(|service| {
            let (context, rating_group, service_identifier) = Default::default();
            let tariff = &self.prices.tariffs[service.tariff_for(facts)];
            let is_counted = match facts.counts {
                Some(unit) => tariff.unit == unit || tariff.for_events.is_some(),
                None => tariff.unit == Unit::Second || facts.conditions.called.is_none(),
            };
            let is_free = !service.charged && !service.when.called.0.is_empty();
            (is_free || (service.charged && is_counted))
                && Match { context, rating_group, service_identifier, ..service.when.clone() }
                    .fits(facts)
        })
    }

    /// The price list, and the places of the service and the tariff in it.
    fn find(
        &self,
        enquiry: &Enquiry,
        facts: Facts<'_>,
    ) -> Result<(PriceList, usize, usize), Invalid> {
        let mut prices = self.prices.clone();
        let named = |id: &String| {
            let found = self.tariffs.iter().find(|(own, _)| own == id).map(|(_, place)| *place);
            found.ok_or_else(|| {
                let known: Vec<_> = self.tariffs.iter().map(|(id, _)| id.as_str()).collect();
                Invalid(format!("there is no tariff {id:?}; the catalog has: {}", known.join(", ")))
            })
        };
        let tariff = enquiry.tariff.as_ref().map(named).transpose()?;
        if let Some((id, tariff)) = enquiry.tariff.as_ref().zip(tariff) {
            prices.add_service(Service::new(id, "", tariff));
        }
        let fitting = self.fitting(facts).filter(|own| {
            tariff.is_none_or(|tariff| prices.services[*own].tariff_for(facts) == tariff)
        });
        let service = match &enquiry.service {
            Some(id) => prices.services.iter().position(|own| own.id == *id),
            None => fitting.or_else(|| {
                prices.services.iter().position(|own| own.tariffs().any(|own| Some(own) == tariff))
            }),
        };
        let service = service.ok_or_else(|| Invalid("the catalog has no such service".into()))?;
        let Service { id, charged, .. } = &*prices.services[service];
        if !charged && tariff.is_none() {
            return Err(Invalid(format!("that is the service {id:?}, which is not charged")));
        }
        let reseller =
            prices.reseller(enquiry.accounts().and_then(|(own, payer)| own.reseller(payer)));
        let retail = || reseller?.retail.of(&prices.services[service]);
        let tariff =
            tariff.or_else(retail).unwrap_or_else(|| prices.services[service].tariff_for(facts));
        Ok((prices, service, tariff))
    }

    fn parties(
        &self,
        Enquiry { bundles, limits, at, parties, .. }: &Enquiry,
    ) -> Result<Vec<Party>, Invalid> {
        if !parties.is_empty() {
            return Ok(parties.clone());
        }
        let (mut account, zone) =
            (Account::new(AccountId::nobody(), *at), &self.prices.calendar.zone);
        account.limits.clone_from(limits);
        for id in bundles {
            let offer = self
                .offers
                .bundle(id)
                .ok_or_else(|| Invalid(format!("the catalog has no bundle {id:?}")))?;
            account.add_bundle(
                offer,
                (offer.size, offer.validity.map(|validity| zone.after(*at, validity, 1))),
                *at,
            );
        }
        Ok(vec![Party::new(account, None)])
    }

    /// The price of a session for each of the amounts of usage.
    pub(crate) fn price(
        &self,
        enquiry: &Enquiry,
        amounts: impl IntoIterator<Item = Units>,
    ) -> Result<Vec<Priced>, Invalid> {
        let own = enquiry.parties.first().map(|party| &party.account);
        let (called, at) = (enquiry.conditions.called.as_deref(), enquiry.at);
        let facts = Facts {
            key: &ServiceKey::default(),
            conditions: &enquiry.conditions,
            own: None,
            plan: enquiry
                .accounts()
                .and_then(|(own, payer)| own.pricing_plan(payer))
                .or(enquiry.plan.as_deref()),
            started: at,
            counts: enquiry.counts_events.then_some(Unit::Event),
        };
        let (prices, service, tariff) = self.find(enquiry, facts)?;
        let quote = |tariff| {
            let choice = prices.choose_terms(service, tariff, facts, || own?.number()).map_err(|refusal| {
                Invalid(match (refusal, called) {
                    (Refusal::Barred, Some(called)) => format!("{called} is barred"),
                    (_, Some(called)) => format!("the tariff has no price for {called} at that time"),
                    (_, None) => "the tariff has no price without a called number, a plan, a location, a visited network or a QoS class".into(),
                })
            })?;
            let (parties, used_before) = (self.parties(enquiry)?, enquiry.used_before);
            Ok::<_, Invalid>(Quote { prices: &prices, choice, called, at, parties, used_before })
        };
        let volume = match (prices.tariffs[tariff].volume, enquiry.octets) {
            (Some(volume), Some(octets)) => Some((quote(volume)?.choice, octets)),
            (None, None) => None,
            (Some(_), None) => {
                return Err(Invalid("the tariff adds time and volume; name the octets too".into()));
            }
            (None, Some(_)) => {
                return Err(Invalid(
                    "octets are named apart only for a sum of time and volume".into(),
                ));
            }
        };
        let quote = quote(tariff)?;
        let chosen = &prices.tariffs[quote.choice.tariff];
        let price = |used| {
            let details = quote.details(used, volume.clone()).ok_or_else(|| {
                Invalid("that is more usage, or a higher price, than one session can have".into())
            })?;
            let amount = details.iter().map(|detail| detail.amount).sum();
            Ok(Priced {
                amount,
                tariff: enquiry.tariff.clone().unwrap_or_else(|| chosen.id.clone()),
                unit: chosen.unit,
                used,
                called: called.map(String::from),
                at,
                details,
            })
        };
        amounts.into_iter().map(price).collect()
    }
}
