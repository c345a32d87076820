//! What one user has spent and used in the running periods, whoever pays for it.

use minicbor::{Decode, Encode};

use super::{PeriodLimit, ServiceName};
use crate::model::{Amount, Cycle, Time, Units, Zone};

#[derive(Debug, Clone, Default, Encode, Decode)]
pub(super) struct Spending {
    /// What the user's grants have reserved, by service.
    #[n(0)]
    held: Vec<(ServiceName, Amount)>,
    /// Each with the end of the period that it is for.
    #[n(1)]
    in_period: (Time, Amount),
    #[n(2)]
    in_month: (Time, Amount),
    #[n(3)]
    tiers: Vec<TierCount>,
}

/// The usage of one tariff whose tiers go by a cycle.
#[derive(Debug, Clone, Encode, Decode)]
struct TierCount {
    #[n(0)]
    tariff: String,
    #[n(1)]
    until: Time,
    #[n(2)]
    used: Units,
    /// Open grants have claimed this much beyond `used`.
    #[n(3)]
    held: Units,
}

impl Spending {
    pub(super) fn held(&self, counts: impl Fn(&ServiceName) -> bool) -> Amount {
        self.held.iter().filter(|(service, _)| counts(service)).map(|(_, amount)| *amount).sum()
    }

    /// A release is negative.
    pub(super) fn hold(&mut self, service: &ServiceName, amount: Amount) {
        match self.held.iter_mut().find(|(known, _)| known == service) {
            Some((_, held)) => *held += amount,
            None => self.held.push((service.clone(), amount)),
        }
        self.held.retain(|(_, held)| !held.is_zero());
    }

    pub(super) fn in_period(&self, limit: &PeriodLimit, now: Time) -> Amount {
        let (end, at_start) = limit.current(now);
        if self.in_period.0 == end { self.in_period.1 } else { at_start }
    }

    pub(super) fn in_month(&self, now: Time) -> Amount {
        if now < self.in_month.0 { self.in_month.1 } else { Amount::ZERO }
    }

    /// A refund is negative.
    pub(super) fn spend(
        &mut self,
        amount: Amount,
        limit: Option<&PeriodLimit>,
        zone: &Zone,
        now: Time,
    ) {
        if let Some(limit) = limit {
            self.in_period =
                (limit.current(now).0, (self.in_period(limit, now) + amount).at_least_zero());
        }
        let end =
            if now < self.in_month.0 { self.in_month.0 } else { zone.end_of(Cycle::Month, now) };
        self.in_month = (end, (self.in_month(now) + amount).at_least_zero());
    }

    /// Where the next unit of a tariff stands in the cycle that holds `time`.
    pub(super) fn tier_position(
        &mut self,
        tariff: &str,
        cycle: Cycle,
        zone: &Zone,
        time: Time,
    ) -> Units {
        self.tiers.retain(|count| time < count.until || !count.held.is_zero());
        if self.tier(tariff).is_none() {
            self.tiers.push(TierCount {
                tariff: tariff.into(),
                until: time,
                used: Units::ZERO,
                held: Units::ZERO,
            });
        }
        let Some(count) = self.tier(tariff) else { return Units::ZERO };
        if time >= count.until {
            (count.until, count.used) = (zone.end_of(cycle, time), Units::ZERO);
        }
        count.used + count.held
    }

    fn tier(&mut self, tariff: &str) -> Option<&mut TierCount> {
        self.tiers.iter_mut().find(|count| count.tariff == tariff)
    }

    /// Changes what is used and what is held of a tariff.
    pub(super) fn count(&mut self, tariff: &str, change: impl FnOnce(&mut Units, &mut Units)) {
        if let Some(count) = self.tier(tariff) {
            change(&mut count.used, &mut count.held);
        }
    }
}
