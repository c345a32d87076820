//! Immediate events: direct debit, refund, balance check and price enquiry.

use super::grant::Granter;
use super::membership;
use super::record::{Ending, Record};
use super::service::{Occasion, ServiceUse};
use super::{Composite, Context, Outcome};
use crate::balance::{Account, Wallet};
use crate::model::{
    AccountId, Action, Amount, CreditReply, CreditRequest, Grant, Refusal, ServiceReply,
    ServiceRequest, Unit, Units,
};
use crate::rating::{Facts, PriceList, Usage};

pub(super) fn charge(
    request: &CreditRequest,
    action: Action,
    wallet: Option<&mut Wallet>,
    composites: &mut [Composite],
    context: Context<'_>,
) -> Outcome {
    let unnamed = [ServiceRequest::default()];
    let requests = if request.services.is_empty() { &unnamed } else { request.services.as_slice() };
    let occasion = Occasion {
        context,
        called: request.conditions.called.as_deref(),
        at: request.at.unwrap_or(context.now),
        immediate: true,
        visit: request.conditions.visit.as_ref(),
    };
    let mut outcome = Outcome::default();
    let mut apply = |wallet: &mut Wallet| {
        let applied = Event::rate(request, requests, wallet, composites, occasion)?.apply(
            request,
            action,
            wallet,
            composites,
            &mut outcome,
        );
        membership::hold(composites, wallet, None);
        applied
    };
    let grants = match wallet {
        Some(wallet) => apply(wallet),
        // A price may be asked without naming anyone.
        None if action == Action::PriceEnquiry && request.identities.is_empty() => {
            apply(&mut Wallet::of(Account::new(AccountId::nobody(), context.now), context.now))
        }
        None => Err(Refusal::UnknownUser),
    };
    outcome.reply.refusal = grants.as_ref().err().copied();
    let mut grants = grants.unwrap_or_default().into_iter();
    outcome.reply.services = (requests.iter())
        .map(|service| ServiceReply {
            grant: grants.next(),
            ..ServiceReply::bare(&service.key, outcome.reply.refusal)
        })
        .collect();
    outcome
}

struct Event<'a> {
    services: Vec<ServiceUse>,
    /// What each service is for.
    units: Vec<Units>,
    /// The price of all that, before bundles and bonus money.
    price: Amount,
    occasion: Occasion<'a>,
}

impl<'a> Event<'a> {
    fn rate(
        request: &CreditRequest,
        services: &[ServiceRequest],
        wallet: &mut Wallet,
        composites: &[Composite],
        occasion: Occasion<'a>,
    ) -> Result<Self, Refusal> {
        let prices = occasion.context.prices;
        let mut event =
            Self { services: Vec::new(), units: Vec::new(), price: Amount::ZERO, occasion };
        for wanted in services {
            // Some clients name an event's size as used rather than as requested.
            let size =
                wanted.asked.filter(|asked| !asked.is_empty()).or(wanted.used).unwrap_or_default();
            let facts = Facts {
                key: &wanted.key,
                conditions: &request.conditions,
                qos_class: wanted.qos_class,
                plan: wallet.plan(),
                started: occasion.at,
                counts: if size.is_empty() || !size.events.is_zero() {
                    Some(Unit::Event)
                } else {
                    size.special_unit()
                },
            };
            let (choice, standing) = membership::choose(facts, None, composites, prices)?;
            let mut service = ServiceUse::new(wanted.key.clone(), choice, wallet, occasion);
            service.standing = standing;
            let tariff = service.meter.tariff(prices);
            let units = Some(size.of(tariff.unit))
                .filter(|units| !units.is_zero())
                .unwrap_or(if tariff.unit == Unit::Event { Units::ONE } else { tariff.quota });
            event.price += service
                .meter
                .price_with(prices, Usage { units, ..Usage::default() })
                .ok_or(Refusal::NoTariff)?
                .0
                .net;
            event.services.push(service);
            event.units.push(units);
        }
        Ok(event)
    }

    /// Gives the grants, if it is a debit.
    fn apply(
        mut self,
        request: &CreditRequest,
        action: Action,
        wallet: &mut Wallet,
        composites: &mut [Composite],
        outcome: &mut Outcome,
    ) -> Result<Vec<Grant>, Refusal> {
        let (occasion, context) = (self.occasion, self.occasion.context);
        let standings = || self.services.iter().map(|service| service.standing.as_ref());
        if let Some(refusal) = standings()
            .find_map(|standing| standing?.bar(composites))
            .filter(|_| action == Action::Debit)
        {
            return Err(refusal);
        }
        // What a composite holds is for an event only if all of that belongs to one component.
        let first = standings().next().flatten();
        membership::hold(
            composites,
            wallet,
            first.filter(|_| standings().all(|standing| standing == first)),
        );
        let ending = match action {
            Action::Debit | Action::CheckBalance if wallet.is_suspended() => {
                return Err(Refusal::Suspended);
            }
            Action::PriceEnquiry => {
                outcome.reply.cost = Some(self.price);
                return Ok(Vec::new());
            }
            Action::CheckBalance => {
                outcome.reply = CreditReply {
                    enough_credit: Some(self.reserve(wallet).is_some()),
                    ..CreditReply::default()
                };
                return Ok(Vec::new());
            }
            Action::Debit => {
                *wallet = self.reserve(wallet).ok_or(Refusal::NoCredit)?;
                Ending::Event
            }
            Action::Refund => Ending::Refund,
        };

        let mut record = Record::new(
            context.serial,
            request.session.clone(),
            wallet,
            ending,
            (occasion.at, occasion.at),
        );
        (record.called, record.catalog_version) =
            (request.conditions.called.clone(), Some(context.version));
        let mut cost = Amount::ZERO;
        for (service, &units) in self.services.iter_mut().zip(&self.units) {
            if action == Action::Debit {
                service.consume(units, wallet, occasion);
            } else {
                service.refund(units, wallet, occasion);
            }
            cost += service.paid();
            match service.standing.as_ref().and_then(|standing| standing.place(composites)) {
                Some(place) => {
                    composites[place].take(service.charges(context.prices), &wallet.payer().id)
                }
                None => service.charges(context.prices).explain(&mut record),
            }
        }
        record.name_provider(occasion.visit);
        outcome.reply.cost = Some(cost);
        outcome.reply.debit =
            (action == Action::Debit && !record.lines.is_empty()).then_some(record.id);
        if action == Action::Refund {
            record.reverse();
        }
        outcome.record = (!record.lines.is_empty()).then_some(record);
        Ok(if action == Action::Debit { self.grants(context.prices) } else { Vec::new() })
    }

    fn grants(&self, prices: &PriceList) -> Vec<Grant> {
        let grant = |(service, &units): (&ServiceUse, _)| Grant {
            unit: service.unit(prices),
            units,
            last: false,
            validity_seconds: None,
            tariff_change: None,
        };
        self.services.iter().zip(&self.units).map(grant).collect()
    }

    /// The wallet with the whole event reserved, if it can pay for all of it.
    fn reserve(&mut self, wallet: &Wallet) -> Option<Wallet> {
        let mut trial = wallet.clone();
        let fits = |(index, &units)| {
            Granter::new(&mut self.services, index, &mut trial, self.occasion).grant_whole(units)
        };
        self.units.iter().enumerate().all(fits).then_some(trial)
    }
}
