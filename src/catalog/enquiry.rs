//! Prices usage by a tariff of the catalog, without an account.

use serde::Serialize;
use utoipa::ToSchema;

use super::Catalog;
use crate::aggregator::Quote;
use crate::balance::{Account, UsageLimits};
use crate::model::{
    AccountId, Amount, Conditions, Invalid, Refusal, ServiceKey, Time, Unit, Units,
};
use crate::rating::{Detail, Facts, PriceList, Service};

#[derive(Default)]
pub(crate) struct Enquiry {
    pub(crate) tariff: String,
    /// Without it, the first service that has the tariff.
    pub(crate) service: Option<String>,
    pub(crate) conditions: Conditions,
    pub(crate) at: Time,
    pub(crate) counts_events: bool,
    /// Beside the seconds, for a sum of time and volume.
    pub(crate) octets: Option<Units>,
    pub(crate) plan: Option<String>,
    pub(crate) used_before: Units,
    pub(crate) bundles: Vec<String>,
    pub(crate) limits: Option<UsageLimits>,
}

#[derive(Serialize, ToSchema)]
#[schema(as = Price)]
pub(crate) struct Priced {
    pub(crate) amount: Amount,
    tariff: String,
    pub(crate) unit: Unit,
    used: Units,
    called: Option<String>,
    at: Time,
    details: Vec<Detail>,
}

impl Catalog {
    /// The price list, and the places of the service and the tariff in it.
    fn find(&self, enquiry: &Enquiry) -> Result<(PriceList, usize, usize), Invalid> {
        let &(_, tariff) =
            self.tariffs.iter().find(|(id, _)| *id == enquiry.tariff).ok_or_else(|| {
                let known: Vec<_> = self.tariffs.iter().map(|(id, _)| id.as_str()).collect();
                Invalid(format!(
                    "there is no tariff {:?}; the catalog has: {}",
                    enquiry.tariff,
                    known.join(", ")
                ))
            })?;
        let mut prices = self.prices.clone();
        prices.add_service(Service::new(&enquiry.tariff, "", tariff));
        let service = prices.services.iter().position(|service| {
            enquiry.service.as_ref().map_or(service.tariff == tariff, |id| service.id == *id)
        });
        Ok((
            prices,
            service.ok_or_else(|| Invalid("the catalog has no such service".into()))?,
            tariff,
        ))
    }

    fn account(&self, Enquiry { bundles, limits, at, .. }: &Enquiry) -> Result<Account, Invalid> {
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
                offer.validity.map(|validity| zone.after(*at, validity, 1)),
                *at,
            );
        }
        Ok(account)
    }

    /// The price of a session for each of the amounts of usage.
    pub(crate) fn price(
        &self,
        enquiry: &Enquiry,
        amounts: impl IntoIterator<Item = Units>,
    ) -> Result<Vec<Priced>, Invalid> {
        let (prices, service, tariff) = self.find(enquiry)?;
        let (called, at) = (enquiry.conditions.called.as_deref(), enquiry.at);
        let facts = Facts {
            key: &ServiceKey::default(),
            conditions: &enquiry.conditions,
            own: None,
            plan: enquiry.plan.as_deref(),
            started: at,
            counts: enquiry.counts_events.then_some(Unit::Event),
        };
        let quote = |tariff| {
            let choice = prices.choose_terms(service, tariff, facts).map_err(|refusal| {
                Invalid(match (refusal, called) {
                    (Refusal::Barred, Some(called)) => format!("{called} is barred"),
                    (_, Some(called)) => format!("the tariff has no price for {called} at that time"),
                    (_, None) => "the tariff has no price without a called number, a plan, a location or a visited network".into(),
                })
            })?;
            let (account, used_before) = (self.account(enquiry)?, enquiry.used_before);
            Ok::<_, Invalid>(Quote { prices: &prices, choice, called, at, account, used_before })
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
                tariff: enquiry.tariff.clone(),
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
