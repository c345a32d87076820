//! Immediate events: direct debit, refund, balance check and price enquiry.

use super::record::{Ending, Record};
use super::service::ServiceUse;
use super::{Context, Outcome, Session};
use crate::balance::Wallet;
use crate::model::{
    Action, Amount, CreditReply, CreditRequest, Grant, Quantities, Refusal, ServiceReply,
    ServiceRequest, Unit, Units,
};
use crate::rating::{Meter, PriceList};

pub(super) fn charge(
    request: &CreditRequest,
    action: Action,
    session: &Session,
    wallet: Option<&mut Wallet>,
    context: Context<'_>,
) -> Outcome {
    let unnamed = [ServiceRequest::default()];
    let requests = if request.services.is_empty() { &unnamed } else { request.services.as_slice() };
    let mut outcome = Outcome::default();
    let grants = Event::rate(request, requests, context.prices).and_then(|event| {
        let grants = event.grants(action, context.prices);
        event.apply(request, action, session, wallet, context, &mut outcome)?;
        Ok(grants)
    });
    outcome.reply.refusal = grants.as_ref().err().copied();
    let mut grants = grants.unwrap_or_default().into_iter();
    outcome.reply.services = (requests.iter())
        .map(|service| ServiceReply {
            key: service.key.clone(),
            refusal: outcome.reply.refusal,
            grant: grants.next(),
        })
        .collect();
    outcome
}

/// The services of an event, each with the units that it is for.
struct Event(Vec<(ServiceUse, Units)>);

impl Event {
    fn rate(
        request: &CreditRequest,
        services: &[ServiceRequest],
        prices: &PriceList,
    ) -> Result<Self, Refusal> {
        let rate = |service: &ServiceRequest| {
            let meter = Meter::new(prices.choose(&service.key, &request.conditions)?);
            let tariff = meter.tariff(prices);
            // Some clients name an event's size as used rather than as requested.
            let named = [service.asked, service.used]
                .into_iter()
                .flatten()
                .map(|size| size.of(tariff.unit))
                .find(|units| !units.is_zero());
            let units =
                named.unwrap_or(if tariff.unit == Unit::Event { Units::ONE } else { tariff.quota });
            meter.price_with(prices, units)?;
            Some((ServiceUse::new(service.key.clone(), meter), units))
        };
        services.iter().map(rate).collect::<Option<_>>().map(Self).ok_or(Refusal::NoTariff)
    }

    fn grants(&self, action: Action, prices: &PriceList) -> Vec<Grant> {
        (self.0.iter().filter(|_| action == Action::Debit))
            .map(|(service, units)| Grant {
                unit: service.unit(prices),
                units: *units,
                last: false,
                validity_seconds: None,
            })
            .collect()
    }

    fn apply(
        mut self,
        request: &CreditRequest,
        action: Action,
        session: &Session,
        wallet: Option<&mut Wallet>,
        context: Context<'_>,
        outcome: &mut Outcome,
    ) -> Result<(), Refusal> {
        let (prices, reply) = (context.prices, &mut outcome.reply);
        let wallet = match (wallet, action) {
            (Some(wallet), Action::Debit | Action::CheckBalance) if wallet.account.suspended => {
                return Err(Refusal::Suspended);
            }
            (Some(wallet), _) => wallet,
            // A price may be asked without naming anyone.
            (None, Action::PriceEnquiry) if request.identities.is_empty() => {
                reply.cost = Some(self.quote(prices));
                return Ok(());
            }
            (None, _) => return Err(Refusal::UnknownUser),
        };
        let ending = match action {
            Action::PriceEnquiry => {
                reply.cost = Some(self.quote(prices));
                return Ok(());
            }
            Action::CheckBalance => {
                *reply = CreditReply {
                    enough_credit: Some(self.reserve(wallet, prices).is_some()),
                    ..CreditReply::default()
                };
                return Ok(());
            }
            Action::Debit => {
                *wallet = self.reserve(wallet, prices).ok_or(Refusal::NoCredit)?;
                for (service, units) in &mut self.0 {
                    service.release(wallet);
                    service.report(
                        Quantities { seconds: *units, octets: *units, events: *units },
                        wallet,
                        context,
                    );
                }
                Ending::Event
            }
            Action::Refund => {
                wallet.pay(-self.quote(prices));
                Ending::Refund
            }
        };

        let mut record = Record::new(context.serial, session, wallet, ending);
        record.started = request.at.unwrap_or(context.now);
        record.ended = record.started;
        record.catalog_version = context.version;
        record.called.clone_from(&request.conditions.called);
        for (service, _) in &self.0 {
            service.explain(&mut record, prices);
        }
        reply.cost = Some(record.amount);
        if action == Action::Refund {
            record.reverse();
        }
        outcome.record = Some(record);
        Ok(())
    }

    fn quote(&mut self, prices: &PriceList) -> Amount {
        self.0.iter_mut().filter_map(|(service, units)| service.quote(*units, prices)).sum()
    }

    /// The wallet with the whole event reserved, if it can pay for all of it.
    fn reserve(&mut self, wallet: &Wallet, prices: &PriceList) -> Option<Wallet> {
        let mut trial = wallet.clone();
        self.0
            .iter_mut()
            .all(|(service, units)| service.grant_whole(*units, &mut trial, prices))
            .then_some(trial)
    }
}
