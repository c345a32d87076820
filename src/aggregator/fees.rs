//! What is charged without a session: a plan's fee, and a bundle's price.

use std::time::Duration;

use super::Record;
use crate::balance::{Bundle, BundleOffer, Notice, Offers, Plan, Subscription, Wallet};
use crate::model::{Amount, Serial, Time};
use crate::rating::PriceList;

/// How long after a fee could not be paid it is tried again, unless something happens sooner.
const RETRY: Duration = Duration::from_secs(3600);
/// Missed periods that one command catches up; the rest follow.
const PERIODS_AT_ONCE: usize = 100;

/// What a fee may depend on.
pub(crate) struct Seller<'a> {
    pub(crate) offers: &'a Offers,
    pub(crate) prices: &'a PriceList,
    pub(crate) now: Time,
    pub(crate) next_serial: &'a mut dyn FnMut() -> Serial,
}

/// Why a bundle was not given.
#[derive(Debug, Clone, Copy)]
pub(crate) enum Unsold {
    NoCredit,
    TooMany,
}

fn can_pay(wallet: &Wallet, amount: Amount) -> bool {
    amount.is_zero() || wallet.payer().available() >= amount
}

impl Seller<'_> {
    fn charge(
        &mut self,
        wallet: &mut Wallet,
        what: &str,
        amount: Amount,
        reason: String,
        span: (Time, Time),
    ) -> Option<Record> {
        wallet.pay_fee(amount);
        (!amount.is_zero()).then(|| {
            Record::fee(
                (self.next_serial)(),
                wallet,
                what,
                &self.prices.realm,
                reason,
                amount,
                span,
            )
        })
    }

    /// Charges each period of the user's plan that has begun and is not paid, once. A fee that
    /// the funds do not cover leaves the plan unpaid; it starts anew when they do.
    pub(crate) fn renew(&mut self, wallet: &mut Wallet) -> Vec<Record> {
        let mut records = Vec::new();
        let Some(mut subscription) = wallet.user.account.subscription.take() else {
            return records;
        };
        for _ in 0..PERIODS_AT_ONCE {
            if subscription.paid.is_some() && self.now < subscription.due {
                break;
            }
            let Some(plan) = self
                .offers
                .plan(&subscription.plan)
                .filter(|plan| !wallet.is_suspended() && can_pay(wallet, plan.fee))
            else {
                if subscription.paid.take().is_some() {
                    wallet.notices.push(Notice::Unpaid {
                        account: wallet.user.account.id.clone(),
                        plan: subscription.plan.clone(),
                    });
                }
                if subscription.due <= self.now {
                    subscription.due = self.now + RETRY;
                }
                break;
            };
            records.extend(self.start_period(wallet, plan, &mut subscription));
        }
        wallet.user.account.subscription = Some(subscription);
        records
    }

    fn start_period(
        &mut self,
        wallet: &mut Wallet,
        plan: &Plan,
        subscription: &mut Subscription,
    ) -> Option<Record> {
        let zone = &self.prices.calendar.zone;
        let start = if subscription.paid.is_some() { subscription.due } else { self.now };
        let (anchor, count) = match subscription.paid {
            Some((anchor, length, count)) if length == plan.period => (anchor, count + 1),
            _ => (start, 1),
        };
        let end = zone.after(anchor, plan.period, count);
        (subscription.paid, subscription.due) = (Some((anchor, plan.period, count)), end);
        for offer in plan.bundles.iter().map(|&bundle| &self.offers.bundles[bundle]) {
            let expires = offer.validity.map_or(end, |validity| zone.after(start, validity, 1));
            wallet.user.account.add_bundle(offer, Some(expires), self.now);
        }
        self.charge(
            wallet,
            &plan.id,
            plan.fee,
            format!("the plan {} for {}", plan.id, plan.period),
            (start, end),
        )
    }

    /// Gives the user a bundle for its price.
    pub(crate) fn sell(
        &mut self,
        wallet: &mut Wallet,
        offer: &BundleOffer,
        expires: Option<Time>,
    ) -> Result<(Bundle, Option<Record>), Unsold> {
        if !can_pay(wallet, offer.price) {
            return Err(Unsold::NoCredit);
        }
        let expires = expires.or(offer
            .validity
            .map(|validity| self.prices.calendar.zone.after(self.now, validity, 1)));
        let bundle = wallet
            .user
            .account
            .add_bundle(offer, expires, self.now)
            .ok_or(Unsold::TooMany)?
            .clone();
        Ok((
            bundle,
            self.charge(
                wallet,
                &offer.id,
                offer.price,
                format!("the bundle {}", offer.id),
                (self.now, self.now),
            ),
        ))
    }
}
