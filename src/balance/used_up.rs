//! Webhook events for bundles and limits that are running out, each once in its period.

use super::counter::Told;
use super::{AccountEvent, Party, ServiceName};
use crate::model::{Amount, Cycle, Time, Zone};

const PERCENTS: [u8; 2] = [80, 100];

/// A limit as it stands.
struct Gauge {
    name: String,
    amount: Amount,
    spent: Amount,
    /// The price of a step that has just been refused, if the limit is for that service.
    refused: Amount,
    /// The end of its period, unless that is the calendar month.
    until: Option<Time>,
}

/// The percentages above `told` that `used` has reached of `size`.
fn reached(told: u8, used: Amount, size: Amount) -> impl Iterator<Item = u8> {
    let has_reached =
        move |percent: u8| used.millionths() * 100 >= size.millionths() * i128::from(percent);
    PERCENTS.into_iter().filter(move |&own| own > told && size > Amount::ZERO && has_reached(own))
}

impl Party {
    fn gauges(&self, now: Time) -> Vec<Gauge> {
        let (account, profile) = (&self.account, &self.account.profile);
        let refused = |counts: &dyn Fn(&ServiceName) -> bool| {
            self.refused
                .as_deref()
                .filter(|(service, _)| counts(service))
                .map(|(_, price)| *price)
                .unwrap_or_default()
        };
        let monthly = |name: &str, amount: Option<Amount>, spent: &dyn Fn() -> Amount| {
            amount.map(|amount| Gauge {
                name: name.into(),
                amount,
                spent: spent(),
                refused: refused(&|_| true),
                until: None,
            })
        };
        // A debt that only stands, or is being paid off, is no news.
        let is_growing = account.balance() < self.opening_balance || self.refused.is_some();
        let credit = Some(profile.credit_limit).filter(|own| is_growing && !own.is_zero());
        let months = [
            monthly("monthly_limit", profile.monthly_limit, &|| account.spent_in_month(now)),
            monthly("shared_monthly_limit", profile.shared_monthly_limit, &|| {
                account.shared_spent_in_month(now)
            }),
            monthly("credit_limit", credit, &|| -account.balance()),
        ];
        let periods = self.limit_sets().filter_map(|limits| {
            let name = match limits.name.as_deref().map(|own| (own, own.strip_prefix("profile/"))) {
                None => "sucl".into(),
                Some((name, None)) => format!("sucl/{name}"),
                Some((_, Some(name))) => format!("limits/{name}"),
            };
            Some(Gauge {
                name,
                amount: limits.period?.limit,
                spent: account.spent_in_period(limits, now)?,
                refused: refused(&|service| limits.covers(service)),
                until: Some(limits.period?.current(now).0),
            })
        });
        months.into_iter().flatten().chain(periods).collect()
    }

    /// Adds what has not been told yet to `events`.
    pub(crate) fn tell_usage(&mut self, events: &mut Vec<AccountEvent>, zone: &Zone, now: Time) {
        if self.account.id.partner().is_some() {
            return;
        }
        let (gauges, account) = (self.gauges(now), &mut *self.account);
        for own in account.bundles.iter_mut().filter(|own| !own.has_expired(now)) {
            for percent in reached(own.told, own.drawn().as_amount(), own.size.as_amount()) {
                own.told = percent;
                events.push(AccountEvent::BundleUsed {
                    account: account.id.clone(),
                    bundle: own.name.clone(),
                    percent,
                });
            }
        }
        account.told.retain(|own| now < own.until);
        for Gauge { name, amount, spent, refused, until } in gauges {
            // Steps seldom add up to a limit, so it is also reached once the next one does not fit.
            let is_spent = reached(0, spent, amount).next().is_some() && spent + refused > amount;
            let told = account
                .told
                .iter()
                .find(|own| own.limit == name && own.amount == amount)
                .map_or(0, |own| own.percent);
            for percent in reached(told, if is_spent { amount } else { spent }, amount) {
                let until = until.unwrap_or_else(|| zone.end_of(Cycle::Month, now));
                account.told.retain(|own| own.limit != name);
                account.told.push(Told { limit: name.clone(), until, percent, amount });
                let (account, limit) = (account.id.clone(), name.clone());
                events.push(AccountEvent::LimitUsed { account, limit, percent, amount, spent });
            }
        }
    }
}
